"""Quantities of a mixture that no relabelling changes."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_discrete_hmc.summaries.switching import own_values, typical_sites
from pymc_discrete_hmc.summaries.traces import evenly_spaced, value_counts
from pymc_discrete_hmc.summaries.variables import some_draws
from pymc_discrete_hmc.summaries.verdicts import Quantity, single

_DRAWS = 100
_MOST_ANCHORS = 30
_MOST_PAIRED = 16  # entries of one component's parameter
_MOST_OWN_VALUES = 2_000  # in a draw, or one component's if those are more


def flat(labels: Quantity) -> np.ndarray:
    return labels.values.reshape(*labels.values.shape[:2], -1)


def _anchors(labels: np.ndarray, count: int) -> np.ndarray:
    """For each site, the most loyal member of its cluster in the last draw."""
    few, anchors = some_draws(labels, _DRAWS), np.empty(labels.shape[2], np.intp)
    for label in np.unique(labels[-1, -1]):
        members = np.flatnonzero(labels[-1, -1] == label)
        theirs = few[:, members]
        majority = value_counts(theirs, count).argmax(axis=1)
        anchors[members] = members[(theirs == majority[:, None]).sum(axis=0).argmax()]
    return anchors


def of_partition(labels: Quantity, count: int) -> Iterator[Quantity]:
    """The sizes of the clusters, and who is with whom: a split parts sites from their anchor, and a
    merger joins two anchors."""
    values, name_of = flat(labels), labels.name_of
    shape, sites = values.shape[:2], values.shape[2]
    # Sorted, so that rounding cannot tell equal partitions apart.
    shares = np.sort(value_counts(values.reshape(-1, sites), count)).reshape(*shape, -1) / sites
    yield single((shares > 0).sum(axis=2), "The number of clusters", may_rest=True)
    yield single(shares[..., -1], "The largest cluster's share", may_rest=True)
    yield single(special.entr(shares).sum(axis=2), "The entropy of the clusters", may_rest=True)

    def together(first: np.ndarray, second: np.ndarray, theirs: np.ndarray) -> Quantity:
        return Quantity(
            theirs == values.take(second, axis=2),
            lambda k: f"Whether {name_of(first[k])} is with {name_of(second[k])}",
            may_rest=True,
        )

    anchors = _anchors(values, count)
    yield together(np.arange(sites), anchors, values)
    distinct, sizes = np.unique(anchors, return_counts=True)
    if pairs := list(itertools.combinations(distinct[np.argsort(-sizes)][:_MOST_ANCHORS], 2)):
        first, second = np.transpose(pairs)
        yield together(first, second, values[..., first])


def of_own_component(
    name: str, values: np.ndarray, labels: Quantity, axes: tuple[int, ...]
) -> Quantity:
    """The parameter of each site's component. That leaves out the empty components."""
    shape, sites = values.shape[:2], typical_sites(flat(labels))
    each = values[0, 0].size // int(np.prod([values.shape[axis + 1] for axis in axes]))
    sites = sites[evenly_spaced(len(sites), max(_MOST_OWN_VALUES // each, 1))]
    rows = values.reshape(-1, *values.shape[2:])
    own = own_values(rows, flat(labels)[..., sites].reshape(len(rows), -1), axes)
    return Quantity(
        own.reshape(*shape, -1),
        lambda k: f"{name} for the component of {labels.name_of(sites[k // each])}",
        may_rest=True,
    )


def is_share(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and values.min() >= 0 and values.max() <= 1


def _weights(sticks: np.ndarray) -> np.ndarray:
    """Of stick-breaking. One stick is the weight of one of two components."""
    ones = np.ones_like(sticks[..., :1])
    left = np.cumprod(np.concatenate([ones, 1 - sticks], axis=-1), axis=-1)
    return left * np.concatenate([sticks, ones], axis=-1)


def in_order(name: str, values: np.ndarray, count: int) -> Iterator[Quantity]:
    """Each way of sorting a variable that could belong to `count` components."""
    shape = values.shape[:2]
    axes = [axis for axis in range(2, values.ndim) if values.shape[axis] == count]
    views = [np.sort(values, axis) for axis in axes]
    for pair in itertools.combinations(axes, 2):
        square = np.moveaxis(values, pair, (-2, -1))
        views.append(np.sort(square.reshape(*square.shape[:-2], -1)))
    if values.ndim <= 3 and values[0, 0].size in (count - 1, count) and is_share(values):
        views.append(np.sort(_weights(values.reshape(*shape, -1))))
    for view in views:
        yield single(view, f"A value of {name} in sorted order", may_rest=True)


def of_pairing(name: str, parameters: list[np.ndarray], count: int) -> Quantity | None:
    """Each component's sum of ranks, sorted. It shows which values share a component."""
    ranks = []
    for values in parameters:
        if values.shape[2:].count(count) == 1:  # or the axis of components is in doubt
            entries = np.moveaxis(values, values.shape.index(count, 2), 2)
            entries = entries.reshape(*entries.shape[:3], -1)
            entries = entries[..., evenly_spaced(entries.shape[3], _MOST_PAIRED)]
            ranks.append(stats.rankdata(entries.reshape(-1, entries.shape[3]), axis=0))
    if sum(x.shape[1] for x in ranks) < 2:
        return None
    sums = np.hstack(ranks).sum(axis=1).reshape(*parameters[0].shape[:2], count)
    return single(np.sort(sums), f"The pairing of {name}", may_rest=True)
