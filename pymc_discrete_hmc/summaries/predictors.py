"""Summaries of variable selection that also need the values of the predictors."""

import heapq
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_discrete_hmc.spaces.axes import positions, sampled_dims
from pymc_discrete_hmc.summaries.alignment import is_shuffled, model_in_context
from pymc_discrete_hmc.summaries.selection import effects_of
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    blocks,
    draws_of,
    indicators_of,
    one_draw,
    site_index,
    tails,
)


def _in_pandas(X: Any, column_dim: Hashable) -> Any:
    """Whatever has labels as a DataFrame, also a single row."""
    if isinstance(X, xr.DataArray) and X.ndim in (1, 2):
        X = X.transpose(..., *(dim for dim in X.dims if dim == column_dim)).to_pandas()
    return X.to_frame().T if isinstance(X, pd.Series) else X


def _warn_if_reordered(include: xr.DataArray) -> None:
    """Columns without labels may follow the model's order or the trace's, and nothing tells."""
    like = one_draw(include)
    model = model_in_context(include.name)
    is_transposed = sampled_dims(like, model) != list(like.dims)
    if is_transposed or any(is_shuffled(positions(like, dim, model)) for dim in like.dims):
        warnings.warn(
            f"{include.name!r} was reordered after sampling, and the columns of `X` are taken to "
            "be in the new order. To be sure, label them with its coordinates.",
            stacklevel=4,
        )


def _design(X: Any, include: xr.DataArray) -> pd.DataFrame:
    """`X` with a column for each indicator, in the indicators' order."""
    names = site_index(include)
    X = _in_pandas(X, names.name)
    table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.atleast_2d(X))
    are_named = not any(pd.api.types.is_integer_dtype(x) for x in (names, table.columns))
    if isinstance(X, pd.DataFrame) and names.isin(table.columns).all():
        table = table[names]
    elif are_named:
        absent = names[~names.isin(table.columns)].tolist()
        raise ValueError(f"`X` lacks the columns {absent[:10]}. Add them, or pass an array.")
    else:
        _warn_if_reordered(include)
    if table.shape[1] != len(names) or table.empty:
        raise ValueError(
            f"`X` needs rows with a column for each of the {len(names)} indicators of "
            f"{include.name!r}; got shape {table.shape}."
        )
    if not np.isfinite(table.to_numpy(float)).all():
        raise ValueError("`X` has missing or infinite values. Drop or fill in those rows.")
    return table


def _column_of(idata: Any, given: str | float, option: str, count: int) -> np.ndarray:
    """A scalar variable or a number, as a value for each draw."""
    if not isinstance(given, str):
        return np.full((count, 1), float(given))
    if (column := as_matrix(draws_of(idata, given))).shape[1] != 1:
        raise ValueError(
            f"`{option}` must name a scalar, and {given!r} is not one. For a richer model, use "
            "`pm.sample_posterior_predictive`."
        )
    return column


