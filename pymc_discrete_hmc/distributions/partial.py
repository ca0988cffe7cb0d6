"""Orderings in which some places are unknown, such as top-k lists.

The unplaced items of a row fill its free places in a latent order. Every value of that order
agrees with the data, so no swap is wasted on a forbidden state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_discrete_hmc.distributions.ranks import to_ranks


class Completed(NamedTuple):
    """Partial data, with their gaps filled by a free variable."""

    orderings: Variable
    ranks: Variable
    log_count: float  # of the ways to complete the data


def _free(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The columns of the missing entries in the chosen rows, which have equally many."""
    return np.nonzero(np.isnan(rows[chosen]))[1].reshape(len(chosen), -1)


def _filled(known: np.ndarray, cells: list[np.ndarray], values: list[Variable]) -> Variable:
    """One write for all groups of rows, so that the log density is built only once."""
    flat = pt.constant(np.nan_to_num(known).astype(np.int64).ravel())
    return flat[np.concatenate([c.ravel() for c in cells])].set(
        pt.concatenate([v.ravel() for v in values])
    )


def with_forced_places(data: np.ndarray) -> np.ndarray:
    """A row with one unknown place has only one item left for it."""
    is_missing = np.isnan(data)
    n = data.shape[-1]
    last_item = n * (n - 1) // 2 - np.nansum(data, axis=-1, keepdims=True)
    return np.where(is_missing & (is_missing.sum(axis=-1, keepdims=True) == 1), last_item, data)


def completed(data: np.ndarray, latent: Callable[[int, int], Variable]) -> Completed:
    """`latent(rows, m)` makes uniform orderings for the rows that each lack `m` places."""
    n = data.shape[-1]
    orderings = data.reshape(-1, n)
    ranks = to_ranks(orderings)
    missing = np.isnan(orderings).sum(axis=-1)
    place_cells, item_cells, chosen_items, chosen_places = [], [], [], []
    for m in np.unique(missing[missing > 0]).tolist():
        rows = np.flatnonzero(missing == m)
        places, items = _free(orderings, rows), _free(ranks, rows)
        order = latent(len(rows), m)
        each = np.arange(len(rows))[:, None]
        place_cells.append(n * rows[:, None] + places)
        item_cells.append(n * rows[:, None] + items)
        chosen_items.append(pt.constant(items)[each, order])
        chosen_places.append(pt.constant(places)[each, pt.argsort(order, axis=-1)])
    return Completed(
        _filled(orderings, place_cells, chosen_items).reshape(data.shape),
        _filled(ranks, item_cells, chosen_places).reshape(data.shape),
        float(special.gammaln(missing + 1).sum()),
    )
