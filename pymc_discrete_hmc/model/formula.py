"""Small graphs that a chain evaluates from compiled code."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.tape import taped
from pymc_discrete_hmc.ratios.tape.tape import Tape, fill
from pymc_discrete_hmc.tuning import costs


class Formula:
    """`inputs` are those of the given variables that the outputs need."""

    def __init__(
        self, variables: Sequence[Variable], outputs: Sequence[Variable], facts: Facts
    ) -> None:
        moving = [x for x in outputs if x not in facts]
        self.inputs = mentioned(moving, variables)
        self._function = taped(self.inputs, moving, facts)
        self._shapes = [facts.shape(x) for x in moving]
        self._data = [_as_words(facts[x]) if x in facts else None for x in outputs]
        self.cost = cost_of(self._function, self._shapes)

    def link(self, sources: Sequence[np.ndarray]) -> tuple[Call, list[np.ndarray]]:
        """A call that reads the inputs from these arrays, and the arrays that hold the outputs.

        Those have at least one axis. They are doubles, but for whole numbers that are data.
        """
        results = [np.zeros(shape) for shape in self._shapes]
        call = link_function(self._function, self.inputs, sources, results)
        remaining = iter(results)
        return call, [np.atleast_1d(next(remaining) if x is None else x) for x in self._data]


def link_function(
    function: Callable[..., Sequence],
    inputs: Sequence[Variable],
    sources: Sequence[np.ndarray],
    destinations: Sequence[np.ndarray],
) -> Call:
    """A tape runs in compiled code. Anything else is called through Python."""
    if isinstance(function, Tape):
        call, results = function.link(sources)
        return in_order(
            call, copying([np.require(x, None, ["C", "W"]) for x in results], destinations)
        )
    pairs = [(source, v.type.dtype) for source, v in zip(sources, inputs, strict=True)]
    return Call(lambda: fill(destinations, function(*[np.asarray(*pair) for pair in pairs])))


def cost_of(function: Callable[..., Sequence], shapes: Sequence[tuple[int, ...]]) -> float:
    """Of a linked function whose results have these shapes."""
    words = sum(int(np.prod(shape)) for shape in shapes)
    if not isinstance(function, Tape):
        return costs.numpy_function(len(getattr(function, "nodes", ())), words)
    tables = [part for part in function.parts if isinstance(part, np.ndarray)]
    in_numpy = len(function.parts) - len(tables)
    return costs.tape(sum(map(len, tables)), function.size + words, in_numpy)


def _as_words(values: np.ndarray) -> np.ndarray:
    """In one of two types, so that no kernel is compiled again for another."""
    return np.require(
        values, np.float64 if np.asarray(values).dtype.kind == "f" else np.int64, ["C", "W"]
    )
