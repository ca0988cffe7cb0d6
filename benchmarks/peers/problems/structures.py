"""Labels with a structure: in documents, a network, a grid, a chain or an ordering."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.peers.problems.problem import Arrays, Problem
from pymc_discrete_hmc import Mallows, Permutation
from tests import zoo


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

    truth = {"w": np.full(4, 0.25), "B": rates, "z": labels}
    return Problem(model, {"links": links}, truth, quantities)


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


def _states_by_mean(draws: Arrays) -> dict[str, np.ndarray]:
    order = np.argsort(draws["mu"], axis=1)
    own = {"mu": draws["mu"], "stay": np.diagonal(draws["P"], axis1=1, axis2=2)}
    ordered = {name: np.take_along_axis(x, order, 1) for name, x in own.items()}
    return {**ordered, "sigma": draws["sigma"]}


def hidden_markov(length: int = 500) -> Problem:
    """Three states that each last about 33 steps, and that no single observation tells apart."""
    rng, means = np.random.default_rng(1), np.array([-1.5, 0.0, 1.5])
    transitions, states = 0.015 + 0.955 * np.eye(3), np.zeros(length, int)
    for t in range(1, length):
        states[t] = rng.choice(3, p=transitions[states[t - 1]])
    y = means[states] + rng.normal(size=length)
    with pm.Model() as model:
        P = pm.Dirichlet("P", 1 + 20 * np.eye(3))
        mu, sigma = pm.Normal("mu", 0, 3, shape=3), pm.HalfNormal("sigma", 2)
        z = pm.Categorical("z", np.full(3, 1 / 3), shape=length)
        pm.Potential("transitions", pt.log(P[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], sigma, observed=y)
    truth = {"P": transitions, "mu": means, "sigma": 1.0, "z": states}
    return Problem(model, {"y": y}, truth, _states_by_mean)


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
