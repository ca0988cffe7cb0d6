"""Choosing among the labellings that a symmetric model cannot tell apart."""

from collections.abc import Iterator

import numpy as np

from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.native.buffer import Ints


def common_order(components: Components, history: Ints) -> Ints:
    """The order for `relabel` that other chains in this mode will find too, from draws by sites.

    Each item goes to its most frequent label, and components come in the order of their first
    items. So two chains differ only if they disagree on one of those few. Sizes, or sums of
    weights over the items, gather the noise of every ambiguous item, and nearly tie more often.
    """
    count, items = components.count, components.sites.size
    cells = components.labels_in(history) + count * np.arange(items)
    visits = np.bincount(cells.ravel(), minlength=items * count).reshape(items, count)
    # In sorted data, a component's first row would be the one on its border.
    ranks = np.random.default_rng(0).permutation(items)
    firsts = np.full(count, items)
    np.minimum.at(firsts, visits.argmax(axis=1), ranks)
    totals, order = visits.sum(axis=0), np.arange(count)
    for labels in _classes(components):
        order[labels[np.lexsort((-totals[labels], firsts[labels]))]] = labels
    return order


def _classes(components: Components) -> Iterator[Ints]:
    return (np.flatnonzero(components.classes == k) for k in np.unique(components.classes))
