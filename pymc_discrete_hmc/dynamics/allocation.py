"""Dividing one cluster between its own label and an empty one, with a known probability.

This is Jain and Neal's restricted Gibbs sweep from a launch state, without their anchors. The
launch may be any random function of the merged state, so only the last sweep needs a probability.
"""

import math

from pymc_discrete_hmc.dynamics.clustering import (
    DIVIDED,
    END,
    IS_FORCED,
    IS_SPLIT,
    LOG_PROPOSAL,
    LOG_SWEEP,
    MEMBERS,
    MERGED,
    NEW,
    NO_LABEL,
    RATIOS,
    SIZE,
    SPARE,
    TIE,
    Clustering,
    relabel,
)
from pymc_discrete_hmc.native.buffer import STATE
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending

# The share of splits that ignore the density. They are the way back to an arbitrary split, which a
# launch would hardly find again, so without them it could not be merged.
_BLIND = 0.02


@routine
def begin_split(clustering: Clustering) -> None:
    """The target has restarted at the merged labels. Scores one member, or all at random."""
    rows, plan, rng = clustering.rows, clustering.plan, clustering.rng
    is_possible = abs(clustering.logp[0]) < math.inf
    clustering.numbers[LOG_PROPOSAL] += 0.0 if is_possible else math.nan
    plan[IS_SPLIT] = is_possible & (plan[DIVIDED] != NO_LABEL)
    is_blind = (plan[END] == NEW) & (rng.random() < _BLIND)
    plan[IS_FORCED] = is_blind | (plan[END] != NEW)
    share, size = rng.random(), 0
    for item in range(rows.shape[1]):
        if rows[MERGED, item] == plan[DIVIDED]:
            rows[MEMBERS, size] = item
            if is_blind and rng.random() < share:
                rows[NEW, item] = plan[SPARE]
            size += 1
    plan[SIZE] = size
    seed = int(rng.random() * 2 * size)
    for k in range(size):
        clustering.scores[k] = k == seed if seed < size else rng.random()


@routine
def score(clustering: Clustering) -> None:
    """How much each member prefers the spare label."""
    I, plan = pointer_to(clustering.buffer), clustering.plan
    spare, divided = clustering.lower + plan[SPARE], clustering.lower + plan[DIVIDED]
    for k in range(plan[SIZE]):
        site = clustering.sites[clustering.rows[MEMBERS, k]]
        other = spare + divided - I[STATE + site]
        clustering.scores[k] = relabel(I, site, other, math.inf) * (2 * (other == spare) - 1)
    plan[RATIOS] += plan[SIZE]


@routine
def divide(clustering: Clustering) -> None:
    """Part the members at their mean score, and give the spare label to the smaller side.

    Sweeps are slow to leave an even split, or to fill a small cluster. In turn with `score` this is
    a power iteration, which does both in a few rounds.
    """
    I, plan, scores = pointer_to(clustering.buffer), clustering.plan, clustering.scores
    total, finite, above = 0.0, 0, 0
    for k in range(plan[SIZE]):
        if abs(scores[k]) < math.inf:
            total, finite = total + scores[k], finite + 1
    level = total / finite + TIE if finite else 0.0
    for k in range(plan[SIZE]):
        above += scores[k] > level
    for k in range(plan[SIZE]):
        site = clustering.sites[clustering.rows[MEMBERS, k]]
        is_spare = (scores[k] > level) == (2 * above <= plan[SIZE])
        value = clustering.lower + plan[SPARE if is_spare else DIVIDED]
        if I[STATE + site] != value:
            relabel(I, site, value, -math.inf)
            plan[RATIOS] += 1
    raise_pending()


@routine
def sweep(clustering: Clustering, is_last: int) -> None:
    """A Gibbs sweep between the two labels, which scores the spare's members 1 and the others 0.

    The last one writes the way's end, or is forced to follow it.
    """
    I, plan = pointer_to(clustering.buffer), clustering.plan
    rows, end, total = clustering.rows, plan[END], 0.0
    for k in range(plan[SIZE]):
        item = rows[MEMBERS, k]
        site = clustering.sites[item]
        label = I[STATE + site] - clustering.lower
        other = plan[SPARE] + plan[DIVIDED] - label
        if is_last & plan[IS_FORCED]:
            least = -math.inf if rows[end, item] == other else math.inf
        else:
            least = -math.log(1 / clustering.rng.random() - 1)
        log_ratio = relabel(I, site, clustering.lower + other, least)
        if (log_ratio > least) | (least == -math.inf):
            label, log_ratio = other, -log_ratio
        clustering.scores[k] = label == plan[SPARE]
        if is_last:
            rows[end, item] = label
            total -= _softplus(log_ratio)
    clustering.numbers[LOG_SWEEP] = total
    plan[RATIOS] += plan[SIZE]


@routine
def weigh_split(clustering: Clustering) -> None:
    """Add the log probability that the last sweep or a blind split gives the way's end."""
    numbers, size, moved = clustering.numbers, clustering.plan[SIZE], 0.0
    for k in range(size):
        moved += clustering.scores[k]
    blind = math.lgamma(moved + 1.0) + math.lgamma(size - moved + 1.0) - math.lgamma(size + 2.0)
    odds = numbers[LOG_SWEEP] - blind + math.log(1 / _BLIND - 1)
    numbers[LOG_PROPOSAL] += blind + math.log(_BLIND) + _softplus(odds)


@routine
def _softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + math.log1p(math.exp(-abs(x)))
