"""What happens at one move: under a site's own momentum, a fresh one, or the collective one."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import (
    COLLECTIVE,
    FAULTS,
    JUMPS,
    LOGP_CHANGE,
    PATIENCE,
    POSSIBLE,
    RATIOS,
    Chain,
)
from pymc_discrete_hmc.dynamics.edge import barker_rates, follow_edge
from pymc_discrete_hmc.dynamics.moves import Move, make, value_at
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, row_start
from pymc_discrete_hmc.dynamics.statistics import list_changes
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending

VISIT_TIME = 2.0  # for directions of mobility 1; results are flat from 1 to 4
# A badly scaled direction would bounce across its edge without end. The cap is the same from
# both ends of the edge, so it costs no exactness.
LONGEST_VISIT = 8.0


@inlined
def _try(chain: Chain, variable: int, family: int, move: Move) -> float:
    """Make the move and give its log ratio, or give minus infinity and leave the state alone."""
    if move.step == 0:
        return -math.inf
    I, tally = pointer_to(chain.buffer), chain.tally
    log_ratio = make(I, move)
    tally[variable, family, RATIOS] += 1
    if tally[variable, family, RATIOS] & 63 == 0:
        raise_pending()  # so that Ctrl-C need not wait for the end of a long draw
    if abs(log_ratio) < math.inf:
        tally[variable, family, POSSIBLE] += 1
        return log_ratio
    discard(I)
    tally[variable, family, FAULTS] += log_ratio != -math.inf
    return -math.inf


@inlined
def _settle(chain: Chain, variable: int, family: int, log_ratio: float, keep: bool) -> None:
    if keep:
        chain.tally[variable, family, JUMPS] += 1
        chain.running[LOGP_CHANGE] += log_ratio
    else:
        discard(pointer_to(chain.buffer))


@inlined
def _follow(
    chain: Chain, momentum: float, log_ratio: float, time: float, rng: Generator
) -> tuple[float, bool]:
    push, moved, patience = follow_edge(momentum, log_ratio, time, chain.running[PATIENCE], rng)
    chain.running[PATIENCE] = patience
    return push, moved


@inlined
def visit_locally(chain: Chain, variable: int, family: int, move: Move, rng: Generator) -> bool:
    """Each site has a momentum, which favours raising it. In a permutation each item has one.

    Returns whether the state has changed.
    """
    log_ratio = _try(chain, variable, family, move)
    if chain.chances.size and move.step:
        chain.chances[move.site] = 1.0 / (1.0 + math.exp(-log_ratio * move.step))
    if log_ratio == -math.inf:
        return False
    I, momentum = pointer_to(chain.buffer), chain.momentum.local
    site, other, sign = move.site, move.other, 1.0 if move.step > 0 else -1.0
    if chain.sites.kind[variable] == PERMUTATION:
        start, sign = row_start(chain.sites, variable, site), 1.0 if other > site else -1.0
        site, other = start + value_at(I, move.other), start + value_at(I, move.site)
    # The direction has length 1: one site's momentum, or the difference of two.
    along = sign * math.sqrt(0.5) if move.other_step else sign
    against = along if move.other_step else 0.0
    component = along * momentum[site] - against * momentum[other]
    push, moved = _follow(chain, component, log_ratio, VISIT_TIME, rng)
    momentum[site] += along * push
    momentum[other] -= against * push
    _settle(chain, variable, family, log_ratio, moved)
    return moved


@routine
def visit_afresh(
    chain: Chain, variable: int, family: int, move: Move, log_odds_back: float, rng: Generator
) -> None:
    """For a move that will not come again, so that no momentum is worth keeping.

    `log_odds_back` is how much likelier it was to be offered from the other end.
    """
    log_ratio = _try(chain, variable, family, move)
    if log_ratio > -math.inf:
        _, moved = _follow(chain, rng.standard_normal(), log_ratio + log_odds_back, VISIT_TIME, rng)
        _settle(chain, variable, family, log_ratio, moved)


@inlined
def _project(chain: Chain, count: int) -> tuple[float, float]:
    """The listed changes as a direction: its product with the momentum, and its squared length."""
    directions, momentum, direction = chain.directions, chain.momentum, chain.direction
    product = squared_length = 0.0
    for column in range(direction.size):
        direction[column] = 0.0
    for k in range(count):
        statistic, change = chain.statistics.changed[k], chain.statistics.change[k]
        row = directions.row[statistic]
        if row >= 0:
            for column in range(direction.size):
                direction[column] += change * directions.basis[row, column]
        elif directions.scale[statistic] > 0:
            component = directions.scale[statistic] * change
            product += component * momentum.own[statistic]
            squared_length += component * component
    for column in range(direction.size):
        product += direction[column] * momentum.shared[column]
        squared_length += direction[column] ** 2
    return product, squared_length


@inlined
def _push(chain: Chain, count: int, amount: float) -> None:
    """Add a multiple of the direction that `_project` found to the momentum."""
    for column in range(chain.direction.size):
        chain.momentum.shared[column] += amount * chain.direction[column]
    for k in range(count if chain.momentum.own.size else 0):
        statistic, change = chain.statistics.changed[k], chain.statistics.change[k]
        chain.momentum.own[statistic] += amount * chain.directions.scale[statistic] * change


@inlined
def _record(chain: Chain, count: int, rate: float) -> None:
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
    chain: Chain, variable: int, move: Move, only_survey: bool, rng: Generator
) -> None:
    log_ratio = _try(chain, variable, COLLECTIVE, move)
    if log_ratio == -math.inf:
        return
    count = list_changes(pointer_to(chain.buffer), chain.sites, chain.statistics, variable, move)
    moved = False
    if only_survey:
        _record(chain, count, barker_rates(log_ratio)[0])
    else:
        product, squared_length = _project(chain, count)
        if 0.0 < squared_length < math.inf:
            length = math.sqrt(squared_length)
            time = min(VISIT_TIME * length, LONGEST_VISIT)
            push, moved = _follow(chain, product / length, log_ratio, time, rng)
            _push(chain, count, push / length)
    _settle(chain, variable, COLLECTIVE, log_ratio, moved)
