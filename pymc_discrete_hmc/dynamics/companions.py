"""Cluster labels that follow their old companions, at less than one ratio for each item.

Warm-up has kept a few clusterings. An item picks one, picks another member of its group there, and
is offered that member's present label. So it is seldom offered a cluster that would not suit it.
The offer does not depend on the item's own label, so Hastings's test is exact for any density.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.moves import Move, make
from pymc_discrete_hmc.dynamics.tally import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import QUIET, STATE, Floats, Ints, discard
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import at, pointer_to, raise_pending

CLUSTERINGS = 8


class Companions(NamedTuple):
    """The old clusterings of one row of items. Their groups are numbered through."""

    groups: Ints  # by item and clustering
    members: Ints  # of one group after another
    spans: Ints  # each group's first place in `members`, and the number of its members less one
    shares: Floats  # for each group, 1 over that number, or 0 for a lone item
    # The cumulative law of the label that is offered in place of a companion's, to open a cluster.
    openings: Floats


class Followers(NamedTuple):
    buffer: Ints
    first: int  # the row's first site
    counts: Ints  # by label and group, the members that have it
    is_counting: Ints  # one number. While it is 0, so are all the counts
    events: Ints  # the variable's row of the tally
    logp_change: Floats


@routine
def follow(x: Followers, old: Companions, sweeps: int, rng: Generator) -> None:
    items, I = old.groups.shape[0], pointer_to(x.buffer)
    for k in range(x.counts.size * x.is_counting[0]):  # Ctrl-C has cut the last call short
        pointer_to(x.counts)[k] = 0
    I[QUIET] = x.is_counting[0] = 1
    _count_all(x, old, 1)
    for _ in range(sweeps):
        for item in range(items):
            label = _offered(x, old, item, rng)
            if label != I[STATE + x.first + item]:
                _test(x, old, item, label, rng)
                if at(x.events, RATIOS) & 63 == 0:
                    raise_pending()
    _count_all(x, old, -1)
    x.is_counting[0] = 0


@routine
def _count_all(x: Followers, old: Companions, change: int) -> None:
    for item in range(old.groups.shape[0]):
        _count(x, old, item, at(x.buffer, STATE + x.first + item), change)


@inlined
def _count(x: Followers, old: Companions, item: int, label: int, change: int) -> None:
    counts = pointer_to(x.counts)
    for k in range(CLUSTERINGS):
        counts[label * old.shares.size + at(old.groups, item * CLUSTERINGS + k)] += change


@inlined
def _offered(x: Followers, old: Companions, item: int, rng: Generator) -> int:
    """One turn in `CLUSTERINGS + 1` goes to the openings, as does each in which it was alone."""
    chance = rng.random() * (CLUSTERINGS + 1)
    turn = int(chance)
    if turn < CLUSTERINGS:
        group = at(old.groups, item * CLUSTERINGS + turn)
        first, others = at(old.spans, 2 * group), at(old.spans, 2 * group + 1)
        if others:
            companion = at(old.members, first + int((chance - turn) * others))
            if companion == item:
                companion = at(old.members, first + others)
            return at(x.buffer, STATE + x.first + companion)
    return _first_above(old.openings, rng.random())


@inlined
def _first_above(cumulative: Floats, chance: float) -> int:
    """By bisection, since there may be as many labels as items."""
    low, high = 0, cumulative.size - 1
    while low < high:
        middle = (low + high) // 2
        if at(cumulative, middle) > chance:
            high = middle
        else:
            low = middle + 1
    return low


@inlined
def _chance_of(x: Followers, old: Companions, item: int, label: int, own: int) -> float:
    """Of the label's offer, up to a factor. `own` is 1 if the item itself is counted under it."""
    by_companions, opening_turns = 0.0, 1
    for k in range(CLUSTERINGS):
        group = at(old.groups, item * CLUSTERINGS + k)
        share = at(old.shares, group)
        by_companions += share * (at(x.counts, label * old.shares.size + group) - own)
        opening_turns += share == 0
    opening = at(old.openings, label) - (at(old.openings, label - 1) if label else 0.0)
    return by_companions + opening_turns * opening


@inlined
def _test(x: Followers, old: Companions, item: int, label: int, rng: Generator) -> None:
    I, events, site = pointer_to(x.buffer), pointer_to(x.events), x.first + item
    present = I[STATE + site]
    log_ratio = make(I, Move(site, label - present, site, 0))
    events[RATIOS] += 1
    if not abs(log_ratio) < math.inf:
        events[FAULTS] += log_ratio != -math.inf
        discard(I)
        return
    events[POSSIBLE] += 1
    back, forth = _chance_of(x, old, item, present, 1), _chance_of(x, old, item, label, 0)
    if rng.random() * forth < back * math.exp(log_ratio):
        events[JUMPS] += 1
        x.logp_change[0] += log_ratio
        _count(x, old, item, present, -1)
        _count(x, old, item, label, 1)
    else:
        discard(I)
