"""Slice sampling by Neal's procedure with doubling, which copes with any scale."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import pointer_to

_MAX_DOUBLINGS = 60


class Slices(NamedTuple):
    elements: np.ndarray  # of one variable, in the chain's state
    evaluate: Ints  # the cell of a call that works `logp` out from the state
    logp: Floats
    widths: Floats  # of each element's first interval
    travel: Floats  # each element's jumps, summed
    longest: int = 0  # if positive, an interval of this width is not doubled


@routine
def sweep_slices(slices: Slices, rng: Generator) -> None:
    """`logp` is up to date before, and after."""
    for k in range(slices.elements.size):
        start = float(slices.elements[k])
        level = slices.logp[0] - rng.standard_exponential()
        first, last = _doubled(slices, k, start, level, rng)
        low, high = first, last
        while True:
            x = low + (high - low) * rng.random()
            if x == start:
                break
            if _is_inside(slices, k, x, level) and leads_back(
                slices, k, level, start, x, first, last
            ):
                break
            if x < start:
                low = x
            else:
                high = x
        if slices.elements[k] != x:
            _is_inside(slices, k, x, level)
        slices.travel[k] += abs(x - start)


@routine
def _is_inside(slices: Slices, k: int, x: float, level: float) -> bool:
    slices.elements[k] = x
    run_cell(pointer_to(slices.evaluate))
    return level <= slices.logp[0] < math.inf


@routine
def _doubled(slices: Slices, k: int, x: float, level: float, rng: Generator) -> tuple[float, float]:
    share = rng.random()
    low, high = x - share * slices.widths[k], x + (1 - share) * slices.widths[k]
    has_low, has_high = _is_inside(slices, k, low, level), _is_inside(slices, k, high, level)
    width = slices.widths[k]
    for _ in range(_MAX_DOUBLINGS):
        if 0 < slices.longest <= width or not (has_low or has_high):
            break
        width *= 2
        if rng.random() < 0.5:
            low = 2 * low - high
            has_low = _is_inside(slices, k, low, level)
        else:
            high = 2 * high - low
            has_high = _is_inside(slices, k, high, level)
    return low, high


@routine
def leads_back(
    slices: Slices, k: int, level: float, start: float, x: float, low: float, high: float
) -> bool:
    """Whether doubling from `x` could have reached the same interval."""
    have_parted = False
    while high - low > 1.1 * slices.widths[k] and low < (low + high) / 2 < high:
        middle = (low + high) / 2
        have_parted |= (start < middle) != (x < middle)
        if x < middle:
            high = middle
        else:
            low = middle
        if have_parted and not (
            _is_inside(slices, k, low, level) or _is_inside(slices, k, high, level)
        ):
            return False
    return True
