"""The scan scheme: visit the moves in turn, and follow the exact dynamics on each one's edge.

Every visit keeps the joint law of state and momentum, so there is no step size and no rejection.
"""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics import moves
from pymc_discrete_hmc.dynamics.chain import (
    FAR,
    HAZARD_BUDGET,
    LOGP_CHANGE,
    NEAR,
    PAIRED,
    Handle,
    ScanArrays,
)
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
from pymc_discrete_hmc.dynamics.visits import metropolis_step, visit_collectively, visit_locally
from pymc_discrete_hmc.limits import MAX_VALUE
from pymc_discrete_hmc.native.buffer import LOG_END, LOG_START, QUIET, Floats
from pymc_discrete_hmc.native.cache import inlined, kernel, routine
from pymc_discrete_hmc.native.intrinsics import at, pointer_to, raise_pending, select

PERSISTENCE = 0.5  # the share of the momentum that is carried from one draw to the next
LEAPS = 4  # tried by each site of a mixture, in a local sweep


# The parts of a draw. Warm-up makes them one by one, to look at the state in between.
REFRESH = 1
LOCAL = 2
SURVEY = 4  # evaluate the collective moves without making any
FOCUS = 8  # one pass over the sites in focus
WHOLE_DRAW = REFRESH | LOCAL

_VISIT_WORK = 16  # a visit's own cost, in words that a move logs


@kernel
def advance(handle: Handle, sweeps: int, parts: int) -> float:
    """Refresh the momentum in part, make collective sweeps, then a local one, as `parts` asks.

    Returns the change in log density.
    """
    chain, rng = handle.chain, handle.rng
    chain.running[HAZARD_BUDGET], chain.running[LOGP_CHANGE] = rng.standard_exponential(), 0.0
    chain.buffer[QUIET] = 0
    if parts & REFRESH:
        for momentum in chain.momentum:
            _refresh(momentum, rng)
    for _ in range(1 if parts & SURVEY else sweeps):
        _collective_sweep(chain, parts & SURVEY != 0, rng)
    chain.buffer[QUIET] = 1
    for _ in range(chain.settings.repeats if parts & LOCAL else 0):
        for variable in range(chain.sites.kind.size):
            _local_sweep(chain, variable, rng)
            _occasional_moves(chain, variable, rng)
        _exchange_rivals(chain, rng)
    for _ in range(chain.settings.passes if parts & LOCAL else int(parts & FOCUS != 0)):
        _focused_pass(chain, rng)
        _exchange_rivals(chain, rng)
    raise_pending()
    return chain.running[LOGP_CHANGE]


@routine
def _refresh(momentum: Floats, rng: Generator) -> None:
    noise = math.sqrt(1.0 - PERSISTENCE**2)
    for k in range(momentum.size):
        momentum[k] = PERSISTENCE * momentum[k] + noise * rng.standard_normal()


@inlined
def _turns(chain: ScanArrays, site: int, labelled: bool) -> range:
    """Of two labels, turn 0 pairs each with itself."""
    labels = at(chain.sites.upper, site) - at(chain.sites.lower, site) + 1
    return range(select(labelled and labels == 2, 1, 0), labels if labelled else 2)


@inlined
def _near_move(
    chain: ScanArrays,
    variable: int,
    site: int,
    labelled: bool,
    turn: int,
    stride: int,
    distance: int,
) -> Move:
    """One of a site's regular moves. `distance` leads to its partner, if it needs one."""
    I, sites = pointer_to(chain.buffer), chain.sites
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
def _collective_sweep(chain: ScanArrays, only_survey: bool, rng: Generator) -> None:
    """Always the same moves in the same order, so that their pushes cancel from sweep to sweep."""
    sites = chain.sites
    for variable in range(sites.kind.size):
        stride = chain.settings.stride[variable]
        distance = stride if sites.kind[variable] == PERMUTATION else 1
        for site in range(sites.first[variable], sites.first[variable] + sites.size[variable]):
            labelled = has_labels(sites, variable, site)
            for turn in _turns(chain, site, labelled):
                move = _near_move(chain, variable, site, labelled, turn, stride, distance)
                visit_collectively(chain, variable, move, only_survey, rng)


@routine
def _local_sweep(chain: ScanArrays, variable: int, rng: Generator) -> None:
    sites = chain.sites
    if sites.kind[variable] == PERMUTATION:
        _swap_sweep(chain, variable, rng)
        return
    for site in range(sites.first[variable], sites.first[variable] + sites.size[variable]):
        labelled, stride, distance = has_labels(sites, variable, site), 1, 1
        if not labelled:
            stride = stride_for(chain.settings.scale[site], rng)
            distance = 1 + below(max(sites.row[variable] - 1, 1), rng)
        for turn in _turns(chain, site, labelled):
            move = _near_move(chain, variable, site, labelled, turn, stride, distance)
            pointer_to(chain.moved)[site] += visit_locally(chain, variable, NEAR, move, rng)


