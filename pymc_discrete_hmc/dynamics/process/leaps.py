"""τ-leaping: every site moves at once, at the rates of the state that they all leave."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.moves import Move, value_at
from pymc_discrete_hmc.dynamics.process.arrays import CULPRIT, EXITS, Process, RateOverflowError
from pymc_discrete_hmc.dynamics.process.clocks import along
from pymc_discrete_hmc.dynamics.process.jumps import jump
from pymc_discrete_hmc.dynamics.process.neighbours import STEP, TRANSFER, move_of
from pymc_discrete_hmc.dynamics.process.rates import survey
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.tally import RATIOS
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import inlined, kernel, routine
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to

_LARGEST_COUNT = 1e15

# The columns of the planned moves.
_SLOT, _REPEATS = range(2)


@kernel
def leap(process: Process, time: float, planned: Ints, rng: Generator) -> None:
    """`planned` has room for a row for each slot. `process.exits` is kept up to date."""
    odd, end = process.neighbours.first_odd_swap, process.neighbours.kind.size
    has_moved = _carry_out(process, planned, _plan(process, 0, odd, time, planned, rng), rng)
    if odd < end:
        if has_moved:
            survey(process, odd)
        count = _plan(process, odd, end, time, planned, rng)
        has_moved |= _carry_out(process, planned, count, rng)
    if has_moved:
        survey(process, 0)


@kernel  # Numba's Poisson generator allocates, which a routine and its callees may not
def _plan(
    process: Process, first: int, stop: int, time: float, planned: Ints, rng: Generator
) -> int:
    """Choose moves among the slots from `first` to `stop`, and return how many."""
    exits, neighbours = process.exits, process.neighbours
    count = 0
    last_site = -1
    earliest = time
    for k in range(process.counters[EXITS]):
        slot = exits.slot[k]
        rate = exits.rate[k] * max(along(exits, k, process.momentum), 0.0)
        if rate == 0 or not first <= slot < stop:
            continue
        is_counted = neighbours.kind[slot] in (STEP, TRANSFER)
        if not rate * time < (_LARGEST_COUNT if is_counted else math.inf):
            process.counters[CULPRIT] = neighbours.variable[slot]
            raise RateOverflowError
        if is_counted:
            planned[count, _SLOT], planned[count, _REPEATS] = slot, rng.poisson(rate * time)
            count += planned[count, _REPEATS] > 0
            continue
        # The slots of a site are adjacent. They race, and the first to ring in time wins.
        ring = rng.standard_exponential() / rate
        is_rival = neighbours.site[slot] == last_site
        if ring < (earliest if is_rival else time):
            count += not is_rival
            planned[count - 1, _SLOT] = slot
            planned[count - 1, _REPEATS] = 1
            last_site = neighbours.site[slot]
            earliest = ring
    return count


@routine
def _carry_out(process: Process, planned: Ints, count: int, rng: Generator) -> bool:
    """Make the moves one by one, and drop any that would make the state impossible.

    The order is random, so that no site is favoured where two moves exclude one another.
    """
    I = pointer_to(process.buffer)
    neighbours = process.neighbours
    has_moved = False
    for last in range(count - 1, -1, -1):
        k = int(rng.random() * (last + 1))
        slot, repeats = planned[k, _SLOT], planned[k, _REPEATS]
        planned[k, _SLOT], planned[k, _REPEATS] = planned[last, _SLOT], planned[last, _REPEATS]
        move = move_of(I, process.sites, neighbours, slot)
        if move.step == 0:
            continue
        if repeats > 1:
            move = _repeated(I, process.sites, move, repeats)
        process.tally[neighbours.variable[slot], RATIOS] += 1
        has_moved |= jump(process, neighbours.variable[slot], move)
    return has_moved


@inlined
def _repeated(I: Pointer, sites: Sites, move: Move, repeats: int) -> Move:
    """A move by units, made several times. It stops at the edge of the support."""
    repeats = min(repeats, _room(I, sites, move.site, move.step))
    if move.other_step:
        repeats = min(repeats, _room(I, sites, move.other, move.other_step))
    return Move(move.site, repeats * move.step, move.other, repeats * move.other_step)


@inlined
def _room(I: Pointer, sites: Sites, site: int, step: int) -> int:
    value = value_at(I, site)
    return sites.upper[site] - value if step > 0 else value - sites.lower[site]
