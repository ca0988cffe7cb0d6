"""What happens at one move: under a site's own momentum, under none, or the collective one."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import (
    COLLECTIVE,
    FAULTS,
    HAZARD_BUDGET,
    JUMPS,
    LOGP_CHANGE,
    POSSIBLE,
    RATIOS,
    TALLY_SHAPE,
    ScanArrays,
)
from pymc_discrete_hmc.dynamics.edge import acceptance, barker_rates, follow_edge
from pymc_discrete_hmc.dynamics.moves import Move, make, value_at
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, row_start
from pymc_discrete_hmc.dynamics.statistics import list_changes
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
def events_of(chain: ScanArrays, variable: int, family: int) -> Pointer:
    """Their row of the tally."""
    families, events = TALLY_SHAPE
    return shifted(pointer_to(chain.tally), (variable * families + family) * events)


@inlined
def _try(chain: ScanArrays, events: Pointer, move: Move) -> float:
    """Make the move and give its log ratio, or give minus infinity and leave the state alone."""
    if move.step == 0:
        return -math.inf
    I = pointer_to(chain.buffer)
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
def _settle(chain: ScanArrays, events: Pointer, log_ratio: float, keep: bool) -> None:
    if keep:
        events[JUMPS] += 1
        chain.running[LOGP_CHANGE] += log_ratio
    else:
        discard(pointer_to(chain.buffer))


@inlined
def _follow(
    chain: ScanArrays, product: float, square: float, log_ratio: float, time: float, rng: Generator
) -> tuple[float, bool]:
    if square * time**2 > LONGEST_VISIT**2:
        time = LONGEST_VISIT / math.sqrt(square)
    hazard_budget = chain.running[HAZARD_BUDGET]
    push, moved, hazard_budget = follow_edge(product, square, log_ratio, time, hazard_budget, rng)
    chain.running[HAZARD_BUDGET] = hazard_budget
    return push, moved


@inlined
def visit_locally(
    chain: ScanArrays, variable: int, family: int, move: Move, rng: Generator
) -> bool:
    """Each site has a momentum, which favours raising it. In a permutation each item has one.

    Returns whether the state has changed.
    """
    events = events_of(chain, variable, family)
    log_ratio = _try(chain, events, move)
    if chain.chances.size and move.step:
        chain.chances[move.site] = 1.0 / (1.0 + math.exp(-log_ratio * move.step))
    if log_ratio == -math.inf:
        return False
    I, momentum = pointer_to(chain.buffer), pointer_to(chain.momentum.local)
    site, other, sign = move.site, move.other, select(move.step > 0, 1.0, -1.0)
    if move.other_step == 0:
        push, moved = _follow(chain, sign * momentum[site], 1.0, log_ratio, LOCAL_TIME, rng)
        momentum[site] += sign * push
    else:
        if at(chain.sites.kind, variable) == PERMUTATION:
            start, sign = row_start(chain.sites, variable, site), 1.0 if other > site else -1.0
            site, other = start + value_at(I, move.other), start + value_at(I, move.site)
        along = sign * math.sqrt(0.5)  # so that the direction has length 1
        component = along * (momentum[site] - momentum[other])
        push, moved = _follow(chain, component, 1.0, log_ratio, LOCAL_TIME, rng)
        momentum[site] += along * push
        momentum[other] -= along * push
    _settle(chain, events, log_ratio, moved)
    return moved


@inlined
def metropolis_step(
    chain: ScanArrays, variable: int, family: int, move: Move, log_odds_back: float, rng: Generator
) -> None:
    """For a move that will not come again, so that no momentum is worth keeping: a Metropolis test.

    `log_odds_back` is how much likelier it was to be offered from the other end.
    """
    events = events_of(chain, variable, family)
    log_ratio = _try(chain, events, move)
    if log_ratio > -math.inf:
        _settle(chain, events, log_ratio, rng.random() < acceptance(log_ratio + log_odds_back))


@inlined
def _project(chain: ScanArrays, count: int) -> tuple[float, float]:
    """The listed changes as a direction: its product with the momentum, and its squared length."""
    directions, momentum, width = chain.directions, chain.momentum, chain.direction.size
    changed, change = chain.statistics.changed, chain.statistics.change
    product = squared_length = 0.0
    for column in range(width):
        component, weights = 0.0, shifted(pointer_to(directions.basis), column)
        for k in range(count):
            row = at(directions.row, at(changed, k))
            if row >= 0:
                component = multiply_add(at(change, k), weights[row * width], component)
        pointer_to(chain.direction)[column] = component
        product += component * at(momentum.shared, column)
        squared_length += component * component
    for k in range(count if momentum.own.size else 0):
        scale = directions.scale[changed[k]]
        if scale > 0:
            product += scale * change[k] * momentum.own[changed[k]]
            squared_length += (scale * change[k]) ** 2
    return product, squared_length


@inlined
def _push(chain: ScanArrays, count: int, amount: float) -> None:
    """Add a multiple of the direction that `_project` found to the momentum."""
    for column in range(chain.direction.size):
        pointer_to(chain.momentum.shared)[column] += amount * at(chain.direction, column)
    for k in range(count if chain.momentum.own.size else 0):
        statistic, change = chain.statistics.changed[k], chain.statistics.change[k]
        chain.momentum.own[statistic] += amount * chain.directions.scale[statistic] * change


@inlined
def _record(chain: ScanArrays, count: int, rate: float) -> None:
    survey, rows = chain.survey, chain.directions.row
    changed, change = chain.statistics.changed, chain.statistics.change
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
    chain: ScanArrays, variable: int, move: Move, only_survey: bool, rng: Generator
) -> None:
    events = events_of(chain, variable, COLLECTIVE)
    log_ratio = _try(chain, events, move)
    if log_ratio == -math.inf:
        return
    count = list_changes(pointer_to(chain.buffer), chain.sites, chain.statistics, variable, move)
    moved = False
    if only_survey:
        _record(chain, count, barker_rates(log_ratio)[0])
    else:
        product, squared_length = _project(chain, count)
        if 1e-300 < squared_length < math.inf:
            push, moved = _follow(chain, product, squared_length, log_ratio, COLLECTIVE_TIME, rng)
            _push(chain, count, push)
    _settle(chain, events, log_ratio, moved)
