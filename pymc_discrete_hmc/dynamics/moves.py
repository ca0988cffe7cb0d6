"""The moves. Each pairs the states off: made twice, it returns to where it began.

Which move comes next may be random or tuned, but must never depend on the state.
"""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.native.buffer import MOVE_SITES, MOVE_VALUES, STATE, delta
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import Pointer, at


class Move(NamedTuple):
    """Add `step` to one site and `other_step` to another. A `step` of 0 means staying put."""

    site: int
    step: int
    other: int
    other_step: int


@inlined
def value_at(I: Pointer, site: int) -> int:
    return I[STATE + site]


@inlined
def _fits(I: Pointer, sites: Sites, site: int, step: int) -> bool:
    return at(sites.lower, site) <= value_at(I, site) + step <= at(sites.upper, site)


@inlined
def shift(I: Pointer, sites: Sites, site: int, step: int) -> Move:
    """Not an involution by itself: its callers choose a step that makes it one."""
    return Move(site, step if _fits(I, sites, site, step) else 0, site, 0)


@inlined
def shift_two(I: Pointer, sites: Sites, site: int, step: int, other: int, other_step: int) -> Move:
    fits = site != other and _fits(I, sites, site, step) and _fits(I, sites, other, other_step)
    return Move(site, step if fits else 0, other, other_step)


@inlined
def relabel(I: Pointer, sites: Sites, site: int, turn: int) -> Move:
    """`a` becomes `(turn - a) mod K`. Over turns 0 to K - 1, each pair of labels meets once."""
    label = value_at(I, site) - at(sites.lower, site)
    partner = turn - label
    if partner < 0:
        partner += at(sites.upper, site) - at(sites.lower, site) + 1
    return Move(site, partner - label, site, 0)


@inlined
def signed_stride(I: Pointer, site: int, stride: int, turn: int) -> int:
    """Pairs `x` with `x + stride` where `x // stride` is even (turn 0) or odd (turn 1)."""
    return stride if (value_at(I, site) // stride) & 1 == turn else -stride


@inlined
def exchange(I: Pointer, sites: Sites, site: int, other: int) -> Move:
    step = value_at(I, other) - value_at(I, site)
    return shift_two(I, sites, site, step, other, -step)


@inlined
def make(I: Pointer, move: Move) -> float:
    """Make the move and return its log ratio. The caller then keeps or discards it."""
    I[MOVE_SITES] = move.site
    I[MOVE_VALUES] = value_at(I, move.site) + move.step
    if move.other_step == 0:
        return delta(I, 1)
    I[MOVE_SITES + 1] = move.other
    I[MOVE_VALUES + 1] = value_at(I, move.other) + move.other_step
    return delta(I, 2)
