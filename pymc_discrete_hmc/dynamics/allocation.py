"""Dividing one cluster between its own label and an empty one, with a known probability.

This is Jain and Neal's restricted Gibbs sweep from a launch state, without their anchors. The
launch may be any random function of the merged state, so only the last sweep needs a probability.
"""

import math

from pymc_discrete_hmc.dynamics.clustering import MEMBERS, MERGED, NEW, TIE, Clustering, relabel
from pymc_discrete_hmc.native.buffer import STATE
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to, raise_pending

_SORTS, _SWEEPS = 3, 2  # of a launch
# The share of splits that ignore the density. They are the way back to an arbitrary split, which a
# launch would hardly find again, so without them it could not be merged.
_BLIND = 0.02
_UNRECORDED = -1


@routine
def allocate(clustering: Clustering, divided: int, spare: int, row: int, fit: Pointer) -> float:
    """Returns the log probability of the row's labels. The row `NEW` is first drawn.

    The target must hold the merged labels. `fit` suits the components' parameters to their items.
    """
    rows, rng = clustering.rows, clustering.rng
    size = 0
    for item in range(clustering.sites.size):
        rows[MEMBERS, size] = item
        size += rows[MERGED, item] == divided
    _launch(clustering, size, divided, spare, fit)
    is_blind = row == NEW and rng.random() < _BLIND
    share = rng.random()
    for k in range(size if is_blind else 0):
        rows[row, rows[MEMBERS, k]] = spare if rng.random() < share else divided
    swept = _sweep(clustering, size, divided, spare, row, row != NEW or is_blind)
    moved = 0
    for k in range(size):
        moved += rows[row, rows[MEMBERS, k]] == spare
    blind = math.lgamma(moved + 1.0) + math.lgamma(size - moved + 1.0) - math.lgamma(size + 2.0)
    return blind + math.log(_BLIND) + _softplus(swept - blind + math.log(1 / _BLIND - 1))


@routine
def _softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + math.log1p(math.exp(-abs(x)))


@routine
def _launch(clustering: Clustering, size: int, divided: int, spare: int, fit: Pointer) -> None:
    """Start from one item or from a random half, and end with the smaller part as the spare."""
    I, scores, rng = pointer_to(clustering.buffer), clustering.scores, clustering.rng
    seed = int(rng.random() * 2 * size)
    for k in range(size):
        scores[k] = 1.0 * (k == seed) if seed < size else rng.random()
    for turn in range(1 + _SORTS + _SWEEPS):
        if turn > _SORTS:
            _sweep(clustering, size, divided, spare, _UNRECORDED, False)
        for k in range(size if turn else 0):
            site = clustering.sites[clustering.rows[MEMBERS, k]]
            is_spare = I[STATE + site] == clustering.lower + spare
            scores[k] = 1.0 * is_spare
            if turn <= _SORTS:
                other = clustering.lower + (divided if is_spare else spare)
                scores[k] = relabel(I, site, other, math.inf) * (1 - 2 * is_spare)
                clustering.ratios[0] += 1
        _sort(clustering, size, divided, spare)
        run_cell(fit)
        raise_pending()


@routine
def _sort(clustering: Clustering, size: int, divided: int, spare: int) -> None:
    """Part the items at their mean score, and give the spare label to the smaller side.

    Sweeps are slow to leave an even split, or to fill a small cluster. With scores that say how
    much each item prefers the spare, this is a power iteration, which does both in a few turns.
    """
    I, scores = pointer_to(clustering.buffer), clustering.scores
    total, finite, above = 0.0, 0, 0
    for k in range(size):
        if abs(scores[k]) < math.inf:
            total, finite = total + scores[k], finite + 1
    level = total / finite + TIE if finite else 0.0
    for k in range(size):
        above += scores[k] > level
    for k in range(size):
        site = clustering.sites[clustering.rows[MEMBERS, k]]
        is_spare = (scores[k] > level) == (2 * above <= size)
        value = clustering.lower + (spare if is_spare else divided)
        if I[STATE + site] != value:
            relabel(I, site, value, -math.inf)
            clustering.ratios[0] += 1


@routine
def _sweep(
    clustering: Clustering, size: int, divided: int, spare: int, row: int, is_forced: bool
) -> float:
    """A Gibbs sweep between two labels, which writes the row or is forced to follow it.

    Returns its log probability.
    """
    I, rows = pointer_to(clustering.buffer), clustering.rows
    log_probability = 0.0
    for k in range(size):
        item = rows[MEMBERS, k]
        site = clustering.sites[item]
        label = I[STATE + site] - clustering.lower
        other = divided + spare - label
        if is_forced:
            least = -math.inf if rows[row, item] == other else math.inf
        else:
            least = math.log(1 / clustering.rng.random() - 1)
        log_ratio = relabel(I, site, clustering.lower + other, least)
        has_moved = log_ratio > least or least == -math.inf
        log_probability -= _softplus(-log_ratio if has_moved else log_ratio)
        if row != _UNRECORDED:
            rows[row, item] = other if has_moved else label
    clustering.ratios[0] += size
    return log_probability
