"""Distances between orderings, with the constant and the exact draws of each one's Mallows law.

Here the law is `exp(-theta * d) / Z(theta)` around the identity. A draw takes a `theta` for each
row, and builds all rows together, one item at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_discrete_hmc.distributions.cycles import cycle_starts
from pymc_discrete_hmc.distributions.orderings import read_along
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.ratios.graph.facts import Facts

# Counts of orderings start from this unit, so that a double can hold up to 250! of them.
_UNIT = 1e-290
_MAX_PAIRS = 500_000_000


class Distance(NamedTuple):
    """Between two orderings, with what a Mallows law needs of it."""

    # Of an ordering, its ranks, the centre's ranks and n.
    between: Callable[[Variable, Variable, Variable, int], Variable]
    log_constant: Callable[[Variable, int], Variable]
    draw: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]
    most_items: int


def _choose(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


def _log_sum(theta: Variable, distances: np.ndarray, log_counts: np.ndarray) -> Variable:
    terms = log_counts - theta[..., None] * distances.astype(float)
    # Shifted by hand, since counts overflow in graphs that PyTensor does not stabilise.
    largest = terms.max(axis=-1, keepdims=True)
    return largest[..., 0] + pt.log(pt.exp(terms - largest).sum(axis=-1))


def _footrule(ordering: Variable, ranks: Variable, central: Variable, n: int) -> Variable:
    return pt.abs(ranks - central).sum(axis=-1)


@functools.cache
def _footrule_log_counts(n: int) -> np.ndarray:
    """How many orderings lie at distance 0, 2, 4 and so on.

    Go through the places in turn, with `h` of those passed still waiting for a later item. There is
    1 way to raise `h`, there are `2h + 1` to keep it and `h**2` to lower it. The distance is twice
    the sum of the heights.
    """
    longest = n * n // 4 + 1
    counts = np.zeros((1, longest))
    counts[0, 0] = _UNIT
    for place in range(1, n + 1):
        before = counts
        counts = np.zeros((min(place, n - place) + 1, longest))
        for h in range(len(counts)):
            for old, ways in ((h - 1, 1), (h, 2 * h + 1), (h + 1, (h + 1) ** 2)):
                if 0 <= old < len(before):
                    counts[h, h:] += ways * before[old, : longest - h]
    return np.log(counts[0]) - math.log(_UNIT)


def _footrule_constant(theta: Variable, n: int) -> Variable:
    log_counts = _footrule_log_counts(n)
    return _log_sum(theta, 2 * np.arange(len(log_counts)), log_counts)


def _footrule_steps(theta: float, n: int) -> np.ndarray:
    """`[place, h, way]`: the log weight of all that follows from each of five ways to go on.

    The ways: the place takes its own item; it takes a waiting item; its item takes a waiting
    place; both of those; neither.
    """
    h = np.arange(n // 2 + 1)
    log_h = np.log(h, where=h > 0, out=np.full(h.size, -np.inf))
    steps = np.empty((n, h.size, 5))
    rest = np.where(h == 0, 0.0, -np.inf)
    for place in reversed(range(n)):
        padded = np.pad(rest - 2 * theta * h, 1, constant_values=-np.inf)
        lower, level, higher = padded[:-2], padded[1:-1], padded[2:]
        steps[place] = np.transpose(
            [level, level + log_h, level + log_h, lower + 2 * log_h, higher]
        )
        rest = np.logaddexp.reduce(steps[place], axis=-1)
    return steps


def _take_one(waiting: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Remove a waiting entry, chosen uniformly, from each of the rows."""
    chosen = np.argmax(waiting[rows] + rng.random((len(rows), waiting.shape[1])), axis=-1)
    waiting[rows, chosen] = False
    return chosen


