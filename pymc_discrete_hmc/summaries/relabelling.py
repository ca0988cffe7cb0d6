"""Undoing label switching."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, sparse

from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    blocks,
    draws_of,
    group_of,
    labels_of,
    posterior_of,
    value_counts,
)

_MOST_ROUNDS = 100


def _overlaps(labels: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`[draw, a, b]`: how much of the reference's cluster `b` the draw puts in cluster `a`."""
    (draws, sites), count = labels.shape, reference.shape[1]
    rows = (labels + count * np.arange(draws)[:, None]).ravel()
    cells = (rows, np.tile(np.arange(sites), draws))
    members = sparse.coo_array((np.ones(rows.size), cells), (draws * count, sites))
    return (members @ reference).reshape(draws, count, count)


def _new_names(labels: np.ndarray, count: int) -> np.ndarray:
    """`[draw, old label]`: the new label.

    Match each draw to the membership probabilities, and then recompute those. Both steps lower the
    squared distance between the two, so the rounds come to an end.
    """
    occupied = (value_counts(labels, count) > 0).sum(axis=1)
    typical = np.flatnonzero(occupied == np.bincount(occupied).argmax())[-1]
    reference = value_counts(labels[typical, :, None], count).astype(float)
    names = np.tile(np.arange(count), (len(labels), 1))
    for _ in range(_MOST_ROUNDS):
        before, totals = names.copy(), np.zeros_like(reference)
        for rows in blocks(len(labels), 4 * labels.shape[1] + count**2):
            part = labels[rows].astype(np.int64)
            # Of equally good matches, the one that renames least wins.
            gains = _overlaps(part, reference) + 1e-9 * np.eye(count)
            names[rows] = [optimize.linear_sum_assignment(-gain)[1] for gain in gains]
            totals += value_counts(np.take_along_axis(names[rows], part, 1).T, count)
        is_settled = np.array_equal(names, before) and np.allclose(totals / len(labels), reference)
        reference = totals / len(labels)
        if is_settled:
            break
    return names


def _component_count(posterior: xr.Dataset, labels: xr.DataArray, dims: list[str]) -> int:
    choices = {dim: size for dim, size in posterior.sizes.items() if dim not in labels.dims}
    if not dims or not set(dims) <= set(choices):
        raise ValueError(
            f"`component_dims` must name the dimensions that run over the components; got {dims}. "
            f"Besides those of {labels.name!r}, the posterior has these, with their lengths: "
            f"{choices}."
        )
    lengths, largest = {dim: choices[dim] for dim in dims}, int(labels.max())
    if len(set(lengths.values())) > 1 or largest >= lengths[dims[0]]:
        raise ValueError(
            f"The `component_dims` need one length, above the largest label of {labels.name!r}, "
            f"which is {largest}; got {lengths}."
        )
    return lengths[dims[0]]


def _warn_of_forgotten(posterior: xr.Dataset, labels: xr.DataArray, dims: list[str]) -> None:
    """A parameter without `dims` would keep its old order, and no longer fit the labels."""
    count = posterior.sizes[dims[0]]
    for name, draws in posterior.data_vars.items():
        unnamed = [dim for dim in draws.dims if str(dim).startswith(f"{name}_dim_")]
        likely = [dim for dim in unnamed if draws.sizes[dim] == count]
        if likely and name != labels.name and set(dims).isdisjoint(draws.dims):
            warnings.warn(
                f"{name!r} has an axis with the length of the components, but is not reordered. If "
                f"it runs over them, add {likely[0]!r} to `component_dims`. If not, give {name!r} "
                "`dims` of its own.",
                stacklevel=3,
            )


def _reordered(draws: xr.DataArray, sources: np.ndarray, dims: list[str]) -> xr.DataArray:
    values = draws.values
    for axis in (k for k, dim in enumerate(draws.dims) if dim in dims):
        others = tuple(k for k in range(2, draws.ndim) if k != axis)
        values = np.take_along_axis(values, np.expand_dims(sources, others), axis)
    return draws.copy(data=values)


def _with_groups(idata: Any, groups: dict[str, xr.Dataset]) -> Any:
    """A trace of the same kind, which shares the data of all other groups."""
    if isinstance(idata, xr.DataTree) and "posterior" in idata.children:
        tree = idata.copy()
        for name, group in groups.items():
            tree[name] = xr.DataTree(group)
        return tree
    if isinstance(idata, xr.Dataset | xr.DataTree):
        return groups["posterior"]
    kept = {name: idata[name] for name in idata.groups()}
    return type(idata)(attrs=idata.attrs, warn_on_custom_groups=False, **kept | groups)


def relabel(idata: Any, var_name: str, *, component_dims: str | Sequence[str]) -> Any:
    """A new trace in which each component means the same thing in every draw and chain.

    Each draw's labels are renamed to agree as closely as they can with the other draws'. The
    components' parameters are reordered to match, so every site keeps its parameters. This suits
    models whose prior treats all components alike. Other variables whose values are labels, and
    the draws of warm-up, are left as they are.

    Parameters
    ----------
    idata
        The result of `pm.sample`. It is not changed.
    var_name
        The name of the labels.
    component_dims
        The dimension that runs over the components, or several, as for a transition matrix. Every
        posterior variable is reordered along these. A parameter without `dims` has names like
        ``"mean_dim_0"``; list one for each parameter.
    """
    labels, posterior = labels_of(idata, var_name), posterior_of(idata)
    dims = list(
        dict.fromkeys([component_dims] if isinstance(component_dims, str) else component_dims)
    )
    matrix = as_matrix(labels)
    names = _new_names(matrix, _component_count(posterior, labels, dims))
    _warn_of_forgotten(posterior, labels, dims)
    renamed = np.take_along_axis(names.astype(labels.dtype), matrix.astype(np.intp), 1)
    sources = np.argsort(names, axis=1).reshape(*labels.shape[:2], -1)
    changed = {var_name: labels.copy(data=renamed.reshape(labels.shape))}
    for name, draws in posterior.data_vars.items():
        if set(dims) & set(draws.dims) and "draw" in draws.dims:
            changed[str(name)] = _reordered(draws_of(idata, str(name)), sources, dims)
    groups = {"posterior": posterior.assign(changed)}
    if (statistics := group_of(idata, "sample_stats")) is not None:  # these were of the old labels
        groups["sample_stats"] = statistics.drop_vars(
            f"dhmc_probability_{var_name}", errors="ignore"
        )
    return _with_groups(idata, groups)
