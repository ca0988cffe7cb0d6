"""Recognising label switching from the draws: which variables are labels, and what follows them.

Arrays have the axes `(chain, draw, ...)`. Labels have one more, for their sites.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import optimize, stats

from pymc_discrete_hmc.summaries.traces import evenly_spaced
from pymc_discrete_hmc.summaries.variables import is_integer, is_ordering, some_draws

_DRAWS = 400
_SITES = 200
_FEWEST_SITES = 4
_MOST_LABELS = 1_000
_MOST_ENTRIES = 16  # of one component's parameter, that are looked at
# Of the variance that is left if a parameter is paired with the labels of its own draw. It is near
# 1 if the two are unrelated, and near 0 if they switch together.
_FOLLOWING = 0.6
_STANDARD_ERRORS = 4
_CONTRAST = 0.3  # between pairs of sites that are often together, and pairs that seldom are


def could_be_labels(values: np.ndarray) -> bool:
    """Clusters have several members, unlike the values of a permutation or of a few counts."""
    if not is_integer(values) or values[0, 0].size < _FEWEST_SITES or is_ordering(values):
        return False
    few = some_draws(values, 10).reshape(-1, values[0, 0].size)
    in_use = np.mean([len(np.unique(row)) for row in few])
    has_members = bool(2 * in_use <= few.shape[1])
    return has_members and values.min() >= 0 and 0 < values.max() < _MOST_LABELS


def typical_sites(labels: np.ndarray) -> np.ndarray:
    """A few sites from all over, and one of each cluster with which a chain ends."""
    firsts = [np.unique(last, return_index=True)[1] for last in labels[:, -1]]
    return np.unique(np.concatenate([evenly_spaced(labels.shape[2], _SITES // 4), *firsts]))


def own_values(values: np.ndarray, labels: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """`mean[label]`, with a row for each draw. The axes of components give way to one of sites."""
    values = np.moveaxis(values, axes, range(1, len(axes) + 1))
    return values[(np.arange(len(values))[:, None], *[labels.astype(np.intp)] * len(axes))]


def _axis_choices(shape: tuple[int, ...], count: int, sites: int) -> Iterator[tuple[int, ...]]:
    """One axis, or two as in a transition matrix. The last labels may never have been drawn."""
    axes = [
        axis
        for axis, length in enumerate(shape, 1)
        if length == count or (2 < count < length <= _MOST_LABELS and length != sites)
    ]
    yield from itertools.combinations(axes, 1)
    yield from ((a, b) for a, b in itertools.combinations(axes, 2) if shape[a - 1] == shape[b - 1])


def _variance_left(values: np.ndarray, labels: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """For each site, the variance of its own parameter, over that with another draw's labels."""
    front = np.moveaxis(values, axes, range(1, len(axes) + 1))
    entries = front.reshape(*front.shape[: len(axes) + 1], -1)
    entries = entries[..., evenly_spaced(entries.shape[-1], _MOST_ENTRIES)]
    ranks = stats.rankdata(entries.reshape(-1, entries.shape[-1]), axis=0).reshape(entries.shape)
    leading = tuple(range(1, len(axes) + 1))
    own, other = (
        own_values(ranks, x, leading).var(axis=0).sum(axis=-1) + 1
        for x in (labels, np.random.default_rng(0).permutation(labels))
    )
    return own / other


def component_axes(
    values: np.ndarray, labels: np.ndarray, count: int
) -> Iterator[tuple[tuple[int, ...], float]]:
    """The axes, counted from 1, along which a variable may switch with the labels. Each choice has
    the share of the variance that it leaves: the least is the right one."""
    if not (choices := list(_axis_choices(values.shape[2:], count, labels.shape[2]))):
        return
    few, theirs = some_draws(values, _DRAWS), some_draws(labels, _DRAWS)[:, typical_sites(labels)]
    for axes in choices:
        left = _variance_left(few, theirs, axes)
        if left.min() < _FOLLOWING:
            yield axes, float(left.mean())


def _gains(labels: np.ndarray, count: int) -> np.ndarray:
    """How many more sites agree between two draws, if one of them is renamed in the best way."""
    gains = []
    for first, second in zip(labels[::2], labels[1::2], strict=False):
        overlaps = np.bincount(first * count + second, minlength=count**2).reshape(count, count)
        used = overlaps[overlaps.any(axis=1)][:, overlaps.any(axis=0)]
        gains.append(used[optimize.linear_sum_assignment(-used)].sum() - overlaps.trace())
    return np.array(gains)


def _sample_of(labels: np.ndarray) -> np.ndarray:
    return some_draws(labels, 2 * _DRAWS)[:, evenly_spaced(labels.shape[2], _SITES)].astype(np.intp)


def switches_as_a_whole(labels: np.ndarray, count: int) -> bool:
    """Whether renaming helps more than it would if each site went its own way."""
    rng, few = np.random.default_rng(0), _sample_of(labels)
    real, apart = _gains(rng.permutation(few), count), _gains(rng.permuted(few, axis=0), count)
    error = np.sqrt((real.var() + apart.var()) / len(real))
    return bool(real.mean() - apart.mean() > _STANDARD_ERRORS * error)


def has_clusters(labels: np.ndarray) -> bool:
    """Unlike the spins of a magnet, which all go together, and counts, which all go apart."""
    few = _sample_of(labels)[:, evenly_spaced(min(labels.shape[2], _SITES), _SITES // 4)]
    first, second = np.triu_indices(few.shape[1], 1)
    low, high = np.quantile((few[:, first] == few[:, second]).mean(axis=0), [0.02, 0.98])
    return bool(high - low > _CONTRAST)
