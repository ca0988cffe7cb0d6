"""PyTensor's outcome of the ties in a density.

Under Numba the order of a sum depends on what else shares its loop. So a comparison that is
compiled alone may disagree with the model, and here it is compiled along with the log density.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable

from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import Deferred, compile_part
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.prepare import stabilised
from pymc_discrete_hmc.ratios.graph.terms import total_of
from pymc_discrete_hmc.ratios.graph.ties import Ties


class Verdicts:
    """`outputs` are the density's terms and statistics, stabilised. Functions that this gives take
    all of the density's inputs, and are compiled at their first call."""

    def __init__(self, density: Density, ties: Ties) -> None:
        self._density = density
        self._ties = ties
        self._facts = ties.facts
        self.outputs = stabilised([*density.terms, *density.statistics])
        self.variables: list[Variable] = []
        self.has_tied_data = False
        for node in nodes_behind(self.outputs, lambda v: False):
            if node.outputs[0] in self._facts:
                self._settle_data(node.outputs[0])
            elif self._is_wanted(node):
                self.variables += node.outputs
        total = total_of(self.outputs[: len(density.terms)])
        self._all = self._deferred(density.inputs, [*self.variables, total])

    def may_meet_tie(self) -> bool:
        """Among the sites, the data, or the other inputs. A continuous one meets none."""
        if self.variables or self.has_tied_data:
            return True
        is_exact = (
            v.dtype[0] != "f" or isinstance(v, SharedVariable) for v in self._density.others
        )
        return any(is_exact) and self._ties.doubt_in(self.outputs) is not None

    def _deferred(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Deferred:
        return Deferred(inputs, outputs, self._facts, self._density.compile_kwargs)

    def _is_wanted(self, node: Apply) -> bool:
        is_tie = self._ties.is_fragile(node.outputs[0]) or self._ties.hides_tie(node)
        return is_tie and all(map(self._facts.is_fixed, node.outputs))

    def _settle_data(self, variable: Variable) -> None:
        if self._ties.is_fragile(variable) and np.any(self._facts[self._ties.nearness(variable)]):
            self.has_tied_data = True
            self._facts.correct(variable, self._deferred([], [variable])()[0])

    def function(self, outputs: Sequence[Variable]) -> Callable[..., Sequence]:
        """Any variables of the graph, given the verdicts behind them."""
        if set(outputs) <= set(self.variables):
            return functools.partial(_pick, self._all, list(map(self.variables.index, outputs)))
        rest = self._deferred([*self._density.inputs, *self.variables], outputs)
        return functools.partial(_chain, self._all, rest) if self.variables else rest

    def checking(self, quick: Callable, outputs: Sequence[Variable]) -> Callable[..., Sequence]:
        """From the other steps' variables to outputs that no move changes. `quick` gives those,
        and then whether they are in doubt."""
        any_state = [np.full(x.shape, np.clip(0, *x.bounds)) for x in self._density.domains]
        return functools.partial(
            _check, quick, functools.partial(self.function(outputs), *any_state)
        )


def compile_outputs(density: Density) -> Callable[..., Sequence]:
    """The terms and statistics by PyTensor, with each tie as the whole log density has it."""
    facts = density.facts()
    outputs = [*density.terms, *density.statistics]
    with contextlib.suppress(Exception):  # a graph that defeats our rewrites has no fast ratios
        if (verdicts := Verdicts(density, Ties(facts, density.ranges(facts)))).variables:
            return verdicts.function(verdicts.outputs)
    return compile_part(density.inputs, outputs, facts, density.compile_kwargs, widen=False)


def _pick(function: Callable, places: Sequence[int], *arguments: Any) -> list:
    results = function(*arguments)
    return [results[k] for k in places]


def _chain(first: Callable, second: Callable, *arguments: Any) -> Sequence:
    return second(*arguments, *first(*arguments)[:-1])


def _check(quick: Callable, exact: Callable, *arguments: Any) -> Sequence:
    *results, is_in_doubt = quick(*arguments)
    if is_in_doubt:
        with contextlib.suppress(Exception):  # the arbitrary state may fail an assertion
            return exact(*arguments)
    return results