def averaged_predictions(
    idata: Any,
    var_name: str,
    X: Any,
    *,
    coefficients: str,
    intercept: str | float = 0.0,
    sigma: str | float | None = None,
    inverse_link: Callable[[np.ndarray], np.ndarray] | None = None,
    prob: float = 0.9,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Predictions averaged over models: `mean`, `sd`, `lower` and `upper` for each row of `X`.

    Each draw predicts `inverse_link(intercept + X @ (include * coefficients) + sigma * noise)`.

    Parameters
    ----------
    idata, var_name
        The result of `pm.sample`, and the name of the indicators.
    X
        New predictors, centred and scaled like those of the fit. If they have labels, as in pandas
        or xarray, those are matched to the indicators' coordinates.
    coefficients
        The name of the coefficients.
    intercept, sigma
        Each is a number, or the name of a scalar variable. With `sigma`, the intervals are for new
        observations with normal noise. Without it, they are for the expected response.
    inverse_link
        Such as `scipy.special.expit` for a logistic model, or `np.exp` for counts.
    prob
        The probability of the central interval from `lower` to `upper`.
    random_seed
        For the noise.
    """
    include = indicators_of(idata, var_name)
    levels = tails(prob)
    effects = effects_of(idata, include, coefficients)
    table = _design(X, include)
    offset = _column_of(idata, intercept, "intercept", len(effects))
    scale = None if sigma is None else _column_of(idata, sigma, "sigma", len(effects))
    rng = np.random.default_rng(random_seed)
    design = table.to_numpy(float)
    parts = []
    for rows in blocks(len(design), len(effects)):
        linear = offset + effects @ design[rows].T
        noisy = linear if scale is None else linear + scale * rng.standard_normal(linear.shape)
        draws = noisy if inverse_link is None else inverse_link(noisy)
        # Without a link the noise has mean zero, and would only blur the mean.
        mean = (linear if inverse_link is None else draws).mean(axis=0)
        parts.append(np.column_stack([mean, draws.std(axis=0), *np.quantile(draws, levels, 0)]))
    return pd.DataFrame(np.concatenate(parts), table.index, ["mean", "sd", "lower", "upper"])


def _unit_columns(design: np.ndarray) -> np.ndarray:
    """Their products are correlations. A constant column is correlated with nothing."""
    centred = np.where(np.ptp(design, axis=0) > 0, design - design.mean(axis=0), 0.0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1)


def _grow_set(
    first: int, is_in: np.ndarray, units: np.ndarray, free: np.ndarray, prob: float, least: float
) -> list[int] | None:
    """Add whichever predictor covers most of the remaining draws, until few enough remain."""
    members = [first]
    is_covered = is_in[first].copy()
    candidates = np.flatnonzero(free)
    while is_covered.mean() < prob:
        correlations = np.abs(units[:, members[-1]] @ units)[candidates]
        candidates = candidates[(correlations >= least) & (candidates != members[-1])]
        gains = (is_in[candidates] & ~is_covered).sum(axis=1)
        if not gains.any() or is_covered.mean() + gains.sum() / is_covered.size < prob - 1e-12:
            return None
        members.append(int(candidates[gains.argmax()]))
        is_covered |= is_in[members[-1]]
    is_needed = len(members) == 1 or is_in[members[1:]].any(axis=0).mean() < prob
    return members if is_needed else None


def _purity(members: list[int], units: np.ndarray) -> float:
    return np.abs(units[:, members].T @ units[:, members]).min() if members[1:] else 1.0


def _disjoint_sets(
    is_in: np.ndarray, units: np.ndarray, prob: float, least: float
) -> Iterator[list[int]]:
    """The most correlated sets choose first, or a loose one could take a member of a close pair."""
    shares = is_in.mean(axis=1)
    free = shares > 0
    # The first member breaks ties, so no two entries ever compare their lists.
    queue: list[tuple[float, float, int, list[int]]] = []

    def offer(first: int) -> None:
        if free[first] and (members := _grow_set(first, is_in, units, free, prob, least)):
            heapq.heappush(
                queue, (-round(_purity(members, units), 9), -shares[first], first, members)
            )

    for first in range(len(shares)):
        offer(first)
    while queue:
        *_, first, members = heapq.heappop(queue)
        if free[members].all():
            free[members] = False
            yield members
        else:
            offer(first)


def credible_sets(
    idata: Any, var_name: str, X: Any, *, prob: float = 0.95, min_correlation: float = 0.5
) -> pd.DataFrame:
    """Sets of correlated predictors, of which at least one is included with probability `prob`.

    Two copies of a strong predictor each have an inclusion probability near one half, but their set
    has one near 1. The sets do not overlap, and the most correlated come first. Each is grown
    greedily, so it is small, but not always the smallest.

    Parameters
    ----------
    idata, var_name
        The result of `pm.sample`, and the name of the indicators.
    X
        The predictors of the fit.
    prob
        The least share of the draws that include some member of a set.
    min_correlation
        The least absolute correlation between any two members.

    Returns
    -------
    A row for each set, with its `predictors`, `probability` and `min_correlation`.
    """
    tails(prob)
    if not 0 <= min_correlation <= 1:
        raise ValueError(f"`min_correlation` must be from 0 to 1; got {min_correlation!r}.")
    include = indicators_of(idata, var_name)
    units = _unit_columns(_design(X, include).to_numpy(float))
    names = site_index(include)
    is_in = np.ascontiguousarray(as_matrix(include).T, bool)
    rows = [
        (tuple(names[members].tolist()), is_in[members].any(axis=0).mean(), _purity(members, units))
        for members in _disjoint_sets(is_in, units, prob, min_correlation)
    ]
    index = pd.RangeIndex(1, len(rows) + 1, name="set")
    return pd.DataFrame(rows, index, ["predictors", "probability", "min_correlation"])
