"""Matching the axes of variables by what they were in the model, and not by their present order."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_discrete_hmc.spaces.axes import (
    is_permutation,
    model_labels,
    places_in,
    positions,
    sampled_dims,
)
from pymc_discrete_hmc.summaries.traces import SAMPLE, one_draw


def model_in_context(name: Hashable) -> Any:
    """The model of the enclosing `with` block, if it has this variable."""
    model = pm.Model.get_context(error_if_none=False)
    return model if model is not None and name in model.root.named_vars else None


def is_shuffled(places: np.ndarray | None) -> bool:
    return places is not None and bool(np.any(np.diff(places) < 0))


def whole_positions(data: xr.DataArray | xr.Dataset, dim: Hashable, model: Any) -> np.ndarray:
    """Like `positions`, along a dimension that labels or items count. It must be complete."""
    places = positions(data, dim, model)
    labels = model_labels(model, dim)
    if places is not None and labels is not None and len(places) < len(labels):
        raise ValueError(
            f"The trace has only {len(places)} of the {len(labels)} entries along {dim!r}. Pass "
            "them all, and select from the result."
        )
    return places if places is not None and is_permutation(places) else np.arange(data.sizes[dim])


def component_positions(posterior: xr.Dataset, dim: Hashable, model: Any) -> np.ndarray:
    """The label of each entry along a dimension of components."""
    labels = posterior[dim].values
    is_suspect = labels.dtype.kind in "iu" and is_shuffled(labels)
    if is_suspect and positions(posterior, dim, model) is None:
        warnings.warn(
            f"The coordinates of {dim!r} are out of order, and label 0 is taken to mean the first "
            "of them. If the trace was reordered, call this inside the model's `with` block.",
            stacklevel=4,
        )
    return whole_positions(posterior, dim, model)


def _partner_places(
    other: xr.DataArray, its_dim: Hashable, like: xr.DataArray, dim: Hashable, model: Any
) -> np.ndarray | slice:
    """For each entry along `dim`, its partner along `its_dim`."""
    wanted, present = positions(like, dim, model), positions(other, its_dim, model)
    if wanted is not None and present is not None:
        if (places := places_in(pd.Index(present), pd.Index(wanted))) is not None:
            return places
        is_suspect = True
    else:
        by_label = places_in(other[its_dim].to_index(), like[dim].to_index())
        is_same = np.array_equal(other[its_dim].values, like[dim].values)
        is_suspect = not is_same and any(map(is_shuffled, (wanted, present, by_label)))
    if is_suspect and other.sizes[its_dim] == like.sizes[dim]:
        warnings.warn(
            f"{other.name!r} and {like.name!r} are paired by position, but the coordinates of "
            f"{its_dim!r} and {dim!r} suggest that one was reordered or subsetted. Give both the "
            "same `dims`, or select from the result instead.",
            stacklevel=5,
        )
    return slice(None)


def paired(other: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """`other`, with each entry where its partner is in `like`. The shapes may still differ."""
    if other.ndim != like.ndim or other.dims == like.dims:
        return other
    model = model_in_context(like.name)
    ours = [dim for dim in sampled_dims(one_draw(like), model) if dim not in other.dims]
    theirs = [dim for dim in sampled_dims(one_draw(other), model) if dim not in like.dims]
    partners = dict(zip(ours, theirs, strict=True))
    for dim, its_dim in partners.items():
        other = other.isel({its_dim: _partner_places(other, its_dim, like, dim, model)})
    return other.transpose(*(partners.get(dim, dim) for dim in like.dims))


def draw_rows(whole: xr.DataArray | xr.Dataset, part: xr.DataArray | xr.Dataset) -> Any:
    """For each draw of `part`, its row in `as_matrix(whole)`. None if one is not there."""
    found = []
    for dim in SAMPLE:
        given = whole[dim].to_index()
        wanted = part[dim].to_index()
        found.append(np.arange(len(given)) if given.equals(wanted) else places_in(given, wanted))
    chains, draws = found
    if chains is None or draws is None:
        return None
    return (chains[:, None] * whole.sizes["draw"] + draws).ravel()
