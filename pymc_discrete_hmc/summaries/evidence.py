"""The marginal likelihood of a model, from a tempered run."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from pymc_discrete_hmc.limits import FEW_ROUND_TRIPS
from pymc_discrete_hmc.summaries.diagnostics import standard_error
from pymc_discrete_hmc.summaries.traces import group_of, statistic_names

_FEWEST_DRAWS = 20


class Evidence(NamedTuple):
    estimate: float
    standard_error: float


def log_evidence(idata: Any) -> Evidence:
    """The log marginal likelihood, from a run with `DiscreteHMC(tempering=True)`.

    It is the log of the model's density, summed and integrated over all free variables.
    Potentials count as they are written, so a prior that is given by one must be normalised.
    An ordered transform keeps only `1 / K!` of an exchangeable prior: add `log(K!)` for that.

    Parameters
    ----------
    idata
        The trace, with its `sample_stats`.

    Returns
    -------
    A named tuple of the `estimate` and its `standard_error`. That is the larger of what the
    chains show within and between them.
    """
    shares = _statistic(idata, "dhmc_log_evidence")
    mass_errors = _statistic(idata, "dhmc_prior_mass_error")[:, -1]
    _check(shares, mass_errors)
    if (trips := int(_statistic(idata, "dhmc_round_trips").sum())) < FEW_ROUND_TRIPS * len(shares):
        warnings.warn(
            f"The chains made only {trips} round trips, so the evidence may be off by much more "
            "than its standard error. Take more draws.",
            stacklevel=2,
        )
    means = shares.mean(axis=1)
    within = math.sqrt(sum(map(_variance_of_mean, shares)) + (mass_errors**2).sum()) / means.size
    between = means.std(ddof=1) / math.sqrt(means.size) if means.size > 1 else 0.0
    return Evidence(float(means.mean()), float(max(within, between)))


def _statistic(idata: Any, name: str) -> np.ndarray:
    """With a row for each chain."""
    statistics = group_of(idata, "sample_stats")
    if statistics is None or not (names := statistic_names(statistics, name)):
        raise ValueError(
            "The trace does not come from a tempered run. Sample with "
            "`step=DiscreteHMC(continuous=True, tempering=True)`, and keep its `sample_stats`."
        )
    return np.atleast_2d(statistics[names[0]].transpose(..., "draw").to_numpy())


def _check(shares: np.ndarray, mass_errors: np.ndarray) -> None:
    if shares.shape[1] < _FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {_FEWEST_DRAWS} draws in a chain; got {shares.shape[1]}."
        )
    if np.isnan(mass_errors).any():
        raise ValueError(
            "The evidence needs a proper prior that can be drawn from. Replace any `Flat` or "
            "`HalfFlat`, give a `CustomDist` its `random`, and write the missing entries of a "
            "multivariate observation as a variable of their own."
        )
    if np.isinf(mass_errors).any():
        raise ValueError(
            "The evidence is not known: the data and constraints rule out nearly all draws from "
            "the prior, or cut it into parts, so the share that they allow could not be measured. "
            "Build the constraints into the priors."
        )


def _variance_of_mean(series: np.ndarray) -> float:
    return 0.0 if np.ptp(series) < 1e-9 else standard_error(series[None]) ** 2
