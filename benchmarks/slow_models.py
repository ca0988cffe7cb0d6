"""Targets with and without a slow direction, written as ordinary PyMC models.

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


def ordinary_mixture() -> Any:
    """The same posterior as `mixture(4000, 2, 0.5)`, left to the step to collapse."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal(4000) + 0.5 * np.where(rng.random(4000) < 0.8, 1, -1)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.full(2, 0.5)), pm.Normal("mu", 0, 1, shape=2)
        z = pm.Categorical("z", w, shape=4000, initval=rng.integers(2, size=4000))
        pm.Normal("y", mu[z], 1, observed=y)
        pm.Deterministic("larger_weight", w.max())
        pm.Deterministic("statistic", pm.math.maximum(z.sum(), 4000 - z.sum()))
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
    """A regression whose coefficients and inclusion rate the step collapses. Judged by its size."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    y = X[:, :active] @ rng.normal(0, slab_sd, active) + rng.standard_normal(rows)
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("rate", 1, 1), shape=columns, initval=np.zeros(columns, int))
        pm.Normal("y", X @ (z * pm.Normal("beta", 0, slab_sd, shape=columns)), 1, observed=y)
        pm.Deterministic("statistic", z.sum())
    return model


def plackett_luce(size: int) -> Any:
    """Judged by the places of the lightest, the median and the heaviest item."""
    scores = np.random.default_rng(0).standard_normal(size)
    with pm.Model() as model:
        places = pt.argsort(PlackettLuce("z", scores))
        pm.Deterministic("statistic", places[np.argsort(scores)[[0, size // 2, -1]]])
    return model
