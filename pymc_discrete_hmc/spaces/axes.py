"""Where the entries of a trace lie in the model, which knows positions and no labels.

A user may have sorted, subsetted, transposed or renamed a trace since it was sampled.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors


def default_axis(dim: Hashable) -> int | None:
    """The number in a name like `z_dim_0`, which PyMC gives to an axis without `dims`."""
    match = re.search(r"_dim_(\d+)$", str(dim))
    return int(match[1]) if match else None


def model_labels(model: Any, dim: Hashable) -> pd.Index | None:
    """Those of a fresh trace, if the model has this dimension."""
    if model is None or dim not in model.coords:
        return None
    if (labels := model.coords[dim]) is not None:
        return pd.Index(list(labels))
    length = Facts({}).get(model.dim_lengths[dim])
    return None if length is None else pd.RangeIndex(int(length))


def places_in(whole: pd.Index | None, labels: pd.Index) -> np.ndarray | None:
    """None unless each label has exactly one place."""
    if whole is None or not whole.is_unique or not labels.isin(whole).all():
        return None
    return whole.get_indexer(labels)


def positions(data: xr.DataArray | xr.Dataset, dim: Hashable, model: Any) -> np.ndarray | None:
    """The position that each entry along `dim` had when it was sampled, if that can be known."""
    if (labels := data.indexes.get(dim)) is None:
        return None
    if default_axis(dim) is not None and labels.dtype.kind in "iu":
        return labels.to_numpy(np.int64)
    return places_in(model_labels(model, dim), labels)


def is_permutation(places: np.ndarray) -> bool:
    return np.array_equal(np.sort(places), np.arange(len(places)))


def sampled_dims(like: xr.DataArray, model: Any) -> list[Hashable]:
    """The dimensions of one draw, in the order in which they were sampled as far as names tell."""
    if len(set(like.dims)) < like.ndim:  # xarray cannot transpose a repeated dimension
        return list(like.dims)
    named: Sequence[Any] = () if model is None else model.named_vars_to_dims.get(like.name) or ()
    axes = {dim: named.index(dim) if dim in named else default_axis(dim) for dim in like.dims}
    known = {dim: axis for dim, axis in axes.items() if axis is not None}
    ordered = sorted(known, key=known.__getitem__)
    if len(named) == like.ndim and set(known) <= set(named):  # the others were renamed
        others = [dim for dim in like.dims if dim not in known]
        return [dim if dim in known else others.pop(0) for dim in named]
    return [ordered.pop(0) if dim in known else dim for dim in like.dims]


def model_sites(like: xr.DataArray, model: Any) -> np.ndarray:
    """An array of the variable's shape in the model: each site's place in a flattened draw."""
    shape = Facts({}).partial_shape(plain_tensors([model[like.name]])[0])
    dims = sampled_dims(like, model)
    named = model.named_vars_to_dims.get(like.name) or ()
    sites = np.arange(like.size).reshape(like.shape)
    if dims != list(like.dims):
        sites = sites.transpose(like.get_axis_num(dims))
    if sites.ndim != len(shape) or any(
        length not in (None, found) for length, found in zip(shape, sites.shape, strict=True)
    ):
        raise ValueError(
            f"{like.name!r} has shape {sites.shape} in the trace, and {tuple(shape)} in the model. "
            "Pass the whole trace of this model, and select from the result."
        )
    for axis, dim in enumerate(dims):
        labels = model_labels(model, named[axis]) if axis < len(named) else None
        whole = pd.RangeIndex(sites.shape[axis]) if labels is None else labels
        places = places_in(whole, like.get_index(dim))
        if places is not None and is_permutation(places):
            sites = sites.take(np.argsort(places), axis)
    return sites
