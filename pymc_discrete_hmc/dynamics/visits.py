"""What happens at one move: under a site's own momentum, under none, or the collective one."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.arrays import ScanArrays
from pymc_discrete_hmc.dynamics.edge import acceptance, barker_rates, follow_edge
from pymc_discrete_hmc.dynamics.moves import Move, make, value_at
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, row_start
from pymc_discrete_hmc.dynamics.statistics import list_changes
from pymc_discrete_hmc.dynamics.tally import (
    COLLECTIVE,
    FAULTS,
    JUMPS,
    POSSIBLE,
    RATIOS,
    TALLY_SHAPE,
)
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    at,
    multiply_add,
    pointer_to,
    raise_pending,
    select,
    shifted,
)

# For directions of mobility 1. The cost of an effective sample changes little between 1 and 4.
LOCAL_TIME, COLLECTIVE_TIME = 2.0, 3.0
# A badly scaled direction would bounce across its edge without end. The cap is the same from
# both ends of the edge, so it costs no exactness.
LONGEST_VISIT = 8.0


@inlined
def events_of(arrays: ScanArrays, variable: int, family: int) -> Pointer:
    """Their row of the tally."""
    families, events = TALLY_SHAPE
    return shifted(pointer_to(arrays.tally), (variable * families + family) * events)


@inlined
def _try(arrays: ScanArrays, events: Pointer, move: Move) -> float:
    """Make the move and give its log ratio, or give minus infinity and leave the state alone."""
    if move.step == 0:
        return -math.inf
    I = pointer_to(arrays.buffer)
    log_ratio = make(I, move)
    events[RATIOS] += 1
    if events[RATIOS] & 63 == 0:
        raise_pending()  # so that Ctrl-C need not wait for the end of a long draw
    if abs(log_ratio) < math.inf:
        events[POSSIBLE] += 1
        return log_ratio
    discard(I)
    events[FAULTS] += log_ratio != -math.inf
    return -math.inf


@inlined
def _settle(arrays: ScanArrays, events: Pointer, log_ratio: float, keep: bool) -> None:
    if keep:
        events[JUMPS] += 1
        arrays.logp_change[0] += log_ratio
    else:
        discard(pointer_to(arrays.buffer))


@inlined
def _follow(
    arrays: ScanArrays, product: float, square: float, log_ratio: float, time: float, rng: Generator
) -> tuple[float, bool]:
    if square * time**2 > LONGEST_VISIT**2:
        time = LONGEST_VISIT / math.sqrt(square)
    hazard_budget = arrays.hazard_budget[0]
    push, moved, hazard_budget = follow_edge(product, square, log_ratio, time, hazard_budget, rng)
    arrays.hazard_budget[0] = hazard_budget
    return push, moved


@inlined
def visit_locally(
    arrays: ScanArrays, variable: int, family: int, move: Move, rng: Generator
) -> bool:
    """Each site has a momentum, which favours raising it. In a permutation each item has one.

    Returns whether the state has changed.
    """
    events = events_of(arrays, variable, family)
    log_ratio = _try(arrays, events, move)
    if arrays.probabilities.size and move.step:
        arrays.probabilities[move.site] = 1.0 / (1.0 + math.exp(-log_ratio * move.step))
    if log_ratio == -math.inf:
        return False
    I, momentum = pointer_to(arrays.buffer), pointer_to(arrays.momentum.local)
    site = move.site
    other = move.other
    sign = select(move.step > 0, 1.0, -1.0)
    if move.other_step == 0:
        push, moved = _follow(arrays, sign * momentum[site], 1.0, log_ratio, LOCAL_TIME, rng)
        momentum[site] += sign * push
    else:
        if at(arrays.sites.kind, variable) == PERMUTATION:
            start = row_start(arrays.sites, variable, site)
            sign = 1.0 if other > site else -1.0
            site, other = start + value_at(I, move.other), start + value_at(I, move.site)
        along = sign * math.sqrt(0.5)  # so that the direction has length 1
        component = along * (momentum[site] - momentum[other])
        push, moved = _follow(arrays, component, 1.0, log_ratio, LOCAL_TIME, rng)
        momentum[site] += along * push
        momentum[other] -= along * push
    _settle(arrays, events, log_ratio, moved)
    return moved


@inlined
def metropolis_step(
    arrays: ScanArrays, variable: int, family: int, move: Move, log_odds_back: float, rng: Generator
) -> None:
    """For a move that will not come again, so that no momentum is worth keeping: a Metropolis test.

    `log_odds_back` is how much likelier it was to be offered from the other end.
    """
    events = events_of(arrays, variable, family)
    log_ratio = _try(arrays, events, move)
    if log_ratio > -math.inf:
        _settle(arrays, events, log_ratio, rng.random() < acceptance(log_ratio + log_odds_back))


@inlined
def _project(arrays: ScanArrays, count: int) -> tuple[float, float]:
    """The listed changes as a direction: its product with the momentum, and its squared length."""
    directions, momentum, width = arrays.directions, arrays.momentum, arrays.direction.size
    changed, change = arrays.statistics.changed, arrays.statistics.change
    product = squared_length = 0.0
    for column in range(width):
        component = 0.0
        weights = shifted(pointer_to(directions.basis), column)
        for k in range(count):
            row = at(directions.row, at(changed, k))
            if row >= 0:
                component = multiply_add(at(change, k), weights[row * width], component)
        pointer_to(arrays.direction)[column] = component
        product += component * at(momentum.shared, column)
        squared_length += component * component
    for k in range(count if momentum.own.size else 0):
        scale = directions.scale[changed[k]]
        if scale > 0:
            product += scale * change[k] * momentum.own[changed[k]]
            squared_length += (scale * change[k]) ** 2
    return product, squared_length


@inlined
def _push(arrays: ScanArrays, count: int, amount: float) -> None:
    """Add a multiple of the direction that `_project` found to the momentum."""
    for column in range(arrays.direction.size):
        pointer_to(arrays.momentum.shared)[column] += amount * at(arrays.direction, column)
    for k in range(count if arrays.momentum.own.size else 0):
        statistic = arrays.statistics.changed[k]
        change = arrays.statistics.change[k]
        arrays.momentum.own[statistic] += amount * arrays.directions.scale[statistic] * change


@inlined
def _record(arrays: ScanArrays, count: int, rate: float) -> None:
    survey, rows = arrays.survey, arrays.directions.row
    changed, change = arrays.statistics.changed, arrays.statistics.change
    for k in range(count):
        if not abs(change[k]) < math.inf:
            return
    for k in range(count):
        survey.drift[changed[k]] += rate * change[k]
        survey.mobility[changed[k]] += 0.5 * rate * change[k] ** 2
        if rows[changed[k]] >= 0:
            for j in range(count):
                if rows[changed[j]] >= 0:
                    product = 0.5 * rate * change[k] * change[j]
                    survey.joint_mobility[rows[changed[k]], rows[changed[j]]] += product


@inlined
def visit_collectively(
    arrays: ScanArrays, variable: int, move: Move, only_survey: bool, rng: Generator
) -> None:
    events = events_of(arrays, variable, COLLECTIVE)
    log_ratio = _try(arrays, events, move)
    if log_ratio == -math.inf:
        return
    count = list_changes(pointer_to(arrays.buffer), arrays.sites, arrays.statistics, variable, move)
    moved = False
    if only_survey:
        _record(arrays, count, barker_rates(log_ratio)[0])
    else:
        product, squared_length = _project(arrays, count)
        if 1e-300 < squared_length < math.inf:
            push, moved = _follow(arrays, product, squared_length, log_ratio, COLLECTIVE_TIME, rng)
            _push(arrays, count, push)
    _settle(arrays, events, log_ratio, moved)
