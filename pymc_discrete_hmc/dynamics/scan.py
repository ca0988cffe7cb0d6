"""The scan scheme: visit the moves in turn, and follow the exact dynamics on each one's edge.

Every visit keeps the joint law of state and momentum, so there is no step size and no rejection.
"""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics import moves
from pymc_discrete_hmc.dynamics.arrays import EXCHANGE_PAIRS, UNCERTAIN_SITES, Momentum, ScanArrays
from pymc_discrete_hmc.dynamics.choices import (
    below,
    leap_target,
    leap_weight,
    log_uniform,
    partner_of,
    pick,
    stride_for,
)
from pymc_discrete_hmc.dynamics.moves import Move
from pymc_discrete_hmc.dynamics.sites import (
    COMPOSITION,
    INTEGERS,
    PERMUTATION,
    along_row,
    has_labels,
    owner_of,
)
from pymc_discrete_hmc.dynamics.tally import FAR, NEAR, PAIRED
from pymc_discrete_hmc.dynamics.visits import metropolis_step, visit_collectively, visit_locally
from pymc_discrete_hmc.limits import MAX_VALUE
from pymc_discrete_hmc.native.buffer import LOG_END, LOG_START, QUIET, Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import at, pointer_to, select

PERSISTENCE = 0.5  # the share of the momentum that is carried from one draw to the next
LEAPS = 4  # tried by each site of a mixture, in a local sweep

_VISIT_WORK = 16  # a visit's own cost, in words that a move logs


@routine
def start_trajectory(momentum: Momentum, length: Floats, halves: Ints, rng: Generator) -> None:
    """Refresh the momentum in part, and draw the numbers of sweeps in the trajectory's two halves.

    Their sum has the mean `length[0]`. A fixed one could fall in step with the motion's period.
    """
    _refresh(momentum.shared, rng)
    _refresh(momentum.own, rng)
    sweeps = int(length[0] * (0.5 + rng.random()) + rng.random())
    halves[0] = sweeps // 2
    halves[1] = sweeps - halves[0]


@routine
def write_kinetic_energy(momentum: Momentum, scale: Floats, energy: Floats) -> None:
    """Of the momentum along the directions."""
    energy[0] = 0.0
    for k in range(momentum.shared.size):
        energy[0] += 0.5 * momentum.shared[k] ** 2
    for k in range(momentum.own.size):
        energy[0] += 0.5 * momentum.own[k] ** 2 * (scale[k] > 0)


@routine
def collective_sweep(arrays: ScanArrays, rng: Generator) -> None:
    """Always the same moves in the same order, so that their pushes cancel from sweep to sweep."""
    sites = arrays.sites
    only_survey = arrays.survey.drift.size > 0
    arrays.hazard_budget[0] = rng.standard_exponential()
    arrays.buffer[QUIET] = 0
    for variable in range(sites.kind.size):
        stride = arrays.settings.stride[variable]
        distance = stride if sites.kind[variable] == PERMUTATION else 1
        for site in range(sites.first[variable], sites.first[variable] + sites.size[variable]):
            labelled = has_labels(sites, variable, site)
            for turn in _turns(arrays, site, labelled):
                move = _near_move(arrays, variable, site, labelled, turn, stride, distance)
                visit_collectively(arrays, variable, move, only_survey, rng)


@routine
def local_sweep(arrays: ScanArrays, rng: Generator) -> None:
    """Every site under a momentum of its own, and then the moves that have none."""
    arrays.hazard_budget[0] = rng.standard_exponential()
    arrays.buffer[QUIET] = 1
    _refresh(arrays.momentum.local, rng)
    for variable in range(arrays.sites.kind.size):
        _near_moves(arrays, variable, rng)
        _occasional_moves(arrays, variable, rng)
    _exchange_pairs(arrays, rng)


@routine
def extra_pass(arrays: ScanArrays, rng: Generator) -> None:
    """Over the uncertain sites alone."""
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    settings = arrays.settings
    I[QUIET] = 1
    for k in range(settings.lengths[UNCERTAIN_SITES]):
        site = at(settings.uncertain_sites, k)
        for turn in _turns(arrays, site, True):
            move = moves.relabel(I, sites, site, turn)
            metropolis_step(arrays, owner_of(sites, site), FAR, move, 0.0, rng)
    _exchange_pairs(arrays, rng)


@routine
def _refresh(momentum: Floats, rng: Generator) -> None:
    noise = math.sqrt(1.0 - PERSISTENCE**2)
    for k in range(momentum.size):
        momentum[k] = PERSISTENCE * momentum[k] + noise * rng.standard_normal()


@inlined
def _turns(arrays: ScanArrays, site: int, labelled: bool) -> range:
    """Of two labels, turn 0 pairs each with itself."""
    labels = at(arrays.sites.upper, site) - at(arrays.sites.lower, site) + 1
    return range(select(labelled and labels == 2, 1, 0), labels if labelled else 2)


@inlined
def _near_move(
    arrays: ScanArrays,
    variable: int,
    site: int,
    labelled: bool,
    turn: int,
    stride: int,
    distance: int,
) -> Move:
    """One of a site's regular moves. `distance` leads to its partner, if it needs one."""
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    if labelled:
        return moves.relabel(I, sites, site, turn)
    if sites.kind[variable] == PERMUTATION:
        # Turn 0 swaps with the next site, and turn 1 with the one `distance` further on.
        other = along_row(sites, variable, site, distance if turn else 1)
        is_wanted = other > site and (turn == 0 or distance > 1)
        return moves.exchange(I, sites, site, other if is_wanted else site)
    step = moves.signed_stride(I, site, stride, turn)
    if sites.kind[variable] == COMPOSITION:
        other = along_row(sites, variable, site, distance)
        return moves.shift_two(I, sites, site, step, other, -step)
    return moves.shift(I, sites, site, step)


