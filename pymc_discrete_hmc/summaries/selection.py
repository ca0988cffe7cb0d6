"""Variable selection: what the draws of binary indicators say about predictors and models.

In each function, `idata` is the result of `pm.sample` and `var_name` names the indicators.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_discrete_hmc.summaries.alignment import paired
from pymc_discrete_hmc.summaries.diagnostics import standard_error
from pymc_discrete_hmc.summaries.recorded import conditional_probabilities
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    check_count,
    draws_of,
    frequencies,
    indicators_of,
    over_sites,
    site_index,
)


def _evidence(idata: Any, var_name: str, conditional: bool) -> xr.DataArray:
    """Draws whose means are the inclusion probabilities."""
    include = indicators_of(idata, var_name)
    return conditional_probabilities(idata, include) if conditional else include


def inclusion_probabilities(
    idata: Any, var_name: str, *, conditional: bool = False
) -> xr.DataArray:
    """The posterior probability that each indicator is 1, over the variable's dimensions.

    With `conditional`, average the probabilities that `DiscreteHMC(record_probabilities=True)`
    stores, in place of the zeros and ones. The estimate varies less, most of all near 0 and 1.
    """
    draws = _evidence(idata, var_name, conditional)
    return over_sites(draws, as_matrix(draws).mean(axis=0, dtype=float), "inclusion_probability")


def effects_of(idata: Any, include: xr.DataArray, coefficients: str) -> np.ndarray:
    """Each draw's coefficients, with zeros for the predictors that it leaves out."""
    slopes = paired(draws_of(idata, coefficients), include)
    if slopes.shape != include.shape:
        raise ValueError(
            f"{coefficients!r} has shape {slopes.shape[2:]}, and {include.name!r} has "
            f"{include.shape[2:]}. Each coefficient needs its own indicator: for groups, store "
            "`include[group]` as a `pm.Deterministic`, and name that."
        )
    return np.where(as_matrix(include), as_matrix(slopes), 0.0)


def _coefficient_columns(effects: np.ndarray, is_in: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(invalid="ignore"):  # a predictor that is never in has no mean given inclusion
        mean = effects.sum(axis=0) / is_in.sum(axis=0)
        variance = np.where(is_in, (effects - mean) ** 2, 0).sum(axis=0) / is_in.sum(axis=0)
    return {
        "mean": effects.mean(axis=0),
        "sd": effects.std(axis=0),
        "mean_if_included": mean,
        "sd_if_included": np.sqrt(variance),
    }


def inclusion_summary(
    idata: Any, var_name: str, *, coefficients: str | None = None, conditional: bool = False
) -> pd.DataFrame:
    """A row for each predictor, with its inclusion `probability` and Monte Carlo error, `mcse`.

    The error allows for autocorrelation. It is 0 for an indicator that never changed, which says
    only that the other value is too rare for this many draws.

    Parameters
    ----------
    coefficients
        The name of the coefficients, with or without the indicators multiplied in. This adds their
        `mean` and `sd` over all models, and `mean_if_included` and `sd_if_included`.
    conditional
        As for `inclusion_probabilities`.
    """
    draws = _evidence(idata, var_name, conditional)
    sites = draws.values.reshape(*draws.shape[:2], -1)
    columns = {
        "probability": sites.mean(axis=(0, 1), dtype=float),
        "mcse": np.array([standard_error(sites[..., k]) for k in range(sites.shape[-1])]),
    }
    if coefficients is not None:
        include = indicators_of(idata, var_name)
        effects = effects_of(idata, include, coefficients)
        columns |= _coefficient_columns(effects, as_matrix(include))
    return pd.DataFrame(columns, site_index(draws))


def median_model(idata: Any, var_name: str, *, conditional: bool = False) -> xr.DataArray:
    """True for each predictor whose inclusion probability is at least one half."""
    probabilities = inclusion_probabilities(idata, var_name, conditional=conditional)
    return (probabilities >= 0.5).rename("in_median_model")


def model_size_probabilities(idata: Any, var_name: str) -> xr.DataArray:
    """The posterior law of the number of included predictors, over the dimension `size`."""
    sizes = as_matrix(indicators_of(idata, var_name)).sum(axis=1, dtype=np.int64)
    return frequencies(sizes, "size")


def most_visited(include: xr.DataArray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The indicators of the most visited models, a row for each, and their shares of the draws."""
    check_count("count", count)
    matrix = as_matrix(include).astype(bool)
    packed = np.ascontiguousarray(np.packbits(matrix, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, rows, visits = np.unique(keys, return_index=True, return_counts=True)
    best = np.argsort(-visits, kind="stable")[:count]
    return matrix[rows[best]], visits[best] / len(matrix)


def top_models(idata: Any, var_name: str, *, count: int = 10) -> pd.DataFrame:
    """The `count` most probable models, with their `probability`, `size` and `predictors`.

    A model's probability is its share of the draws, so it means little if it was seen only a few
    times. That is usual with hundreds of predictors.
    """
    include = indicators_of(idata, var_name)
    models, shares = most_visited(include, count)
    names = site_index(include)
    columns = {
        "probability": shares,
        "size": models.sum(axis=1),
        "predictors": [tuple(names[model].tolist()) for model in models],
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(models) + 1, name="model"))
