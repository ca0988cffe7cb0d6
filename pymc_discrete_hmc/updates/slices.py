"""Slice sampling, for a step's continuous variables that neither a collapse nor NUTS can take.

It is Neal's procedure with doubling, which needs no gradient and no tuning, whatever the scale.
"""

import functools
import math
from collections.abc import Callable

from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update

_MAX_DOUBLINGS = 60  # of an interval of length 1


class SliceSweep(Update):
    """Moves each element of one variable in turn, from Python."""

    def __init__(self, variable: Variable, density: CompiledDensity, reason: str = "") -> None:
        self.moves = frozenset([variable])
        self.integrates = density.integrates
        self._reason = reason and f", since {reason}"
        self._variable = variable
        self._density = density

    def start(self, context: Context) -> Kernel:
        tracker = Tracker.of(self._density, context)
        rng = context.rng
        elements = context.state.values[self._variable].reshape(-1)
        written = context.state.writing([self._variable])

        def logp(k: int, x: float) -> float:
            elements[k] = x
            written()
            tracker.sync()
            return tracker.logp.item()

        def sweep() -> None:
            for k in range(elements.size):
                logp(k, slice_draw(functools.partial(logp, k), float(elements[k]), rng))

        return Kernel(in_order(tracker.require_possible, Call(sweep)))

    def describe(self) -> list[str]:
        return [f"Move {self._variable.name!r} by slice sampling{self._reason}."]


def slice_draw(logp: Callable[[float], float], start: float, rng: Generator) -> float:
    level = logp(start) - rng.standard_exponential()

    @functools.cache
    def is_inside(x: float) -> bool:
        return level <= logp(x) < math.inf

    doubled = low, high = _doubled(is_inside, start, rng)
    while (x := rng.uniform(low, high)) != start:
        if is_inside(x) and leads_back(is_inside, start, x, *doubled):
            break
        low, high = (x, high) if x < start else (low, x)
    return x


def _doubled(is_inside: Callable[[float], bool], x: float, rng: Generator) -> tuple[float, float]:
    share = rng.random()
    low, high = x - share, x + (1 - share)
    for _ in range(_MAX_DOUBLINGS):
        if not (is_inside(low) or is_inside(high)):
            break
        low, high = (2 * low - high, high) if rng.random() < 0.5 else (low, 2 * high - low)
    return low, high


def leads_back(
    is_inside: Callable[[float], bool], start: float, x: float, low: float, high: float
) -> bool:
    """Whether doubling from `x` could have reached the same interval."""
    have_parted = False
    while high - low > 1.1 and low < (middle := (low + high) / 2) < high:
        have_parted |= (start < middle) != (x < middle)
        low, high = (low, middle) if x < middle else (middle, high)
        if have_parted and not (is_inside(low) or is_inside(high)):
            return False
    return True