@routine
def _near_moves(arrays: ScanArrays, variable: int, rng: Generator) -> None:
    sites = arrays.sites
    if sites.kind[variable] == PERMUTATION:
        _swap_sweep(arrays, variable, rng)
        return
    for site in range(sites.first[variable], sites.first[variable] + sites.size[variable]):
        labelled = has_labels(sites, variable, site)
        stride = 1
        distance = 1
        if not labelled:
            stride = stride_for(arrays.settings.scale[site], rng)
            distance = 1 + below(max(sites.row[variable] - 1, 1), rng)
        for turn in _turns(arrays, site, labelled):
            move = _near_move(arrays, variable, site, labelled, turn, stride, distance)
            pointer_to(arrays.moved)[site] += visit_locally(arrays, variable, NEAR, move, rng)


@routine
def _swap_sweep(arrays: ScanArrays, variable: int, rng: Generator) -> None:
    """A pass of neighbouring swaps, or else of far ones, and then a pass of far ones."""
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    settings = arrays.settings
    first = sites.first[variable]
    row = sites.row[variable]
    for is_near in (rng.random() < settings.near_share[variable], False):
        for site in range(first, first + sites.size[variable]):
            octave = 0 if is_near else pick(settings.octaves[variable], rng)
            distance = 2**octave + below(min(2**octave, max(row - 2**octave, 1)), rng)
            if (site - first) % row + distance < row:
                move = moves.exchange(I, sites, site, site + distance)
                moved = visit_locally(arrays, variable, FAR if octave else NEAR, move, rng)
                arrays.swaps[variable, octave, 0] += moved * distance**2
                arrays.swaps[variable, octave, 1] += _VISIT_WORK + (I[LOG_END] - I[LOG_START]) // 2


@routine
def _occasional_moves(arrays: ScanArrays, variable: int, rng: Generator) -> None:
    """The moves that keep a chain from being trapped: long ones, and those of two sites."""
    sites, settings = arrays.sites, arrays.settings
    first = sites.first[variable]
    size = sites.size[variable]
    if sites.kind[variable] == INTEGERS:
        for site in range(first, first + size):
            for turn in range(2 + LEAPS * (settings.landmarks_per_site[variable] > 0)):
                move, log_odds_back = _far_move(arrays, variable, site, turn, rng)
                metropolis_step(arrays, variable, FAR, move, log_odds_back, rng)
    for _ in range(settings.pairs[variable]):
        move = _paired_move(arrays, variable, first + below(size, rng), rng)
        metropolis_step(arrays, variable, PAIRED, move, 0.0, rng)


@routine
def _exchange_pairs(arrays: ScanArrays, rng: Generator) -> None:
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    pairs = pointer_to(arrays.settings.exchange_pairs)
    for k in range(arrays.settings.lengths[EXCHANGE_PAIRS]):
        site, other = pairs[2 * k], pairs[2 * k + 1]
        if moves.value_at(I, site) != moves.value_at(I, other):  # most are both out
            move = moves.exchange(I, sites, site, other)
            metropolis_step(arrays, owner_of(sites, site), FAR, move, 0.0, rng)


@inlined
def _far_move(
    arrays: ScanArrays, variable: int, site: int, turn: int, rng: Generator
) -> tuple[Move, float]:
    """A stride of any length, a pairing across a finite range, or a leap to a landmark."""
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    settings = arrays.settings
    width = sites.upper[site] - sites.lower[site] + 1
    stay = Move(site, 0, site, 0)
    if has_labels(sites, variable, site):
        return stay, 0.0
    if turn == 0:
        step = moves.signed_stride(I, site, log_uniform(settings.reach[site], rng), below(2, rng))
        return moves.shift(I, sites, site, step), 0.0
    if turn == 1:
        is_finite = max(-sites.lower[site], sites.upper[site]) < MAX_VALUE
        return (moves.relabel(I, sites, site, below(width, rng)) if is_finite else stay), 0.0
    count = settings.landmarks_per_site[variable]
    start = settings.first_landmark[variable] + (site - sites.first[variable]) * count
    landmarks = settings.landmarks[start : start + count]
    old = moves.value_at(I, site)
    new = leap_target(landmarks, rng)
    odds_back = leap_weight(landmarks, old) / leap_weight(landmarks, new)
    if not 0.0 < odds_back < math.inf:
        return stay, 0.0
    return moves.shift(I, sites, site, new - old), math.log(odds_back)


@inlined
def _paired_move(arrays: ScanArrays, variable: int, site: int, rng: Generator) -> Move:
    """An exchange keeps the set of values, a transfer their sum, a joint step their difference."""
    I = pointer_to(arrays.buffer)
    sites = arrays.sites
    other = partner_of(sites, variable, site, rng)
    is_binary = sites.upper[site] - sites.lower[site] == 1
    is_foreign = not 0 <= other - sites.first[variable] < sites.size[variable]
    way = below(3 if is_foreign else 1 if is_binary else 2, rng)
    if way == 0:
        return moves.exchange(I, sites, site, other)
    stride = log_uniform(min(arrays.settings.reach[site], arrays.settings.reach[other]), rng)
    step = moves.signed_stride(I, site, stride, below(2, rng))
    return moves.shift_two(I, sites, site, step, other, -step if way == 1 else step)
