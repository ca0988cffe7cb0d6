"""Which clusters to merge and to split, and the probability of that choice.

A choice is three labels. The items of `spare` join `kept`, and then some of `divided` become
`spare`. Either half may be left out. The way back swaps `kept` and `divided`. The spare cluster is
never the larger of its pair, so that a cluster keeps its name when a few items leave or join it.
"""

import math

from pymc_discrete_hmc.dynamics.clustering import (
    NO_LABEL,
    OLD,
    TIE,
    Clustering,
    count_sizes,
    relabel,
)
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import pointer_to

_GUIDED = 0.75  # the share of merges that are with a cluster's nearest


@routine
def choose(clustering: Clustering, place: float) -> tuple[int, int, int]:
    """Returns `kept`, `spare` and `divided`. `place` is uniform, and the same for the way back."""
    labels, sizes, rng = clustering.rows[OLD], clustering.sizes, clustering.rng
    split, merge, _ = _shares(count_sizes(labels, sizes), sizes.size)
    kind = rng.random()
    divided = labels[int(rng.random() * labels.size)]
    spare = int(rng.random() * sizes.size)
    while (sizes[spare] == 0) != (kind < split):
        spare = int(rng.random() * sizes.size)
    if kind < split:
        return NO_LABEL, spare, divided
    kept = _nearest(clustering, OLD, spare, place) if rng.random() < _GUIDED else spare
    while kept == spare or sizes[kept] == 0:
        kept = int(rng.random() * sizes.size)
    if sizes[kept] < sizes[spare]:
        kept, spare = spare, kept
    if kind < split + merge:
        return kept, spare, NO_LABEL
    return kept, spare, kept if divided == spare else divided


@routine
def log_choice(
    clustering: Clustering, row: int, kept: int, spare: int, divided: int, place: float
) -> float:
    """The log probability of a choice, from the row's labels. The target must hold them."""
    sizes = clustering.sizes
    used = count_sizes(clustering.rows[row], sizes)
    split, merge, both = _shares(used, sizes.size)
    if kept == NO_LABEL:
        chance = split / (sizes.size - used)
    elif 0 < sizes[spare] <= sizes[kept]:
        blind = (1 - _GUIDED) / (used - 1)
        pair = blind + _GUIDED * (_nearest(clustering, row, spare, place) == kept)
        if sizes[spare] < sizes[kept]:
            pair += blind + _GUIDED * (_nearest(clustering, row, kept, place) == spare)
        chance = (merge if divided == NO_LABEL else both) * pair / used
    else:
        return -math.inf
    if divided != NO_LABEL:
        chance *= (sizes[divided] + sizes[spare] * (divided == kept)) / clustering.sites.size
    return math.log(chance)


@routine
def _shares(used: int, count: int) -> tuple[float, float, float]:
    """Of splits, of merges, and of both at once."""
    if used == 1:
        return 1.0, 0.0, 0.0
    return (0.0, 0.2, 0.8) if used == count else (0.6, 0.2, 0.2)


@routine
def _nearest(clustering: Clustering, row: int, label: int, place: float) -> int:
    """The other label in use that suits one item of this cluster best."""
    I, labels, sizes = pointer_to(clustering.buffer), clustering.rows[row], clustering.sizes
    item, left = -1, int(place * sizes[label])
    while left >= 0:
        item += 1
        left -= labels[item] == label
    nearest, best = NO_LABEL, -math.inf
    for other in range(sizes.size):
        if other != label and sizes[other]:
            log_ratio = relabel(I, clustering.sites[item], clustering.lower + other, math.inf)
            clustering.ratios[0] += 1
            if nearest == NO_LABEL or log_ratio > best + TIE:
                nearest, best = other, log_ratio
    return nearest
