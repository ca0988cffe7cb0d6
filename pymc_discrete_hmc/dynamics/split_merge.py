"""One Metropolis-Hastings attempt to split a cluster, to merge two, or to do both.

The way there and the way back both start from the same merged labels, and see nothing else of the
state that they leave. Each end is evaluated by a restart, so the states between leave no rounding.
The stages are separate calls, since Numba would compile a callee again in each of its callers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.allocation import begin_split, divide, score, sweep, weigh_split
from pymc_discrete_hmc.dynamics.cluster_choice import choose, weigh_choice
from pymc_discrete_hmc.dynamics.clustering import (
    DIVIDED,
    END,
    IS_ACCEPTED,
    IS_HOPEFUL,
    IS_REFUSED,
    IS_SPLIT,
    KEPT,
    LOG_PROPOSAL,
    MARGIN,
    MERGED,
    NEW,
    NO_LABEL,
    OLD,
    PLACE,
    SPARE,
    THIRD,
    Clustering,
)
from pymc_discrete_hmc.native.buffer import STATE, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, in_order, repeated

_DIVISIONS, _SWEEPS = 3, 2  # of a launch
# A move counts if it relabels this many items, and this share of those involved. Border items alone
# make up a larger share where one pair is merged and split again.
_FEWEST, _SHARE, _SHARE_OF_PAIR = 3, 0.05, 0.25


class Stages(NamedTuple):
    """The calls that look after the components' parameters, if there are any."""

    # Each of these four sets the parameters, and restarts the target at the labels that it holds.
    to_launch: Call
    to_old: Call
    to_new: Call
    draw: Call  # it adds the log density of its proposal
    weigh: Call  # it adds that of the old parameters
    fit: Call  # it suits the two parts' parameters to their items
    has_parameters: bool


def attempt(clustering: Clustering, stages: Stages, moves: Ints) -> Call:
    """The target must hold a possible state. `moves` counts the changes of the clustering."""

    def stage(function: Callable[..., None], *arguments: int) -> Call:
        return Call(function, clustering, *arguments)

    def when(flag: int, *calls: Call) -> Call:
        return repeated(clustering.plan[flag : flag + 1], *calls)

    settle = in_order(stage(divide), stages.fit)
    launch = in_order(
        settle,
        repeated(np.array([_DIVISIONS]), stage(score), settle),
        repeated(np.array([_SWEEPS]), stage(sweep, 0), settle),
    )
    way = in_order(
        stage(weigh_choice),
        stage(_put, MERGED),
        stages.to_launch,
        stage(begin_split),
        when(IS_SPLIT, launch, stage(sweep, 1), stage(weigh_split)),
    )
    there = in_order(way, stage(_put, NEW), stages.draw)
    back = in_order(way, stage(_put, OLD), stages.weigh)
    return in_order(
        *map(stage, (_read, choose, _merge)),
        there,
        stage(_turn, int(stages.has_parameters)),
        when(IS_HOPEFUL, back),
        Call(_decide, clustering, moves),
        when(IS_ACCEPTED, stage(_put, NEW), stages.to_new),
        when(IS_REFUSED, stage(_put, OLD), stages.to_old),
    )


@routine
def _read(clustering: Clustering) -> None:
    numbers = clustering.numbers
    for item in range(clustering.sites.size):
        value = clustering.buffer[STATE + clustering.sites[item]]
        clustering.rows[OLD, item] = value - clustering.lower
    numbers[MARGIN] = -math.log(clustering.rng.random()) - clustering.logp[0]
    numbers[LOG_PROPOSAL], numbers[PLACE] = 0.0, clustering.rng.random()


@routine
def _merge(clustering: Clustering) -> None:
    rows, plan = clustering.rows, clustering.plan
    for item in range(rows.shape[1]):
        label = rows[OLD, item]
        rows[MERGED, item] = rows[NEW, item] = plan[KEPT] if label == plan[SPARE] else label
    plan[END], plan[THIRD] = NEW, NO_LABEL if plan[KEPT] == plan[DIVIDED] else plan[KEPT]


@routine
def _put(clustering: Clustering, row: int) -> None:
    """The target must restart before its next move."""
    for item in range(clustering.sites.size):
        value = clustering.lower + clustering.rows[row, item]
        clustering.buffer[STATE + clustering.sites[item]] = value


@routine
def _turn(clustering: Clustering, has_parameters: int) -> None:
    """Plan the way back. Without parameters it has a probability, which only lowers the margin."""
    plan, numbers = clustering.plan, clustering.numbers
    numbers[MARGIN] += clustering.logp[0] - numbers[LOG_PROPOSAL]
    numbers[LOG_PROPOSAL] = 0.0
    plan[IS_HOPEFUL] = (-math.inf if has_parameters else 0.0) < numbers[MARGIN] < math.inf
    plan[KEPT], plan[DIVIDED] = plan[DIVIDED], plan[KEPT]
    plan[END], plan[THIRD] = OLD, NO_LABEL if plan[KEPT] == plan[DIVIDED] else plan[KEPT]


@routine
def _decide(clustering: Clustering, moves: Ints) -> None:
    rows, plan, numbers = clustering.rows, clustering.plan, clustering.numbers
    changed, involved = 0, 0
    for item in range(rows.shape[1]):
        changed += rows[OLD, item] != rows[NEW, item]
        involved += (rows[MERGED, item] == plan[KEPT]) | (rows[MERGED, item] == plan[DIVIDED])
    is_pair = plan[KEPT] == plan[DIVIDED]
    is_renaming = is_pair & (2 * changed > involved)  # the same both ways, so it may be refused
    passes = numbers[MARGIN] + numbers[LOG_PROPOSAL] > 0.0
    plan[IS_ACCEPTED] = plan[IS_HOPEFUL] & passes & (not is_renaming)
    plan[IS_REFUSED] = 1 - plan[IS_ACCEPTED]
    is_large = changed >= involved * (_SHARE_OF_PAIR if is_pair else _SHARE)
    moves[0] += plan[IS_ACCEPTED] & is_large & (changed >= _FEWEST)
