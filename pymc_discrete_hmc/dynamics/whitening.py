"""Coordinates for NUTS in which the coefficients that are in use are roughly standard normal.

There is a fixed number of seats. The first take the active set, decorrelated by its factor. The
next take the other coefficients in use, each scaled alone. Spare seats hold independent standard
normals. If the seats are too few, the coefficients left over stand still for this transition.

The map is linear, and reads only the indicators and what warm-up has fixed. Its origin serves the
tuning of the metric, and does not affect a trajectory.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.active_set import (
    ActiveSet,
    admit,
    product,
    solve,
    solve_transposed,
)
from pymc_discrete_hmc.dynamics.screen import MOST_ACTIVE
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine


class Typical(NamedTuple):
    """As warm-up has seen them. The tables have a row for each level."""

    units: Floats  # the prior standard deviations of the coefficients
    spreads: Floats  # and of their effects
    scores: Floats  # the stand-in's slopes where all effects are 0


class Side(NamedTuple):
    position: Floats
    gradient: Floats
    logp: Floats


class Seats(NamedTuple):
    """The whitened position has the seats, and then the `others`."""

    plain: Side  # as the variables have it
    white: Side
    others: Ints  # places in the plain position
    places: Ints  # likewise, of each column
    is_in: Ints  # for each level and column
    is_unused: Ints
    taken: Ints  # one number. The rest is for each seat
    seated: Ints  # its place in the plain position
    units: Floats
    plain_start: Floats
    white_start: Floats
    work: Floats


@routine
def take_seats(
    seats: Seats, active: ActiveSet, typical: Typical, levels: Ints, rng: Generator
) -> None:
    """From the plain position to the whitened one."""
    count, width = seats.seated.size, levels.size
    active.size[0] = seats.taken[0] = last = 0
    for j in range(width):
        if seats.is_in[levels[j], j] and not seats.is_unused[levels[j], j]:
            if active.size[0] == min(count // 2 if count < width else count, MOST_ACTIVE):
                break
            admit(active, j, typical.spreads[levels[j], j])
            _seat(seats, j, typical.units[levels[j], j])
        last = j + 1
    _decorrelate(seats, active, typical)
    first = int(rng.random() * width)
    for turn in range(width):
        j = (first + turn) % width
        is_done = seats.is_unused[levels[j], j] or (j < last and seats.is_in[levels[j], j])
        if not is_done and seats.taken[0] < count:
            precision = 1 + typical.spreads[levels[j], j] ** 2 * product(active, j, j)
            _seat(seats, j, typical.units[levels[j], j] / math.sqrt(precision))
    for k in range(count):
        is_taken = k < seats.taken[0]
        seats.white.position[k] = seats.white_start[k] if is_taken else rng.standard_normal()
    for k in range(seats.others.size):
        seats.white.position[count + k] = seats.plain.position[seats.others[k]]


@inlined
def _seat(seats: Seats, column: int, unit: float) -> None:
    k, place = seats.taken[0], seats.places[column]
    seats.seated[k], seats.units[k], seats.taken[0] = place, unit, k + 1
    seats.plain_start[k] = seats.plain.position[place]
    seats.white_start[k] = seats.plain_start[k] / unit


@inlined
def _decorrelate(seats: Seats, active: ActiveSet, typical: Typical) -> None:
    size, start, mean = active.size[0], seats.white_start, seats.work
    for k in range(size):
        mean[k] = active.spreads[k] * typical.scores[active.members[k]]
    solve(active.factor, size, mean)
    for k in range(size):
        total = -mean[k]
        for i in range(k, size):
            total += active.factor[i, k] * start[i]
        start[k] = total


@routine
def to_plain(seats: Seats, active: ActiveSet) -> None:
    plain, white, steps = seats.plain.position, seats.white.position, seats.work
    for k in range(seats.taken[0]):
        steps[k] = white[k] - seats.white_start[k]
    solve_transposed(active.factor, active.size[0], steps)
    for k in range(seats.taken[0]):
        plain[seats.seated[k]] = seats.plain_start[k] + seats.units[k] * steps[k]
    for k in range(seats.others.size):
        plain[seats.others[k]] = white[seats.seated.size + k]


@routine
def from_plain(seats: Seats, active: ActiveSet) -> None:
    """The log density and its gradient."""
    plain, white, count = seats.plain, seats.white, seats.seated.size
    for k in range(seats.taken[0]):
        white.gradient[k] = seats.units[k] * plain.gradient[seats.seated[k]]
    solve(active.factor, active.size[0], white.gradient)
    logp = plain.logp[0]
    for k in range(seats.taken[0], count):
        white.gradient[k] = -white.position[k]
        logp -= 0.5 * white.position[k] ** 2
    white.logp[0] = logp
    for k in range(seats.others.size):
        white.gradient[count + k] = plain.gradient[seats.others[k]]
