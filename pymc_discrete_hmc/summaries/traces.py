"""Reading variables from a trace: an `InferenceData`, a `DataTree`, or a posterior `Dataset`."""

import difflib
import numbers
import re
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

SAMPLE = ("chain", "draw")

_CELLS_AT_ONCE = 2**24


def group_of(idata: Any, name: str) -> xr.Dataset | None:
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else None
    if isinstance(idata, xr.DataTree):
        if name in idata.children:
            return idata.children[name].to_dataset()
        return group_of(idata.to_dataset(), name) if idata.data_vars else None
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(f"Pass the trace that `pm.sample` returns; got {type(idata).__name__}.")
    return getattr(idata, name, None)


def posterior_of(idata: Any) -> xr.Dataset:
    if (posterior := group_of(idata, "posterior")) is None or not posterior.data_vars:
        raise ValueError(
            "The trace is empty: it has no posterior. Run `pm.sample` first, or pass another "
            "group, such as `idata.prior`."
        )
    return posterior


def statistic_names(statistics: xr.Dataset | None, name: str) -> list[str]:
    """What a group calls a statistic. `ZarrTrace` puts the number of its step in front."""
    pattern = re.compile(rf"(sampler_\d+__)?{re.escape(name)}")
    return [known for known in map(str, statistics or ()) if pattern.fullmatch(known)]


def draws_of(idata: Any, name: str) -> xr.DataArray:
    """A variable, with chains and draws as its first axes."""
    posterior = posterior_of(idata)
    if not isinstance(name, str):
        raise TypeError(f"Give the variable's name as a string; got {type(name).__name__}.")
    if name not in posterior.data_vars:
        names = [str(known) for known in posterior.data_vars]
        likely = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name, names, 1))
        raise ValueError(f"The posterior has no variable {name!r}. It has {names}.{likely}")
    draws = posterior[name]
    if "chain" not in draws.dims and "draw" in draws.dims:  # one chain was selected
        draws = draws.expand_dims("chain")
    if not set(SAMPLE) <= set(draws.dims):
        raise ValueError(f"{name!r} needs the dimensions {SAMPLE}; it has {draws.dims}.")
    if draws.size == 0:
        raise ValueError(f"The trace of {name!r} is empty: its sizes are {dict(draws.sizes)}.")
    return draws.transpose(*SAMPLE, ...)


def integers_of(idata: Any, name: str, kind: str = "discrete") -> xr.DataArray:
    draws = draws_of(idata, name)
    if draws.dtype.kind in "biu":
        return draws
    values = draws.values
    if draws.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"{name!r} has missing or infinite draws. Drop those draws first.")
    if draws.dtype.kind != "f" or np.any(values != np.floor(values)):
        raise ValueError(f"{name!r} is not {kind}: its draws are not whole numbers.")
    return draws.astype(np.int64)


def indicators_of(idata: Any, name: str) -> xr.DataArray:
    draws = integers_of(idata, name, "binary")
    if (least := int(draws.min())) < 0 or (most := int(draws.max())) > 1:
        raise ValueError(
            f"{name!r} is not binary: it takes the value {least if least < 0 else most}. Name the "
            "variable of zeros and ones that switches the predictors on."
        )
    return draws


def labels_of(idata: Any, name: str) -> xr.DataArray:
    draws = integers_of(idata, name, "a variable of labels")
    if draws.min() < 0:
        raise ValueError(f"{name!r} is not a variable of labels from 0: it has negative draws.")
    return draws


def as_matrix(draws: xr.DataArray) -> np.ndarray:
    """A row for each draw, and a column for each site."""
    return draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)


def has_draws(data: xr.DataArray | xr.Dataset) -> bool:
    return set(SAMPLE) <= set(data.dims)


def as_rows(draws: xr.DataArray) -> np.ndarray:
    """Chains and draws as one first axis. Unlike xarray, this allows for a repeated dimension."""
    values = np.moveaxis(draws.values, [draws.dims.index(dim) for dim in SAMPLE], [0, 1])
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def with_rows(draws: xr.DataArray, rows: np.ndarray) -> xr.DataArray:
    """The inverse of `as_rows`."""
    values = rows.reshape(draws.sizes["chain"], draws.sizes["draw"], *rows.shape[1:])
    return draws.copy(data=np.moveaxis(values, [0, 1], [draws.dims.index(dim) for dim in SAMPLE]))


def one_draw(draws: xr.DataArray) -> xr.DataArray:
    """Its dimensions and coordinates are those of the variable itself."""
    return draws.isel(chain=0, draw=0, drop=True)


def over_sites(draws: xr.DataArray, values: np.ndarray, name: str) -> xr.DataArray:
    like = one_draw(draws)
    return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name)


def site_index(draws: xr.DataArray) -> pd.Index:
    """The labels of the columns of `as_matrix`."""
    dims = draws.dims[2:]
    if len(dims) > 1:
        return pd.MultiIndex.from_product([draws[dim].values for dim in dims], names=dims)
    return pd.Index(draws[dims[0]].values, name=dims[0]) if dims else pd.Index([draws.name])


def text_of(label: Hashable) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def unused_dim(name: str, draws: xr.DataArray) -> str:
    while name in draws.coords or name in draws.dims:
        name += "_"
    return name


def blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` things that each need `width` cells, to bound the working memory."""
    step = max(_CELLS_AT_ONCE // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, count, step))


def evenly_spaced(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def value_counts(matrix: np.ndarray, values: int) -> np.ndarray:
    """For each row, how often it has each of the values from 0."""
    counts = np.empty((len(matrix), values), np.int64)
    for rows in blocks(len(matrix), matrix.shape[1] + values):
        part = matrix[rows].astype(np.int64)
        cells = (part + values * np.arange(len(part))[:, None]).ravel()
        counts[rows] = np.bincount(cells, minlength=len(part) * values).reshape(-1, values)
    return counts


def frequencies(values: np.ndarray, dim: str) -> xr.DataArray:
    """The share of each whole number from the least of the values to the greatest."""
    least = int(values.min())
    shares = np.bincount(values.ravel() - least) / values.size
    return xr.DataArray(shares, {dim: least + np.arange(shares.size)}, [dim], "probability")


def tails(prob: float) -> list[float]:
    """The quantiles that bound a central interval."""
    if not (isinstance(prob, numbers.Real) and 0 < prob < 1):
        raise ValueError(f"`prob` must be between 0 and 1; got {prob!r}.")
    return [round((1 - prob) / 2, 12), round((1 + prob) / 2, 12)]


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be a whole number, at least 1; got {value!r}.")