@routine
def _swap_sweep(chain: ScanArrays, variable: int, rng: Generator) -> None:
    """A pass of neighbouring swaps, or else of far ones, and then a pass of far ones."""
    I, sites, settings = pointer_to(chain.buffer), chain.sites, chain.settings
    first, row = sites.first[variable], sites.row[variable]
    for is_near in (rng.random() < settings.near_share[variable], False):
        for site in range(first, first + sites.size[variable]):
            octave = 0 if is_near else pick(settings.octaves[variable], rng)
            distance = 2**octave + below(min(2**octave, max(row - 2**octave, 1)), rng)
            if (site - first) % row + distance < row:
                move = moves.exchange(I, sites, site, site + distance)
                moved = visit_locally(chain, variable, FAR if octave else NEAR, move, rng)
                chain.swaps[variable, octave, 0] += moved * distance**2
                chain.swaps[variable, octave, 1] += _VISIT_WORK + (I[LOG_END] - I[LOG_START]) // 2


@routine
def _occasional_moves(chain: ScanArrays, variable: int, rng: Generator) -> None:
    """The moves that keep a chain from being trapped: long ones, and those of two sites."""
    sites, settings = chain.sites, chain.settings
    first, size = sites.first[variable], sites.size[variable]
    if sites.kind[variable] == INTEGERS:
        for site in range(first, first + size):
            for turn in range(2 + LEAPS * (settings.landmarks_per_site[variable] > 0)):
                move, log_odds_back = _far_move(chain, variable, site, turn, rng)
                metropolis_step(chain, variable, FAR, move, log_odds_back, rng)
    for _ in range(settings.pairs[variable]):
        move = _paired_move(chain, variable, first + below(size, rng), rng)
        metropolis_step(chain, variable, PAIRED, move, 0.0, rng)


@routine
def _focused_pass(chain: ScanArrays, rng: Generator) -> None:
    I, sites = pointer_to(chain.buffer), chain.sites
    for site in chain.settings.focus:
        for turn in _turns(chain, site, True):
            move = moves.relabel(I, sites, site, turn)
            metropolis_step(chain, owner_of(sites, site), FAR, move, 0.0, rng)


@routine
def _exchange_rivals(chain: ScanArrays, rng: Generator) -> None:
    I, sites, rivals = pointer_to(chain.buffer), chain.sites, pointer_to(chain.settings.rivals)
    for k in range(len(chain.settings.rivals)):
        site, other = rivals[2 * k], rivals[2 * k + 1]
        if moves.value_at(I, site) != moves.value_at(I, other):  # most are both out
            move = moves.exchange(I, sites, site, other)
            metropolis_step(chain, owner_of(sites, site), FAR, move, 0.0, rng)


@inlined
def _far_move(
    chain: ScanArrays, variable: int, site: int, turn: int, rng: Generator
) -> tuple[Move, float]:
    """A stride of any length, a pairing across a finite range, or a leap to a landmark."""
    I, sites, settings = pointer_to(chain.buffer), chain.sites, chain.settings
    width, stay = sites.upper[site] - sites.lower[site] + 1, Move(site, 0, site, 0)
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
    landmarks, old = settings.landmarks[start : start + count], moves.value_at(I, site)
    new = leap_target(landmarks, rng)
    odds_back = leap_weight(landmarks, old) / leap_weight(landmarks, new)
    if not 0.0 < odds_back < math.inf:
        return stay, 0.0
    return moves.shift(I, sites, site, new - old), math.log(odds_back)


@inlined
def _paired_move(chain: ScanArrays, variable: int, site: int, rng: Generator) -> Move:
    """An exchange keeps the set of values, a transfer their sum, a joint step their difference."""
    I, sites = pointer_to(chain.buffer), chain.sites
    other = partner_of(sites, variable, site, rng)
    is_binary = sites.upper[site] - sites.lower[site] == 1
    is_foreign = not 0 <= other - sites.first[variable] < sites.size[variable]
    way = below(3 if is_foreign else 1 if is_binary else 2, rng)
    if way == 0:
        return moves.exchange(I, sites, site, other)
    stride = log_uniform(min(chain.settings.reach[site], chain.settings.reach[other]), rng)
    step = moves.signed_stride(I, site, stride, below(2, rng))
    return moves.shift_two(I, sites, site, step, other, -step if way == 1 else step)
