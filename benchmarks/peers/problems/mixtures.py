"""Mixtures of normal distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.peers.problems.problem import Arrays, Problem
from tests import zoo


def _by_mean(draws: Arrays) -> dict[str, np.ndarray]:
    order = np.argsort(draws["mu"], axis=1)
    names = [name for name in ("w", "mu", "sigma") if name in draws]
    return {name: np.take_along_axis(draws[name], order, 1) for name in names}


def easy_mixture() -> Problem:
    rng, weights, means = np.random.default_rng(0), [0.5, 0.3, 0.2], np.array([-2.5, 0.0, 2.5])
    labels = rng.choice(3, size=2000, p=weights)
    y = means[labels] + rng.normal(size=2000)
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 5, shape=3)
        z = pm.Categorical("z", w, shape=y.size)
        pm.Normal("y", mu[z], 1, observed=y)
    data = {"y": y, "concentration": np.ones(3), "prior_sd": 5.0}
    return Problem(model, data, {"w": np.array(weights), "mu": means, "z": labels}, _by_mean)


def overlapping_mixture() -> Problem:
    rng = np.random.default_rng(0)
    noise, labels = rng.standard_normal(4000), (rng.random(4000) < 0.8).astype(int)
    y = noise + labels - 0.5
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.full(2, 0.5)), pm.Normal("mu", 0, 1, shape=2)
        z = pm.Categorical("z", w, shape=y.size)
        pm.Normal("y", mu[z], 1, observed=y)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        larger = np.argmax(draws["w"], axis=1)[:, None]
        return {name: np.take_along_axis(draws[name], larger, 1) for name in ("w", "mu")}

    data = {"y": y, "concentration": np.full(2, 0.5), "prior_sd": 1.0}
    truth = {"w": np.array([0.2, 0.8]), "mu": np.array([-0.5, 0.5]), "z": labels}
    return Problem(model, data, truth, quantities)


def ordered_mixture() -> Problem:
    model, means = zoo.gaussian_mixture("large"), np.linspace(-5, 5, 5)
    y = model.rvs_to_values[model["y"]].data
    labels = np.argmin(abs(y[:, None] - means), axis=1)
    truth = {"w": np.full(5, 0.2), "mu": means, "sigma": np.full(5, 0.8), "z": labels}
    return Problem(model, {"y": y}, truth, _by_mean)


def close_mixture(rows: int = 1000) -> Problem:
    """Two components of unknown scales, so close that the data have one mode."""
    rng, weights = np.random.default_rng(0), np.array([0.6, 0.4])
    means, scales = np.array([-0.7, 0.7]), np.array([1.0, 0.7])
    labels = rng.choice(2, size=rows, p=weights)
    y = rng.normal(means[labels], scales[labels])
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.full(2, 2.0)), pm.Normal("mu", 0, 2, shape=2)
        sigma = pm.HalfNormal("sigma", 1, shape=2)
        z = pm.Categorical("z", w, shape=rows)
        pm.Normal("y", mu[z], sigma[z], observed=y)
    truth = {"w": weights, "mu": means, "sigma": scales, "z": labels}
    return Problem(model, {"y": y}, truth, _by_mean)


def _by_first_mean(draws: Arrays) -> dict[str, np.ndarray]:
    factors = np.zeros((*draws["mu"].shape, 4))
    factors[..., *np.tril_indices(4)] = np.stack([draws[f"chol{k}"] for k in range(3)], axis=1)
    own = {
        "w": draws["w"],
        "mu": draws["mu"],
        "sigma": np.linalg.norm(factors, axis=3),
        "log determinant": 2 * np.log(np.diagonal(factors, axis1=2, axis2=3)).sum(axis=2),
    }
    order = np.argsort(draws["mu"][:, :, 0], axis=1)
    return {name: x[np.arange(len(x))[:, None], order] for name, x in own.items()}


def lkj_mixture(rows: int = 340) -> Problem:
    """Three clusters in four dimensions, of which two touch. Each has its own covariance."""
    rng, weights = np.random.default_rng(0), np.array([0.45, 0.35, 0.2])
    means = np.array([[-1.0, 0.6, -0.8, -0.6], [0.4, -1.1, 1.2, 1.1], [1.0, 0.6, -0.4, -0.6]])
    shapes = [(0.55, 0.4), (0.5, 0.7), (0.6, 0.55)]
    factors = np.array([sd * np.linalg.cholesky(r + (1 - r) * np.eye(4)) for sd, r in shapes])
    labels = rng.choice(3, size=rows, p=weights)
    y = means[labels] + np.einsum("nij,nj->ni", factors[labels], rng.normal(size=(rows, 4)))
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 2, shape=(3, 4))
        sd = pm.HalfNormal.dist(1, shape=4)
        chols = [pm.LKJCholeskyCov(f"chol{k}", n=4, eta=2, sd_dist=sd)[0] for k in range(3)]
        z = pm.Categorical("z", w, shape=rows)
        pm.MvNormal("y", mu[z], chol=pt.stack(chols)[z], observed=y)
    packed = {f"chol{k}": factor[np.tril_indices(4)] for k, factor in enumerate(factors)}
    truth = {"w": weights, "mu": means, **packed, "z": labels}
    return Problem(model, {"y": y}, truth, _by_first_mean)
