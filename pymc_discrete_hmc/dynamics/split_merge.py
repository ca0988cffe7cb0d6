"""One Metropolis-Hastings attempt to split a cluster, to merge two, or to do both.

Both directions start from the same merged labels, and see nothing else of the state that they
leave. Each end is evaluated by a restart, so no rounding from the states between is left behind.
"""

import math
from typing import NamedTuple

from pymc_discrete_hmc.dynamics.allocation import allocate
from pymc_discrete_hmc.dynamics.cluster_choice import choose, log_choice
from pymc_discrete_hmc.dynamics.clustering import MERGED, NEW, NO_LABEL, OLD, Clustering, put
from pymc_discrete_hmc.native.buffer import STATE, Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import raise_pending, words_at

# A move counts if it relabels this many items, and this share of those involved. Border items alone
# make up a larger share where one pair is merged and split again.
_FEWEST, _SHARE, _SHARE_OF_PAIR = 3, 0.05, 0.25


class Stages(NamedTuple):
    """The addresses of the calls that look after the components' parameters, if there are any."""

    # Each of these sets the parameters, and restarts the target at the labels that it holds.
    to_launch: int
    to_old: int
    to_new: int
    draw: int  # it also writes `log_proposal`
    score: int  # it only writes `log_proposal`, of the old parameters
    fit: int
    involved: Ints  # the spare label, the divided one, and any third
    log_proposal: Floats
    has_parameters: int


@routine
def split_or_merge(clustering: Clustering, stages: Stages, logp: Floats, moves: Ints) -> None:
    """`logp` is the target's, as each restart leaves it."""
    rows, place = clustering.rows, clustering.rng.random()
    for item in range(clustering.sites.size):
        rows[OLD, item] = clustering.buffer[STATE + clustering.sites[item]] - clustering.lower
    kept, spare, divided = choose(clustering, place)
    for item in range(clustering.sites.size):
        label = rows[OLD, item]
        rows[MERGED, item] = rows[NEW, item] = kept if label == spare else label

    margin = -math.log(clustering.rng.random()) - logp[0]
    margin -= log_choice(clustering, OLD, kept, spare, divided, place)
    margin -= _propose(clustering, stages, NEW, kept, spare, divided, logp)
    margin += logp[0]
    changed, involved = _changes(rows, kept, divided)
    if not abs(margin) < math.inf or (kept == divided and not 0 < 2 * changed <= involved):
        margin = -math.inf  # a pair that is split again may not swap its names
    else:
        margin += log_choice(clustering, NEW, divided, spare, kept, place)
    # Without parameters the way back has a probability, which can only lower the margin.
    if margin > (-math.inf if stages.has_parameters else 0.0):
        margin += _propose(clustering, stages, OLD, divided, spare, kept, logp)

    put(clustering, NEW if margin > 0.0 else OLD)
    run_cell(words_at(stages.to_new if margin > 0.0 else stages.to_old))
    share = _SHARE_OF_PAIR if kept == divided else _SHARE
    moves[0] += margin > 0.0 and changed >= _FEWEST and changed >= share * involved
    raise_pending()


@routine
def _propose(
    clustering: Clustering,
    stages: Stages,
    row: int,
    kept: int,
    spare: int,
    divided: int,
    logp: Floats,
) -> float:
    """The log density of proposing the row, or NaN if there is no way to it. `NEW` is drawn."""
    stages.involved[0], stages.involved[1] = spare, divided
    stages.involved[2] = NO_LABEL if kept == divided else kept
    put(clustering, MERGED)
    run_cell(words_at(stages.to_launch))
    if not abs(logp[0]) < math.inf:
        return math.nan
    log_probability = 0.0
    if divided != NO_LABEL:
        log_probability = allocate(clustering, divided, spare, row, words_at(stages.fit))
    put(clustering, row)
    run_cell(words_at(stages.draw if row == NEW else stages.score))
    return log_probability + stages.log_proposal[0]


@routine
def _changes(rows: Ints, kept: int, divided: int) -> tuple[int, int]:
    """How many items get another label, and how many are in the clusters involved."""
    changed, involved = 0, 0
    for item in range(rows.shape[1]):
        changed += rows[OLD, item] != rows[NEW, item]
        involved += (rows[MERGED, item] == kept) | (rows[MERGED, item] == divided)
    return changed, involved
