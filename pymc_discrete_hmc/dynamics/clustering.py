"""A clustering while it is being split or merged."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import (
    MOVE_SITES,
    MOVE_VALUES,
    STATE,
    Floats,
    Ints,
    delta,
    discard,
)
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to

NO_LABEL = -1
OLD, MERGED, NEW, MEMBERS = range(4)  # the rows: three sets of labels, and a list of items
ROWS = 4
TIE = 1e-6  # log ratios this close count as equal, so that no choice hangs on rounding


class Clustering(NamedTuple):
    """An item is a place in `sites`. Labels count from 0, which stands for the value `lower`."""

    buffer: Ints
    sites: Ints
    lower: int
    rows: Ints
    sizes: Ints  # for each label
    scores: Floats  # for each item
    ratios: Ints  # one number: those spent
    rng: Generator


@routine
def relabel(I: Pointer, site: int, value: int, least: float) -> float:
    """Keep the move if its log ratio is above `least`. Returns that, or minus infinity."""
    I[MOVE_SITES], I[MOVE_VALUES] = site, value
    log_ratio = delta(I, 1)
    if not log_ratio < math.inf:
        log_ratio = -math.inf
    if not log_ratio > least:
        discard(I)
    return log_ratio


@routine
def put(clustering: Clustering, row: int) -> None:
    """Write a row of labels. The target must restart before its next move."""
    I, labels = pointer_to(clustering.buffer), clustering.rows[row]
    for item in range(labels.size):
        I[STATE + clustering.sites[item]] = clustering.lower + labels[item]


@routine
def count_sizes(labels: Ints, sizes: Ints) -> int:
    """Returns the number of labels in use."""
    used = 0
    for label in range(sizes.size):
        sizes[label] = 0
    for item in range(labels.size):
        used += sizes[labels[item]] == 0
        sizes[labels[item]] += 1
    return used
