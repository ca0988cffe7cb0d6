"""A sweep of the sites under a flattened density, for finding modes.

It serves only to choose a start, so it need not keep any law exactly. At `beta` the density is
`reference ** (1 - beta) * model ** beta`, and what is impossible stays so.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.moves import Move, exchange, make, shift, shift_two, value_at
from pymc_discrete_hmc.dynamics.sites import COMPOSITION, PERMUTATION, Sites, along_row
from pymc_discrete_hmc.dynamics.tally import NEAR, RATIOS
from pymc_discrete_hmc.native.buffer import Floats, Ints, discard
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending


class Annealing(NamedTuple):
    buffer: Ints
    sites: Sites  # the reference is zero outside their bounds
    order: Ints  # of the visits
    owners: Ints  # each site's variable
    # For each variable.
    is_listed: Ints  # whether a visit weighs all of a site's values
    visits: Ints  # how many moves a visit tries otherwise
    lean: Floats  # the reference's log odds of each value over the one below
    reach: Floats  # for each site, its longest stride
    weights: Floats  # room for one site's values
    beta: Floats
    surprise: Floats  # minus the log probability of the last sweep's choices: it estimates entropy
    logp_change: Floats
    tally: Ints


@routine
def annealed_sweep(a: Annealing, rng: Generator) -> None:
    a.surprise[0] = 0.0
    for site in a.order:
        variable = a.owners[site]
        if not a.is_listed[variable]:
            for visit in range(a.visits[variable]):
                surprise = _offer(a, _next_move(a, variable, site, visit, rng), rng)
                if visit == 0 and a.sites.kind[variable] == PERMUTATION:
                    a.surprise[0] += surprise
        elif not _draw_label(a, variable, site, rng):
            # A constraint may hold the count of each value.
            other = a.sites.first[variable] + int(rng.random() * a.sites.size[variable])
            move = exchange(pointer_to(a.buffer), a.sites, site, other)
            if move.step:
                _offer(a, move, rng)
        if site & 15 == 0:
            raise_pending()


@routine
def _next_move(a: Annealing, variable: int, site: int, visit: int, rng: Generator) -> Move:
    I, kind = pointer_to(a.buffer), a.sites.kind[variable]
    distance = 1 + int(rng.random() * (a.sites.row[variable] - 1)) * (visit % 2)
    other = along_row(a.sites, variable, site, distance)
    if kind == PERMUTATION:
        return exchange(I, a.sites, site, other)
    stride = int((a.reach[site] + 1) ** rng.random()) * (1 if rng.random() < 0.5 else -1)
    if kind == COMPOSITION:
        return shift_two(I, a.sites, site, stride, other, -stride)
    return shift(I, a.sites, site, stride)


@inlined
def _ratio(a: Annealing, move: Move) -> float:
    """The move is left made."""
    a.tally[0, NEAR, RATIOS] += 1
    log_ratio = make(pointer_to(a.buffer), move)
    return log_ratio if log_ratio < math.inf else -math.inf


@routine
def _offer(a: Annealing, move: Move, rng: Generator) -> float:
    """Barker's test. Returns the surprise of its outcome."""
    if move.step == 0:
        return 0.0
    log_ratio = _ratio(a, move)
    log_odds = a.beta[0] * log_ratio
    is_kept = log_odds > rng.logistic()
    if is_kept:
        a.logp_change[0] += log_ratio
    else:
        discard(pointer_to(a.buffer))
    return math.log1p(math.exp(-log_odds if is_kept else log_odds))


@inlined
def _draw_label(a: Annealing, variable: int, site: int, rng: Generator) -> bool:
    """A Gibbs draw. Returns whether any other value was possible."""
    I, beta, weights = pointer_to(a.buffer), a.beta[0], a.weights
    present = value_at(I, site) - a.sites.lower[site]
    count = a.sites.upper[site] - a.sites.lower[site] + 1
    peak, has_choice = 0.0, False
    for label in range(count):
        weights[label] = 0.0
        step = label - present
        if step != 0:
            log_ratio = _ratio(a, Move(site, step, site, 0))
            discard(I)
            weights[label] = beta * log_ratio + (1 - beta) * a.lean[variable] * step
            has_choice |= log_ratio > -math.inf
            peak = max(peak, weights[label])
    if not has_choice:
        return False
    total = 0.0
    for label in range(count):
        weights[label] = math.exp(weights[label] - peak) if weights[label] < peak else 1.0
        total += weights[label]
    left = total * rng.random()
    chosen = present
    for label in range(count):
        if 0 <= left < weights[label]:
            chosen = label
        left -= weights[label]
    a.surprise[0] += math.log(total / weights[chosen])
    if chosen != present:
        a.logp_change[0] += _ratio(a, Move(site, chosen - present, site, 0))
    return True
