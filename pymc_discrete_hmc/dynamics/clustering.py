"""A clustering while it is being split or merged: what the stages of one attempt share."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import MOVE_SITES, MOVE_VALUES, Floats, Ints, delta, discard
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import Pointer

NO_LABEL = -1
TIE = 1e-6  # log ratios this close count as equal, so that no choice hangs on rounding

# The rows: three sets of labels, and a list of the divided cluster's items.
OLD, MERGED, NEW, MEMBERS = range(4)
ROWS = 4

# The plan. The items of `SPARE` join `KEPT`, and then some of `DIVIDED` become `SPARE`. Either
# half may be left out. `THIRD` is `KEPT` unless that is also divided, so the first three entries
# list each label involved once.
SPARE, DIVIDED, THIRD, KEPT = range(4)
END = 4  # the row to which the present way leads: `NEW`, or `OLD` on the way back
SIZE = 5  # of the divided cluster
RATIOS = 6  # spent so far
IS_SPLIT, IS_FORCED, IS_HOPEFUL, IS_ACCEPTED, IS_REFUSED = range(7, 12)
PLAN_SIZE = 12

# The numbers. An attempt is accepted if its margin ends above zero.
MARGIN = 0
LOG_PROPOSAL = 1  # of the present way. It is NaN if that way is barred
LOG_SWEEP = 2  # the log probability of the last sweep
PLACE = 3  # uniform. It picks the item that stands for each cluster, in both ways
NUMBERS = 4


class Clustering(NamedTuple):
    """An item is a place in `sites`. Labels count from 0, which stands for the value `lower`."""

    buffer: Ints
    logp: Floats  # the target's, as its last restart has left it
    sites: Ints
    lower: int
    rows: Ints
    sizes: Ints  # for each label
    scores: Floats  # for each member
    plan: Ints
    numbers: Floats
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
