"""Regressions that choose their columns."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy.special import expit

from benchmarks.peers.problems.problem import Arrays, Problem
from pymc_discrete_hmc import GPriorRegression


def _chained_columns(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    X = rng.normal(size=shape)
    for j in range(1, shape[1]):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X - X.mean(axis=0)


def _regression_data(columns: int, rho: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X, beta = _chained_columns(rng, (200, columns), rho), np.zeros(columns)
    beta[:: columns // 5] = [1.0, -0.8, 0.6, -0.4, 0.3]
    y = X @ beta + rng.normal(size=200)
    return X, y - y.mean(), beta


def _selected(draws: Arrays) -> dict[str, np.ndarray]:
    others = {name: draws[name] for name in ("tau", "alpha") if name in draws}
    return {"size": draws["include"].sum(axis=1), "include": draws["include"], **others}


def _linear_selection(columns: int, rho: float) -> Problem:
    X, y, effects = _regression_data(columns, rho)
    with pm.Model() as model:
        include = pm.Bernoulli("include", 5 / columns, shape=columns)
        beta = pm.Normal("beta", 0, 1, shape=columns)
        pm.Normal("y", X @ (include * beta), tau=pm.Gamma("tau", 1, 1), observed=y)
    start = {"include": (effects != 0).astype(int), "beta": effects, "tau": 1.0}
    return Problem(model, {"X": X, "y": y, "rate": 5 / columns}, start, _selected)


def sparse_selection() -> Problem:
    return _linear_selection(500, 0.5)


def correlated_selection() -> Problem:
    return _linear_selection(200, 0.95)


def g_prior_selection() -> Problem:
    X, y, effects = _regression_data(500, 0.5)
    with pm.Model() as model:
        GPriorRegression("y", X, pm.Bernoulli("include", 0.01, shape=500), 200, observed=y)
    data = {"X": X, "y": y, "rate": 0.01, "g": 200.0}
    return Problem(model, data, {"include": (effects != 0).astype(int)}, _selected)


def _generalised_selection(
    sizes: tuple[float, float], simulate: Callable[..., np.ndarray], observe: Callable[..., object]
) -> Problem:
    """Ten of 500 columns have effects of these sizes."""
    rng = np.random.default_rng(0)
    X, effects = _chained_columns(rng, (500, 500), 0.6), np.zeros(500)
    effects[::50] = rng.choice([-1, 1], 10) * rng.uniform(*sizes, 10)
    y = simulate(rng, X @ effects)
    with pm.Model() as model:
        include = pm.Bernoulli("include", 0.03, shape=500)
        beta, alpha = pm.Normal("beta", 0, 1.5, shape=500), pm.Normal("alpha", 0, 1.5)
        observe(alpha + X @ (include * beta), y)
    start = {"include": (effects != 0).astype(int), "beta": effects, "alpha": 0.0}
    return Problem(model, {"X": X, "y": y, "rate": 0.03}, start, _selected)


def logistic_selection() -> Problem:
    return _generalised_selection(
        (0.4, 1.2),
        lambda rng, linear: rng.binomial(1, expit(linear)),
        lambda linear, y: pm.Bernoulli("y", logit_p=linear, observed=y),
    )


def poisson_selection() -> Problem:
    """A count says some ten times as much as a bit, so the effects are a third as large."""
    return _generalised_selection(
        (0.4 / 3, 1.2 / 3),
        lambda rng, linear: rng.poisson(np.exp(linear)),
        lambda linear, y: pm.Poisson("y", pm.math.exp(linear), observed=y),
    )
