"""The problems: seeded data, the model as a PyMC user writes it, and what is judged of a trace.

Every sampler starts at the values that made the data. That spares the slow ones a burn-in which
they could not finish, and puts all in the same mode.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit

from pymc_discrete_hmc import GPriorRegression, Mallows, Permutation
from tests import zoo

Arrays = Mapping[str, np.ndarray]


class Problem(NamedTuple):
    model: Any
    data: dict[str, Any]  # for the peers that cannot read a PyMC model
    start: dict[str, Any]
    # From draws of the variables, a row each, to quantities that no relabelling changes.
    quantities: Callable[[Arrays], dict[str, np.ndarray]]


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
    start = {"w": np.array([0.2, 0.8]), "mu": np.array([-0.5, 0.5]), "z": labels}
    return Problem(model, data, start, quantities)


def ordered_mixture() -> Problem:
    model, means = zoo.gaussian_mixture("large"), np.linspace(-5, 5, 5)
    y = model.rvs_to_values[model["y"]].data
    labels = np.argmin(abs(y[:, None] - means), axis=1)
    start = {"w": np.full(5, 0.2), "mu": means, "sigma": np.full(5, 0.8), "z": labels}
    return Problem(model, {"y": y}, start, _by_mean)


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


def logistic_selection() -> Problem:
    rng = np.random.default_rng(0)
    X, effects = _chained_columns(rng, (500, 500), 0.6), np.zeros(500)
    effects[::50] = rng.choice([-1, 1], 10) * rng.uniform(0.4, 1.2, 10)
    y = rng.binomial(1, expit(X @ effects))
    with pm.Model() as model:
        include = pm.Bernoulli("include", 0.03, shape=500)
        beta, alpha = pm.Normal("beta", 0, 1.5, shape=500), pm.Normal("alpha", 0, 1.5)
        pm.Bernoulli("y", logit_p=alpha + X @ (include * beta), observed=y)
    start = {"include": (effects != 0).astype(int), "beta": effects, "alpha": 0.0}
    return Problem(model, {"X": X, "y": y, "rate": 0.03}, start, _selected)


def lda() -> Problem:
    rng, doc = np.random.default_rng(0), np.repeat(np.arange(40), 50)
    shares, topics = rng.dirichlet(np.full(5, 0.5), 40), rng.dirichlet(np.full(100, 0.2), 5)
    labels = np.array([rng.choice(5, p=shares[d]) for d in doc])
    word = np.array([rng.choice(100, p=topics[k]) for k in labels])
    with pm.Model() as model:
        theta = pm.Dirichlet("theta", np.full(5, 0.5), shape=(40, 5))
        phi = pm.Dirichlet("phi", np.full(100, 0.5), shape=(5, 100))
        z = pm.Categorical("z", theta[doc])
        pm.Categorical("word", phi[z], observed=word)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        pairs = zip(draws["theta"], draws["phi"], strict=True)
        fit = np.array([np.log((theta @ phi)[doc, word]).sum() for theta, phi in pairs])
        return {"fit": fit, "topic shares": np.sort(draws["theta"].mean(axis=1), axis=1)}

    smooth = {"theta": 0.99 * shares + 0.002, "phi": 0.99 * topics + 0.0001}
    return Problem(model, {"doc": doc, "word": word}, {**smooth, "z": labels}, quantities)


def block_model() -> Problem:
    rng = np.random.default_rng(0)
    labels, rates = rng.integers(4, size=200), np.where(np.eye(4), 0.25, 0.05)
    links = rng.binomial(1, rates[labels[:, None], labels])
    with pm.Model() as model:
        w, B = pm.Dirichlet("w", np.full(4, 2.0)), pm.Beta("B", 1, 1, shape=(4, 4))
        z = pm.Categorical("z", w, shape=200)
        pm.Bernoulli("links", B[z[:, None], z[None, :]], observed=links)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        within = np.sort(np.diagonal(draws["B"], axis1=1, axis2=2), axis=1)
        return {"w": np.sort(draws["w"], axis=1), "within": within}

    start = {"w": np.full(4, 0.25), "B": rates, "z": labels}
    return Problem(model, {"links": links}, start, quantities)


def ising() -> Problem:
    model = zoo.ising_grid("large")
    rows, columns = np.mgrid[:48, :48] / 48
    disc = np.hypot(rows - 0.45, columns - 0.45) < 0.3

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        z = draws["z"]
        edges = (z[:, 1:] != z[:, :-1]).sum((1, 2)) + (z[:, :, 1:] != z[:, :, :-1]).sum((1, 2))
        return {"area": z.sum((1, 2)), "edges": edges}

    data = {"y": model.rvs_to_values[model["y"]].data, "coupling": 0.4, "sd": 1.5}
    return Problem(model, data, {"z": disc.astype(int)}, quantities)


def occupancy() -> Problem:
    rng = np.random.default_rng(0)
    forest, wind = rng.normal(size=1000), rng.normal(size=(1000, 4))
    present = rng.binomial(1, expit(0.2 + forest))
    y = rng.binomial(1, present[:, None] * expit(-0.5 - 0.6 * wind))
    with pm.Model() as model:
        occ, det = pm.Normal("occ", 0, 1.5, shape=2), pm.Normal("det", 0, 1.5, shape=2)
        z = pm.Bernoulli("z", logit_p=occ[0] + occ[1] * forest)
        pm.Bernoulli("y", z[:, None] * pm.math.invlogit(det[0] + det[1] * wind), observed=y)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        return {"occ": draws["occ"], "det": draws["det"], "occupied": draws["z"].sum(axis=1)}

    start = {"occ": np.array([0.2, 1.0]), "det": np.array([-0.5, -0.6]), "z": present}
    return Problem(model, {"forest": forest, "wind": wind, "y": y}, start, quantities)


def ranking() -> Problem:
    """Twenty judges order thirty items. `center[position]` is an item."""
    rng = np.random.default_rng(0)
    orderings = np.argsort(np.arange(30) + rng.normal(0, 9, (20, 30)), axis=1)
    with pm.Model() as model:
        Mallows("orderings", Permutation("center", 30), 4.0, observed=orderings)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        return {"rank": np.argsort(draws["center"], axis=1)}

    data = {"orderings": orderings, "alpha": 4.0}
    return Problem(model, data, {"center": np.arange(30)}, quantities)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    build.__name__: build
    for build in (
        easy_mixture,
        overlapping_mixture,
        ordered_mixture,
        sparse_selection,
        correlated_selection,
        g_prior_selection,
        logistic_selection,
        lda,
        block_model,
        ising,
        occupancy,
        ranking,
    )
}
