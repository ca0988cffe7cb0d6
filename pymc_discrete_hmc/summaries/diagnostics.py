"""ArviZ's diagnostics for one site at a time, allowing for constants and unordered labels."""

from collections.abc import Sequence
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_discrete_hmc.summaries.mixing import split_chains
from pymc_discrete_hmc.summaries.traces import integers_of, posterior_of, site_index, text_of

_MIN_DRAWS = 8
_MIXED_R_HAT = 1.05
_COMMON_VALUES = 4  # of a site, whose indicators are followed


def check_length(draws: int) -> None:
    if draws < _MIN_DRAWS:
        raise ValueError(f"Diagnostics need at least {_MIN_DRAWS} draws a chain; got {draws}.")


def _r_hat(series: np.ndarray) -> float:
    halves = split_chains(series).astype(float)
    if not np.ptp(halves, axis=1).any():
        return np.inf if np.ptp(halves) else 1.0
    return float(az.rhat(halves, method="identity"))


def _ess(series: np.ndarray) -> float:
    """A constant has no effective sample size, though ArviZ gives it the number of draws."""
    halves = split_chains(series).astype(float)
    return float(az.ess(halves, method="identity")) if np.ptp(halves) else np.nan


def standard_error(series: np.ndarray) -> float:
    """Of the mean of a `(chain, draw)` series."""
    check_length(series.shape[1])
    ess = _ess(series)
    return float(series.std() / np.sqrt(series.size if np.isnan(ess) else ess))


def _views(series: np.ndarray, values: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """The series to judge. Labels 0 and 2 have the mean of label 1, so indicators are needed."""
    if len(values) <= 2:
        return [series == values[0]]
    ranks = stats.rankdata(series).reshape(series.shape)
    scores = special.ndtri((ranks - 0.5) / series.size)
    common = np.argsort(-counts, kind="stable")[:_COMMON_VALUES]
    repeated = [series == values[k] for k in common if counts[k] >= 0.01 * series.size]
    return [scores, *repeated]


def _disagreement(series: np.ndarray, worst: np.ndarray, chains: np.ndarray) -> tuple[str, str]:
    """For chains that disagree: a status, and a note that names them."""
    is_still = (series == series[:, :1]).all(axis=1)
    if is_still.any():
        notes = []
        for value in np.unique(series[is_still, 0]):
            named = chains[is_still & (series[:, 0] == value)]
            subject = "chain {} stays" if len(named) == 1 else "chains {} stay"
            notes.append(f"{subject.format(', '.join(map(str, named)))} at {value + 0:.10g}")
        return "stuck", "; ".join(notes)
    means = worst.mean(axis=1)
    drifts = np.ptp(split_chains(worst).mean(axis=1).reshape(-1, 2), axis=1)
    if drifts.max() > np.ptp(means):
        return "unmixed", f"chain {chains[drifts.argmax()]} drifts"
    low, high = sorted((means.argmin(), means.argmax()))
    return "unmixed", f"chains {chains[low]} and {chains[high]} differ most"


def series_row(series: np.ndarray, chains: np.ndarray) -> dict[str, Any]:
    """One row of a table of diagnostics, for a `(chain, draw)` series."""
    check_length(series.shape[1])
    values, counts = np.unique(series, return_counts=True)
    if len(values) == 1:
        return {"ess": np.nan, "r_hat": 1.0, "status": "constant", "note": ""}
    views = _views(series, values, counts)
    r_hats = [_r_hat(view) for view in views]
    status, note = "ok", ""
    if max(r_hats) > _MIXED_R_HAT:
        status, note = _disagreement(series, views[int(np.argmax(r_hats))], chains)
    ess = np.fmin.reduce([_ess(view) for view in views])
    return {"ess": ess, "r_hat": max(r_hats), "status": status, "note": note}


def _site_row(series: np.ndarray, chains: np.ndarray) -> dict[str, Any]:
    values, counts = np.unique(series, return_counts=True)
    return {
        "mode": int(values[counts.argmax()]),
        "mode_probability": counts.max() / series.size,
        "mean": series.mean(),
        "changes": np.count_nonzero(series[:, 1:] != series[:, :-1]),
        **series_row(series, chains),
    }


def discrete_summary(idata: Any, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """A row of estimates and convergence diagnostics for each site of the discrete variables.

    `ess` and `r_hat` are the worst over the site's normal scores and the indicators of its most
    common values. `changes` counts the draws that differ from the one before. `status` is:

    - ``"constant"``: every draw has the same value. `r_hat` is 1, and `ess` is NaN, since the draws
      cannot tell certainty from chains that started together and never moved.
    - ``"stuck"``: `r_hat` is above 1.05, and some chains never move. `note` names them.
    - ``"unmixed"``: `r_hat` is above 1.05, though all chains move. `note` names the worst.
    - ``"ok"`` otherwise.

    Parameters
    ----------
    idata
        The result of `pm.sample`.
    var_names
        By default, every variable of integers in the posterior.
    """
    if var_names is None:
        variables = posterior_of(idata).data_vars.items()
        var_names = [str(name) for name, draws in variables if draws.dtype.kind in "biu"]
    if not len(var_names):
        raise ValueError("There is no discrete variable to summarise. Use `az.summary`.")
    names, rows = [], []
    for name in [var_names] if isinstance(var_names, str) else var_names:
        draws = integers_of(idata, name)
        sites = draws.values.reshape(*draws.shape[:2], -1)
        chains = draws["chain"].values
        for k, label in enumerate(site_index(draws)):
            names.append(f"{name}[{text_of(label)}]" if draws.ndim > 2 else name)
            rows.append(_site_row(sites[..., k], chains))
    return pd.DataFrame(rows, pd.Index(names))
