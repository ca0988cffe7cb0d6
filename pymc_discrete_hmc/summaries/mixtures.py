"""Mixtures: what the draws of the labels say about the clusters.

In each function, `idata` is the result of `pm.sample` and `var_name` names the labels.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.summaries.alignment import component_positions, model_in_context
from pymc_discrete_hmc.summaries.chains import (
    contrast,
    named,
    odd_chains,
    poorer_chains,
    stored_logp,
)
from pymc_discrete_hmc.summaries.diagnostics import series_row
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    blocks,
    frequencies,
    labels_of,
    one_draw,
    posterior_of,
    site_index,
    text_of,
    unused_dim,
    value_counts,
)

MAX_PAIRED_SITES = 10_000
_MAX_CELLS = 250_000_000


def compact_labels(matrix: np.ndarray) -> np.ndarray:
    """The same partitions, with each row's labels numbered from 0 without gaps."""
    compact = np.empty(matrix.shape, np.int32)
    for row, labels in zip(compact, matrix, strict=True):
        row[:] = np.unique(labels, return_inverse=True)[1]
    return compact


def _components(idata: Any, labels: xr.DataArray, dim: str | None) -> pd.Index:
    posterior = posterior_of(idata)
    count = int(labels.max()) + 1
    if dim is None:
        return pd.RangeIndex(count, name=unused_dim("component", labels))
    if dim in labels.dims or posterior.sizes.get(dim, 0) < count:
        raise ValueError(
            f"`component_dim` must be a dimension with room for the {count} labels of "
            f"{labels.name!r}; got {dim!r}. The posterior has {dict(posterior.sizes)}."
        )
    places = component_positions(posterior, dim, model_in_context(labels.name))
    return pd.Index(posterior[dim].values[np.argsort(places)], name=dim)


def membership_probabilities(
    idata: Any, var_name: str, *, component_dim: str | None = None
) -> xr.DataArray:
    """The probability of each label at each site. If labels can switch, `relabel` the trace first.

    The result has the variable's dimensions and one for the labels. That is `component_dim`, a
    dimension of the posterior with its coordinates. By default it is `component`, from 0 to the
    largest label drawn.
    """
    labels = labels_of(idata, var_name)
    like = one_draw(labels)
    components = _components(idata, labels, component_dim)
    if like.size * len(components) > _MAX_CELLS:
        raise LimitError(
            f"{var_name!r} has {like.size:,} sites and {len(components):,} labels, and a table "
            f"holds at most {_MAX_CELLS:,} cells. Select some sites first, with "
            "`idata.posterior.isel`."
        )
    matrix = as_matrix(labels)
    dim = components.name
    shares = value_counts(matrix.T, len(components)).reshape(*like.shape, -1) / len(matrix)
    coords = {**like.coords, dim: components.to_numpy()}
    return xr.DataArray(shares, coords, (*like.dims, dim), "probability")


def coclustering(idata: Any, var_name: str) -> xr.DataArray:
    """For each pair of sites, the probability that they have the same label.

    Label switching does not affect it. Time and memory are quadratic in the number of sites, which
    may be at most 10,000. The second dimension is named after the first, with ``_other`` added.
    """
    labels = labels_of(idata, var_name)
    if (n := one_draw(labels).size) > MAX_PAIRED_SITES:
        raise LimitError(
            f"Co-clustering is quadratic in the number of sites. {var_name!r} has {n:,}, and the "
            f"limit is {MAX_PAIRED_SITES:,}. Select some with `idata.posterior.isel`, or use "
            "`point_partition`, which is linear."
        )
    matrix = compact_labels(as_matrix(labels))
    together = np.zeros((n, n))
    for rows in blocks(len(matrix), n):
        for label in range(matrix[rows].max() + 1):
            members = (matrix[rows] == label).astype(np.float32)  # exact, for so few rows
            together += members.T @ members
    together /= len(matrix)
    index = site_index(labels)
    dim = str(index.name or "site")
    names = index.map(text_of).to_numpy(str) if index.nlevels > 1 else index.to_numpy()
    return xr.DataArray(together, [(dim, names), (f"{dim}_other", names)], name="probability")


def cluster_count_probabilities(idata: Any, var_name: str) -> xr.DataArray:
    """The posterior law of the number of occupied clusters, over the dimension `clusters`."""
    matrix = compact_labels(as_matrix(labels_of(idata, var_name)))
    return frequencies(matrix.max(axis=1) + 1, "clusters")


def _pairs(sizes: np.ndarray) -> np.ndarray:
    return (sizes * (sizes - 1) // 2).sum(axis=-1)


def _disagreement(matrix: np.ndarray, pairs: np.ndarray, reference: int) -> np.ndarray:
    """How many pairs of sites are together in only one of each draw and the reference draw."""
    count = matrix.max() + 1
    shared = np.zeros(len(matrix), np.int64)
    for label in np.unique(matrix[reference]):
        shared += _pairs(value_counts(matrix[:, matrix[reference] == label], count))
    return pairs + pairs[reference] - 2 * shared


def _row(series: np.ndarray, chains: np.ndarray, logp: np.ndarray | None) -> dict[str, Any]:
    """A chain in the right mode often keeps one value, so resting is no sign of the culprit."""
    row = {"mean": series.mean(), "sd": series.std(), **series_row(series, chains)}
    if row["status"] in ("ok", "constant"):
        return row
    is_still = np.ptp(series, axis=1) == 0
    if logp is not None and (is_poorer := poorer_chains(logp)).any():
        row["status"] = "stuck" if is_still[is_poorer].all() else "unmixed"
        row["note"] = f"the log density is lower in {named(chains[is_poorer])}"
    elif row["status"] == "stuck":
        means = series.mean(axis=1)
        is_odd = odd_chains(means if np.ptp(means) else is_still.astype(float))
        row["status"] = "stuck" if is_still.all() else "unmixed"
        row["note"] = contrast(is_odd, chains)
    return row


def mixture_diagnostics(idata: Any, var_name: str) -> pd.DataFrame:
    """R-hat and effective sample size of quantities that label switching leaves alone.

    The rows are the number of occupied `clusters`, the `largest_share` of sites in one cluster, the
    `entropy` of the shares, and `disagreement`: the share of pairs of sites on which a draw differs
    from the last draw. That one finds chains whose clusters have the same sizes but other members.
    The columns are `mean`, `sd`, and the diagnostics of `discrete_summary`. If chains disagree,
    `note` names those with a lower log density, or else the two groups. `status` is ``"stuck"``
    only if the quantity never changes in the chains named.
    """
    labels = labels_of(idata, var_name)
    matrix = compact_labels(as_matrix(labels))
    # Sorted, so that rounding cannot tell equal partitions apart.
    sizes = np.sort(value_counts(matrix, matrix.max() + 1), axis=1)
    n = matrix.shape[1]
    quantities = {
        "clusters": matrix.max(axis=1) + 1,
        "largest_share": sizes[:, -1] / n,
        "entropy": special.entr(sizes / n).sum(axis=1),
        "disagreement": _disagreement(matrix, _pairs(sizes), -1) / max(n * (n - 1) // 2, 1),
    }
    chains = labels["chain"].values
    logp = stored_logp(idata, chains)
    rows = [_row(x.reshape(labels.shape[:2]), chains, logp) for x in quantities.values()]
    return pd.DataFrame(rows, pd.Index(list(quantities)))
