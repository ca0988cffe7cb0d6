"""Comparing a target with the model's own log density. A wrong ratio would bias it in silence."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.cost import bulk_cost, evaluation_cost
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.rerun import Rerun
from pymc_discrete_hmc.ratios.graph.rounding import rounding_allowance
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.ratios.verdicts import compile_outputs

# A move that loses more than this is never made. Its ratio may have fewer digits, as that of
# leaving a column out of a nearly singular regression has.
_NEVER_MADE, _HOPELESS_SLACK = -750.0, 100.0

# From a state to the sites and values of a move, and whether to keep it if it is possible.
TrialMove = Callable[[Ints], tuple[Ints, Ints, bool]]


class Reading(NamedTuple):
    """The graph's results at one state."""

    terms: list[Floats]
    statistics: Floats
    error: Exception | None = None
    arguments: Sequence[np.ndarray] = ()  # of the graph

    @property
    def logp(self) -> float:
        with np.errstate(invalid="ignore"):
            return sum(float(term.sum()) for term in self.terms)


def _as_doubles(results: Sequence) -> list[Floats]:
    return [np.array(x, np.float64).ravel() for x in results]


class _LastResults:
    """`_as_doubles`, which gives the same array again for the same object."""

    def __init__(self) -> None:
        self._results: Sequence = ()
        self._arrays: list[Floats] = []

    def __call__(self, results: Sequence) -> list[Floats]:
        triples = itertools.zip_longest(results, self._results, self._arrays)
        self._arrays = [array if x is last else _as_doubles([x])[0] for x, last, array in triples]
        self._results = results
        return self._arrays


class Reference:
    """The graph as the user wrote it: run by NumPy, or `compiled` with PyTensor's safeguards."""

    def __init__(self, density: Density, compiled: bool = False) -> None:
        self.density = density
        self._outputs = [*density.terms, *density.statistics]
        facts = density.facts()
        self._program = Program(density.inputs, self._outputs, facts)
        self._function: Callable[..., Sequence] = self._program
        self.cost = evaluation_cost(self._program, facts)
        self.bulk = bulk_cost(self._program, facts)
        # We compute in double precision whatever the graph's types. Even a model of doubles may
        # hold small constants as singles, which rewriting then rounds differently.
        has_singles = any(
            getattr(v.type, "dtype", None) == "float32" and v not in facts
            for v in ancestors(self._outputs)
        )
        self.precision = 1e-4 if has_singles else 1e-6
        if compiled:
            self._compile()

    def _compile(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")  # for our own Ops
            self._function = compile_outputs(self.density)

    def confirm(self, compare: Callable[[], str | None]) -> str | None:
        """NumPy runs the graph as written, which may overflow where PyTensor's version does not.
        So PyTensor has the last word on a mismatch, but is compiled only if there is one."""
        mismatch = compare()
        if mismatch and self._function is self._program:
            self._compile()
            mismatch = compare()
        return mismatch

    def __call__(self, state: Ints, others: Sequence[np.ndarray]) -> Reading:
        return self._read(self._function, [*self.density.split(state), *others], _as_doubles)

    def walker(self) -> Callable[[Reading, Ints, Ints], Reading]:
        """From a reading, a new state and the sites that differ, to the new state's reading.

        A term that the move does not reach is not computed again, and stays the same object.
        """
        density = self.density
        last = _LastResults()
        is_ours = self._function is self._program
        function = Rerun(self._program) if is_ours else self._function

        def read(old: Reading, state: Ints, sites: Ints) -> Reading:
            arguments = list(old.arguments)
            for number in set(np.searchsorted(density.starts, sites, "right") - 1):
                arguments[number] = density.part(state, number)
            return self._read(function, arguments, last if is_ours else _as_doubles)

        return read

    def _read(self, function: Callable, arguments: Sequence, convert: Callable) -> Reading:
        try:
            results = function(*arguments)
        except Exception as error:
            return Reading([np.array([-math.inf])], np.zeros(0), error)
        arrays = convert(results)
        count = len(self.density.terms)
        statistics = np.concatenate([np.zeros(0), *arrays[count:]])
        return Reading(arrays[:count], statistics, arguments=arguments)

    def agrees(self, found: float, expected: float, magnitude: float, *sources: Reading) -> bool:
        """`magnitude` is the size of the terms that went into `expected`, from these readings."""
        if not (math.isfinite(found) and math.isfinite(expected)):
            return math.isfinite(found) == math.isfinite(expected)
        excess = abs(found - expected) - self.precision * (10 + magnitude)
        return excess <= 0 or excess <= sum(
            rounding_allowance(self._program, x.arguments) for x in sources
        )

    def total_mismatch(self, logp: float, reading: Reading) -> str | None:
        magnitude = sum(float(np.abs(term).sum()) for term in reading.terms)
        if self.agrees(logp, reading.logp, magnitude, reading):
            return None
        return f"a log density came out as {logp:.8g} in place of {reading.logp:.8g}"

    def move_mismatch(self, target: Target, ratio: float, old: Reading, new: Reading) -> str | None:
        expected, magnitude = (-math.inf, 0.0) if new.error else _difference(old.terms, new.terms)
        if max(ratio, expected) < _NEVER_MADE:
            magnitude *= _HOPELESS_SLACK
        if not self.agrees(ratio, expected, magnitude, old, new):
            return f"a log ratio came out as {ratio:.8g} in place of {expected:.8g}"
        if math.isfinite(ratio) and new.statistics.size:
            with np.errstate(invalid="ignore"):
                errors = target.changes(new.statistics.size) - (new.statistics - old.statistics)
            if np.any(abs(errors) > self.precision * (10 + abs(new.statistics))):
                return "the change of a direction came out wrong"
        return None


def _difference(old: Sequence[Floats], new: Sequence[Floats]) -> tuple[float, float]:
    """Term by term, so that the many unchanged ones add no rounding error and no tolerance."""
    change = magnitude = 0.0
    for before, after in [(a, b) for a, b in zip(old, new, strict=True) if a is not b]:
        if not np.all(np.isfinite(after)):
            return Reading([after], np.zeros(0)).logp, 0.0
        if before.shape != after.shape:
            before = before.sum(keepdims=True)
            after = after.sum(keepdims=True)
        changed = before != after
        change += float(np.sum(after[changed] - before[changed]))
        magnitude += float(np.sum(abs(after[changed]) + abs(before[changed])))
    return change, magnitude


def find_mismatch(
    target: Target,
    reference: Reference,
    state: Ints,
    others: Sequence[np.ndarray],
    proposals: Iterable[TrialMove],
) -> str | None:
    """Walk from a possible state, and describe the first disagreement."""
    state, current = state.copy(), reference(state, others)
    target.condition_on(others)
    logp = target.restart(state)
    if (problem := reference.total_mismatch(logp, current)) or not math.isfinite(logp):
        return problem
    read = reference.walker()
    for propose in proposals:
        sites, values, keep = propose(state)
        moved = state.copy()
        moved[sites] = values
        ratio = target.move(sites, values)
        reading = read(current, moved, sites)
        if problem := reference.move_mismatch(target, ratio, current, reading):
            return problem
        if keep and math.isfinite(ratio):
            state, current = moved, reading
        else:
            target.discard()
    return reference.total_mismatch(target.restart(state), current)
