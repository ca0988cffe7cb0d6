"""The one partition that best stands for a posterior.

Both losses are `sum f(a) + sum f(b) - 2 sum f(c)`, where `a` and `b` are the cluster sizes of the
estimate and of a draw, and `c` the sizes of their overlaps. So no matrix of pairs is needed.
"""

import itertools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import special

from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.summaries.mixtures import compact_labels
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    evenly_spaced,
    labels_of,
    over_sites,
    value_counts,
)

_LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "vi": lambda size: special.xlogy(size, size),
    "binder": np.square,
}
_MAX_DRAWS = 2_000
_MAX_CLUSTERS = 200
_CANDIDATES = 50  # draws that are scored as starts
_STARTS = 3
_MIN_GAIN = 1e-9


class _Estimate:
    """A partition, with its overlaps with every draw. The last cluster is always empty."""

    def __init__(self, draws: np.ndarray, labels: np.ndarray, costs: np.ndarray) -> None:
        self.draws = draws
        self.costs = costs
        self.steps = np.diff(costs)
        self.width = int(draws.max()) + 1
        self._count(labels)

    def _count(self, labels: np.ndarray) -> None:
        self.labels = np.unique(labels, return_inverse=True)[1]
        self.sizes = np.append(np.bincount(self.labels), 0)
        parts = [self.draws[:, self.labels == k] for k in range(len(self.sizes))]
        # A row for each cluster of each draw, and a column for each of the estimate.
        self.overlaps = np.column_stack([value_counts(part, self.width).ravel() for part in parts])

    def _cost(self, sizes: np.ndarray, overlaps: np.ndarray) -> float:
        return self.costs[sizes].sum() - 2 * self.costs[overlaps].sum() / len(self.draws)

    def loss(self) -> float:
        """The expected loss, but for a constant and a factor."""
        return self._cost(self.sizes, self.overlaps)

    def move_sites(self) -> bool:
        """Give each site in turn its best cluster. Returns whether any moved."""
        has_moved = False
        firsts = self.width * np.arange(len(self.draws))
        for site in range(len(self.labels)):
            rows = firsts + self.draws[:, site]
            old = self.labels[site]
            self.sizes[old] -= 1
            self.overlaps[rows, old] -= 1
            added = self.steps[self.sizes] - 2 * self.steps[self.overlaps[rows]].mean(axis=0)
            new = (
                added.argmin()
                if added.min() < added[old] - _MIN_GAIN * (1 + abs(added[old]))
                else old
            )
            self.labels[site] = new
            has_moved = has_moved or new != old
            self.sizes[new] += 1
            self.overlaps[rows, new] += 1
            if self.sizes[-1] and len(self.sizes) <= _MAX_CLUSTERS:
                self.sizes = np.append(self.sizes, 0)
                self.overlaps = np.pad(self.overlaps, ((0, 0), (0, 1)))
        return has_moved

    def merge_two(self) -> bool:
        """Join the best pair of clusters, which moves of single sites may not reach."""
        columns = np.ascontiguousarray(self.overlaps.T)
        own = [self._cost(size, column) for size, column in zip(self.sizes, columns, strict=True)]
        gains = {
            (a, b): own[a]
            + own[b]
            - self._cost(self.sizes[a] + self.sizes[b], columns[a] + columns[b])
            for a, b in itertools.combinations(np.flatnonzero(self.sizes), 2)
        }
        if not gains or max(gains.values()) <= _MIN_GAIN * self.costs[-1]:
            return False
        a, b = max(gains, key=gains.__getitem__)
        self._count(np.where(self.labels == b, a, self.labels))
        return True

    def improve(self) -> tuple[float, np.ndarray]:
        while self.move_sites() or self.merge_two():
            pass
        return self.loss(), self.labels


def _by_size(labels: np.ndarray) -> np.ndarray:
    _, firsts, inverse, sizes = np.unique(labels, True, True, True)
    return np.argsort(np.lexsort((firsts, -sizes)))[inverse]


def point_partition(
    idata: Any, var_name: str, *, loss: Literal["vi", "binder"] = "vi"
) -> xr.DataArray:
    """A cluster for each site, chosen to make the posterior expected loss small.

    The search starts from the best of some draws, and moves sites and joins clusters until nothing
    improves. It uses at most 2,000 evenly spaced draws, and its time is linear in the number of
    sites. Clusters are numbered from 0 by falling size, so the numbers are not the trace's labels.

    Parameters
    ----------
    idata, var_name
        The result of `pm.sample`, and the name of the labels. Label switching does no harm. A draw
        may have at most 200 occupied clusters.
    loss
        ``"vi"`` is the variation of information. ``"binder"`` counts the pairs of sites that are
        wrongly together or apart, and tends to give uncertain sites small clusters of their own.
    """
    if loss not in _LOSSES:
        raise ValueError(f"`loss` must be one of {list(_LOSSES)}; got {loss!r}.")
    labels = labels_of(idata, var_name)
    matrix = as_matrix(labels)
    draws = np.asfortranarray(compact_labels(matrix[evenly_spaced(len(matrix), _MAX_DRAWS)]))
    if draws.max() >= _MAX_CLUSTERS:
        raise LimitError(
            f"A draw of {var_name!r} has {draws.max() + 1:,} clusters, and the limit of "
            f"`point_partition` is {_MAX_CLUSTERS}. Use `coclustering`."
        )
    costs = _LOSSES[loss](np.arange(draws.shape[1] + 1, dtype=float))
    candidates = np.unique(draws[evenly_spaced(len(draws), _CANDIDATES)], axis=0)
    starts = sorted(candidates, key=lambda start: _Estimate(draws, start, costs).loss())[:_STARTS]
    results = [_Estimate(draws, x, costs).improve() for x in (*starts, np.zeros_like(draws[0]))]
    return over_sites(labels, _by_size(min(results, key=lambda result: result[0])[1]), "cluster")
