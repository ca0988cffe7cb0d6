"""Searching for a possible state, on a target that counts what is wrong with the present one."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics import moves
from pymc_discrete_hmc.dynamics.choices import below
from pymc_discrete_hmc.dynamics.moves import Move
from pymc_discrete_hmc.dynamics.sites import (
    COMPOSITION,
    INTEGERS,
    LABELS,
    PERMUTATION,
    Sites,
    along_row,
)
from pymc_discrete_hmc.native.buffer import STATE, Ints, discard
from pymc_discrete_hmc.native.cache import inlined, kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending

# How a pass over the sites proposes and accepts.
DESCEND = 0  # try many values, nearest first, and keep those that mend something
LOWER = 1  # subtract 1 unless that breaks something: this passes through every total
RAISE = 2
WANDER = 3  # try a random value, and now and then keep it even if it breaks something

_SCANNED_WIDTH = 4096  # a site with no more values than this tries them all
_SHORT_STEPS = 32
_DOUBLINGS = 40
_MIN_WANDERS = 20_000


def find_possible(
    buffer: Ints, restart: Callable[[Ints], float], sites: Sites, start: Ints, rng: Generator
) -> Ints | None:
    """`restart` loads a state into the buffer, and gives minus the number of its faults."""
    order = rng.permutation(start.size)
    owners = np.repeat(np.arange(sites.kind.size), sites.size)
    wanders = max(20, _MIN_WANDERS // max(start.size, 1))
    attempts = [(start, way, 64) for way in (DESCEND, LOWER, RAISE)]
    attempts += [(state, DESCEND, 0) for state in _other_starts(sites, start)]
    for state, way, passes in [*attempts, (start, WANDER, wanders)]:
        faults = -restart(state)
        for stage, most in ((DESCEND, 16), (way, passes), (DESCEND, 16)):
            faults = _search(buffer, sites, order, owners, faults, stage, most, rng)
        if faults == 0:
            return buffer[STATE : STATE + start.size].copy()
    return None


def _other_starts(sites: Sites, start: Ints) -> Iterator[Ints]:
    """All as near to zero as can be, and all different."""
    is_free = np.repeat(np.isin(sites.kind, (LABELS, INTEGERS)), sites.size)
    place = np.arange(start.size) - np.repeat(sites.first, sites.size)
    least = np.clip(0, sites.lower, sites.upper)
    yield np.where(is_free, least, start)
    for base in (least, np.where(sites.lower > -_SCANNED_WIDTH, sites.lower, least)):
        yield np.where(is_free, base + place % (sites.upper - base + 1), start)


@inlined
def _candidate_count(sites: Sites, variable: int, site: int) -> int:
    width = sites.upper[site] - sites.lower[site] + 1
    if sites.kind[variable] == LABELS or width <= _SCANNED_WIDTH:
        return 2 * (width - 1)
    return 2 * (_SHORT_STEPS + _DOUBLINGS)


@inlined
def _candidate(
    buffer: Ints, sites: Sites, variable: int, site: int, k: int, rng: Generator
) -> Move:
    """Steps of +1, -1, +2, -2 and so on, which double in length if the range is wide."""
    I = pointer_to(buffer)
    size = k // 2 + 1
    is_wide = sites.upper[site] - sites.lower[site] >= _SCANNED_WIDTH
    if size > _SHORT_STEPS and is_wide and sites.kind[variable] != LABELS:
        size = _SHORT_STEPS << (size - _SHORT_STEPS)
    step = -size if k & 1 else size
    if sites.kind[variable] == PERMUTATION:
        return moves.exchange(I, sites, site, along_row(sites, variable, site, step))
    if sites.kind[variable] == COMPOSITION and rng.random() < 0.75:  # else mend the sum itself
        other = along_row(sites, variable, site, below(sites.row[variable], rng))
        return moves.shift_two(I, sites, site, step, other, -step)
    return moves.shift(I, sites, site, step)


@kernel
def _search(
    buffer: Ints,
    sites: Sites,
    order: Ints,
    owners: Ints,
    faults: float,
    way: int,
    passes: int,
    rng: Generator,
) -> float:
    I = pointer_to(buffer)
    for _ in range(passes):
        has_moved = False
        for site in order:
            count = _candidate_count(sites, owners[site], site)
            for attempt in range(count if way == DESCEND else min(count, 1)):
                if faults == 0:
                    return faults
                k = below(min(count, 2 * _SHORT_STEPS), rng) if way == WANDER else attempt
                move = _candidate(buffer, sites, owners[site], site, k + (way == LOWER), rng)
                if move.step == 0:
                    continue
                mended = moves.make(I, move)
                least = 1 if way == DESCEND else -1 if way == WANDER and rng.random() < 0.1 else 0
                if mended >= least:
                    faults = faults - mended
                    has_moved = True
                else:
                    discard(I)
            raise_pending()
        if not has_moved and way != WANDER:
            break
    return faults