def _draw_footrule_alike(theta: float, count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    steps = _footrule_steps(theta, n)
    draws = np.tile(np.arange(n), (count, 1))
    places, items = np.zeros((2, count, n), bool)
    for place in range(n):
        way = _choose(steps[place, places.sum(axis=-1)], rng)
        takers, givers = (np.flatnonzero((way == one) | (way == 3)) for one in (1, 2))
        draws[takers, place] = _take_one(items, takers, rng)
        draws[givers, _take_one(places, givers, rng)] = place
        places[:, place], items[:, place] = (way == 2) | (way == 4), (way == 1) | (way == 4)
    return draws


def _draw_footrule(theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    draws = np.empty((len(theta), n), np.int64)
    for value in np.unique(theta):
        rows = np.flatnonzero(theta == value)
        draws[rows] = _draw_footrule_alike(value, len(rows), n, rng)
    return draws


def _kendall(ordering: Variable, ranks: Variable, central: Variable, n: int) -> Variable:
    pairs = n * math.prod(length or 1 for length in Facts({}).partial_shape(ranks))
    if pairs > _MAX_PAIRS:
        raise LimitError(
            f"The Kendall distance compares all pairs of items in every ordering, here {pairs:,}, "
            f"and the limit is {_MAX_PAIRS:,}. Use another distance, or fewer orderings."
        )
    is_before = ranks[..., :, None] < ranks[..., None, :]
    return (is_before & (central[..., :, None] > central[..., None, :])).sum(axis=(-2, -1))


def _kendall_constant(theta: Variable, n: int) -> Variable:
    # The geometric sums are left open, since their closed form is 0 / 0 at theta = 0.
    weights = pt.exp(-theta[..., None] * np.arange(n, dtype=float))
    return pt.log(pt.cumsum(weights, axis=-1)).sum(axis=-1)


def _draw_kendall(theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each item in turn overtakes some of those before it, and each of these is one inversion."""
    draws = np.zeros((len(theta), n), np.int64)
    for item in range(1, n):
        draws[:, item] = item - _choose(-theta[:, None] * np.arange(item + 1), rng)
        draws[:, :item] += draws[:, :item] >= draws[:, item, None]
    return draws


def _cayley(ordering: Variable, ranks: Variable, central: Variable, n: int) -> Variable:
    """The fewest swaps are `n` less the number of cycles."""
    return (~cycle_starts(read_along(central, ordering), n)).sum(axis=-1)


def _cayley_constant(theta: Variable, n: int) -> Variable:
    return pt.log1p(pt.exp(-theta[..., None]) * np.arange(n, dtype=float)).sum(axis=-1)


def _draw_cayley(theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each item in turn starts a cycle, or joins one by a swap with an earlier item."""
    draws = np.tile(np.arange(n), (len(theta), 1))
    for item in range(1, n):
        rows = np.flatnonzero(rng.random(len(theta)) < special.expit(math.log(item) - theta))
        others = rng.integers(item, size=len(rows))
        draws[rows, item] = draws[rows, others]
        draws[rows, others] = item
    return draws


def _hamming(ordering: Variable, ranks: Variable, central: Variable, n: int) -> Variable:
    return pt.neq(ranks, central).sum(axis=-1)


def _hamming_log_counts(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The possible distances, and for each the ways to choose that many items and derange them."""
    k = np.arange(n + 1)
    deranged_share = np.cumsum((-1.0) ** k * np.exp(-special.gammaln(k + 1)))
    distances = k[k != 1]
    log_ways = special.gammaln(n + 1) - special.gammaln(n - distances + 1)
    return distances, log_ways + np.log(deranged_share[distances])


def _hamming_constant(theta: Variable, n: int) -> Variable:
    return _log_sum(theta, *_hamming_log_counts(n))


def _draw_hamming(theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the distance, shuffle that many items until none stays, then choose which they are."""
    distances, log_counts = _hamming_log_counts(n)
    places = np.arange(n)
    is_moved = places < distances[_choose(log_counts - theta[:, None] * distances, rng), None]
    shuffled = np.empty(is_moved.shape, np.int64)
    rows = np.arange(len(theta))
    while rows.size:  # at least a third of the shuffles succeed
        keys = np.where(is_moved[rows], rng.random((rows.size, n)), places + 1)
        shuffled[rows] = np.argsort(keys, axis=-1)
        rows = rows[np.any(is_moved[rows] & (shuffled[rows] == places), axis=-1)]
    names = np.argsort(rng.random(shuffled.shape), axis=-1)
    draws = np.empty_like(shuffled)
    np.put_along_axis(draws, names, np.take_along_axis(names, shuffled, -1), -1)
    return draws


DISTANCES = {
    "footrule": Distance(_footrule, _footrule_constant, _draw_footrule, most_items=250),
    "kendall": Distance(_kendall, _kendall_constant, _draw_kendall, most_items=2_000),
    "cayley": Distance(_cayley, _cayley_constant, _draw_cayley, most_items=2_000),
    "hamming": Distance(_hamming, _hamming_constant, _draw_hamming, most_items=100_000),
}
