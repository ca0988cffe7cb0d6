"""Gibbs sampling of labels of which most are empty, as in Neal's algorithm 8.

An item is offered the labels that other items have, and one of the empty ones for all of them: its
own if it is alone, and else one at random. That choice is an auxiliary variable, so the move is
exact for any density, whether or not the empty labels are alike.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.choices import below
from pymc_discrete_hmc.dynamics.moves import Move, make
from pymc_discrete_hmc.dynamics.tally import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import QUIET, STATE, Floats, Ints, discard
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending


class Offer(NamedTuple):
    """The values among which a site is drawn."""

    buffer: Ints
    values: Ints
    weights: Floats  # scratch space, of the same length
    events: Ints  # the variable's row of the tally
    logp_change: Floats


@routine
def seat(offer: Offer, first: int, rows: int, length: int, sizes: Ints, rng: Generator) -> None:
    """Each row of sites is a clustering of its own, with labels from 0."""
    labels = offer.values  # those in use come first
    for row in range(rows):
        start = first + row * length
        used = _count(offer.buffer[STATE + start : STATE + start + length], sizes, labels)
        for site in range(start, start + length):
            old = offer.buffer[STATE + site]
            sizes[old] -= 1
            if sizes[old] == 0:
                used -= 1
                _swap(labels, used, _place_of(labels, old))
            elif used < sizes.size:
                _swap(labels, used, used + below(sizes.size - used, rng))
            empty = sizes.size - used
            place = _draw(offer, site, used + min(empty, 1), max(empty, 1), rng)
            sizes[labels[place]] += 1
            used += place == used


@routine
def draw_nearby(offer: Offer, site: int, lower: int, upper: int, rng: Generator) -> None:
    """Among a run of values, in which the present one is equally likely to have any place."""
    low = offer.buffer[STATE + site] - below(offer.values.size, rng)
    count = 0
    for value in range(max(low, lower), min(low + offer.values.size, upper + 1)):
        offer.values[count] = value
        count += 1
    _draw(offer, site, count, 1, rng)


@routine
def _count(sites: Ints, sizes: Ints, labels: Ints) -> int:
    for label in range(sizes.size):
        sizes[label] = 0
    for label in sites:
        sizes[label] += 1
    used = 0
    for label in range(sizes.size):
        labels[label] = label
        if sizes[label]:
            _swap(labels, used, label)
            used += 1
    return used


@inlined
def _swap(labels: Ints, first: int, second: int) -> None:
    labels[first], labels[second] = labels[second], labels[first]


@inlined
def _place_of(labels: Ints, label: int) -> int:
    place = 0
    while labels[place] != label:
        place += 1
    return place


@routine
def _draw(offer: Offer, site: int, count: int, copies: int, rng: Generator) -> int:
    """Among the first `count` values, of which the last stands for `copies`. Returns its place."""
    I, weights = pointer_to(offer.buffer), offer.weights
    I[QUIET] = 1
    top = 0.0
    for k in range(count):
        weights[k] = _log_ratio(offer, site, offer.values[k])
        top = max(top, weights[k])
    total = 0.0
    for k in range(count):
        total += math.exp(weights[k] - top) * (copies if k == count - 1 else 1)
        weights[k] = total
    place, chance = 0, (1.0 - rng.random()) * total
    while weights[place] < chance:
        place += 1
    step = offer.values[place] - I[STATE + site]
    if step != 0:
        offer.logp_change[0] += make(I, Move(site, step, site, 0))
        offer.events[JUMPS] += 1
    return place


@inlined
def _log_ratio(offer: Offer, site: int, value: int) -> float:
    I, events = pointer_to(offer.buffer), offer.events
    if value == I[STATE + site]:
        return 0.0
    log_ratio = make(I, Move(site, value - I[STATE + site], site, 0))
    discard(I)
    events[RATIOS] += 1
    if events[RATIOS] & 63 == 0:
        raise_pending()
    if abs(log_ratio) < math.inf:
        events[POSSIBLE] += 1
        return log_ratio
    events[FAULTS] += log_ratio != -math.inf
    return -math.inf
