"""Targets with and without a slow direction, written as ordinary models with Potentials.

Each records the quantity that is judged as the Deterministic `statistic`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_discrete_hmc import PlackettLuce


def flat_count(size: int) -> Any:
    """Bits whose number of ones is uniform."""
    with pm.Model() as model:
        ones = pm.Deterministic("statistic", pm.Bernoulli("z", 0.5, shape=size).sum())
        pm.Potential("flat", pt.gammaln(ones + 1) + pt.gammaln(size - ones + 1))
    return model


def mixture(size: int, labels: int, separation: float) -> Any:
    """Two Gaussians, with weights and means integrated out. Judged by the largest cluster."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal(size) + separation * np.where(rng.random(size) < 0.8, 1, -1)
    with pm.Model() as model:
        start = rng.integers(labels, size=size)
        z = pm.Categorical("z", np.full(labels, 1 / labels), shape=size, initval=start)
        counts, totals = pt.zeros(labels)[z].inc(1.0), pt.zeros(labels)[z].inc(y)
        pm.Potential("weights", pt.gammaln(counts + 0.5))
        pm.Potential("means", 0.5 * totals**2 / (counts + 1) - 0.5 * pt.log(counts + 1))
        pm.Deterministic("statistic", counts.max())
    return model


def ising(side: int, coupling: float) -> Any:
    """On a torus. Judged by the magnetisation."""
    with pm.Model() as model:
        start = np.random.default_rng(0).integers(2, size=(side, side))
        spins = 2 * pm.Bernoulli("z", 0.5, shape=(side, side), initval=start) - 1
        pm.Potential("bonds", coupling * spins * (pt.roll(spins, 1, 0) + pt.roll(spins, 1, 1)))
        pm.Deterministic("statistic", spins.sum())
    return model


def selection(active: int, slab_sd: float, rows: int = 100, columns: int = 200) -> Any:
    """A regression with coefficients and inclusion rate integrated out. Judged by its size."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    y = X[:, :active] @ rng.normal(0, slab_sd, active) + rng.standard_normal(rows)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=columns, initval=np.zeros(columns, int))
        size = pm.Deterministic("statistic", z.sum())
        pm.Potential("rate", pt.gammaln(size + 1) + pt.gammaln(columns - size + 1))
        chosen = slab_sd * pt.as_tensor(X)[:, z.nonzero()[0]]
        chosen = pt.concatenate([np.zeros((rows, 1)), chosen], axis=1)  # so that it is never empty
        factor = pt.linalg.cholesky(chosen.T @ chosen + pt.eye(chosen.shape[1]))
        fit = pt.linalg.solve_triangular(factor, chosen.T @ y, lower=True)
        pm.Potential("evidence", 0.5 * fit @ fit - pt.log(pt.diag(factor)).sum())
    return model


def plackett_luce(size: int) -> Any:
    """Judged by the places of the lightest, the median and the heaviest item."""
    scores = np.random.default_rng(0).standard_normal(size)
    with pm.Model() as model:
        places = pt.argsort(PlackettLuce("z", scores))
        pm.Deterministic("statistic", places[np.argsort(scores)[[0, size // 2, -1]]])
    return model
