"""Which clusters to merge and to split, and the probability of that choice.

The spare cluster is never the larger of its pair, so that a cluster keeps its name when a few items
leave or join it.
"""

import math

from pymc_discrete_hmc.dynamics.clustering import (
    DIVIDED,
    END,
    KEPT,
    LOG_PROPOSAL,
    NEW,
    NO_LABEL,
    OLD,
    PLACE,
    RATIOS,
    SPARE,
    TIE,
    Clustering,
    relabel,
)
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import pointer_to

_GUIDED = 0.75  # the share of merges that are with a cluster's nearest


@routine
def choose(clustering: Clustering) -> None:
    """Write the plan's labels. A large cluster is divided more often than a small one."""
    labels, sizes, rng = clustering.rows[OLD], clustering.sizes, clustering.rng
    split, merge, _ = _shares(_count(labels, sizes), sizes.size)
    kind = rng.random()
    kept, divided = NO_LABEL, labels[int(rng.random() * labels.size)]
    spare = int(rng.random() * sizes.size)
    while (sizes[spare] == 0) != (kind < split):
        spare = int(rng.random() * sizes.size)
    if kind >= split:
        kept = _nearest(clustering, labels, spare) if rng.random() < _GUIDED else spare
        while (kept == spare) | (sizes[kept] == 0):
            kept = int(rng.random() * sizes.size)
        if sizes[kept] < sizes[spare]:
            kept, spare = spare, kept
        divided = NO_LABEL if kind < split + merge else kept if divided == spare else divided
    plan = clustering.plan
    plan[KEPT], plan[SPARE], plan[DIVIDED] = kept, spare, divided


@routine
def weigh_choice(clustering: Clustering) -> None:
    """Add the log probability of the plan. The target must hold the way's beginning."""
    plan, sizes = clustering.plan, clustering.sizes
    kept, spare, divided = plan[KEPT], plan[SPARE], plan[DIVIDED]
    labels = clustering.rows[OLD + NEW - plan[END]]
    used = _count(labels, sizes)
    split, merge, both = _shares(used, sizes.size)
    chance = 0.0
    if kept == NO_LABEL:
        chance = split / (sizes.size - used)
    elif 0 < sizes[spare] <= sizes[kept]:
        # Either may have been picked first, unless they are equal and so keep that order.
        for turn in range(1 + (sizes[spare] < sizes[kept])):
            first = kept if turn else spare
            is_nearest = _nearest(clustering, labels, first) == kept + spare - first
            chance += _GUIDED * is_nearest + (1 - _GUIDED) / (used - 1)
        chance *= (merge if divided == NO_LABEL else both) / used
    if divided != NO_LABEL:
        chance *= (sizes[divided] + sizes[spare] * (divided == kept)) / labels.size
    clustering.numbers[LOG_PROPOSAL] += math.log(chance)


@routine
def _count(labels: Ints, sizes: Ints) -> int:
    """Write each label's size. Returns the number of labels in use."""
    used = 0
    for label in range(sizes.size):
        sizes[label] = 0
    for item in range(labels.size):
        used += sizes[labels[item]] == 0
        sizes[labels[item]] += 1
    return used


@routine
def _shares(used: int, count: int) -> tuple[float, float, float]:
    """Of splits, of merges, and of both at once."""
    if used == 1:
        return 1.0, 0.0, 0.0
    return (0.0, 0.2, 0.8) if used == count else (0.6, 0.2, 0.2)


@routine
def _nearest(clustering: Clustering, labels: Ints, label: int) -> int:
    """The other label in use that suits one item of this cluster best."""
    I, sizes = pointer_to(clustering.buffer), clustering.sizes
    item, left = -1, int(clustering.numbers[PLACE] * sizes[label])
    while left >= 0:
        item += 1
        left -= labels[item] == label
    nearest, best = NO_LABEL, -math.inf
    for other in range(sizes.size):
        if (other != label) & (sizes[other] > 0):
            log_ratio = relabel(I, clustering.sites[item], clustering.lower + other, math.inf)
            clustering.plan[RATIOS] += 1
            if (nearest == NO_LABEL) | (log_ratio > best + TIE):
                nearest, best = other, log_ratio
    return nearest
