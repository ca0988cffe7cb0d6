"""Slice sampling, for continuous variables that PyMC has left to a step that cannot collapse them.

It is Neal's procedure with doubling, which needs no gradient and no tuning, whatever the scale.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.model.variables import Point

_MAX_DOUBLINGS = 60  # of an interval of length 1


def slice_sweep(
    logp: Callable[[Point], float], point: Point, names: Sequence[str], rng: Generator
) -> Point:
    """Move each element of the named variables in turn. The point must be a possible one."""
    point = point | {name: np.array(point[name], order="C") for name in names}
    for elements in (point[name].reshape(-1) for name in names):
        for k in range(elements.size):

            def along(x: float, elements: np.ndarray = elements, k: int = k) -> float:
                elements[k] = x
                return logp(point)

            elements[k] = slice_draw(along, float(elements[k]), rng)
    return point


def slice_draw(logp: Callable[[float], float], start: float, rng: Generator) -> float:
    level = logp(start) - rng.standard_exponential()

    @functools.cache
    def is_inside(x: float) -> bool:
        return level <= logp(x) < math.inf

    doubled = low, high = _doubled(is_inside, start, rng)
    while (x := rng.uniform(low, high)) != start:
        if is_inside(x) and _leads_back(is_inside, start, x, *doubled):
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


def _leads_back(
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
