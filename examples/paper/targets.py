"""The paper's targets, as PyMC models. Each has one variable, `x`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_discrete_hmc import PlackettLuce


class Target(NamedTuple):
    name: str
    model: pm.Model
    start: Callable[[np.random.Generator], np.ndarray]
    label: str  # of the slow quantity
    slow: Callable[[np.ndarray], float | np.ndarray]
    directions: str
    refresh_rate: float


@functools.cache
def hypercube(m: int) -> Target:
    """`m` bits held at 0, `m` free bits whose sum is uniform, and `m` bits held at 1."""
    counts = np.arange(m + 1)
    log_weights = special.gammaln(counts + 1) + special.gammaln(m - counts + 1)
    with pm.Model() as model:
        x = pm.Bernoulli("x", np.repeat([0.0, 0.5, 1.0], m))
        pm.Potential("flat_sum", pt.as_tensor(log_weights)[x[m : 2 * m].sum()])

    def exact_draw(rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([[0] * m, rng.random(m) < rng.random(), [1] * m])

    name = f"Constrained hypercube, m = {m}"
    return Target(name, model, exact_draw, "z", lambda x: (x.sum() - m) / m, "count", 1 / m)


@functools.cache
def mixture(n: int) -> Target:
    """Labels of two Gaussian clusters, with the weights and means integrated out."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(n) < 0.8, 1.0, -1.0))
    with pm.Model() as model:
        x = pm.Categorical("x", [0.5, 0.5], shape=n)
        member = pt.eq(x[:, None], np.arange(2))
        size, total = member.sum(axis=0), pt.dot(y, member)
        pm.Potential("weights", pt.gammaln(0.5 + size).sum())
        pm.Potential("means", (0.5 * total**2 / (1 + size) - 0.5 * pt.log1p(size)).sum())

    def largest(x: np.ndarray) -> float:
        return max(x.sum(), n - x.sum())

    def start(rng: np.random.Generator) -> np.ndarray:
        return (rng.random(n) < special.expit(2 * y + np.log(4))).astype(np.int64)

    name = f"Gaussian mixture, n = {n}"
    return Target(name, model, start, "largest cluster", largest, "label_pairs", 1 / n)


@functools.cache
def ranking(n: int) -> Target:
    """Plackett-Luce. Its slow quantities are the positions of the items of median, greatest and
    least weight."""
    scores = np.random.default_rng(0).normal(size=n)
    items = np.argsort(scores)[[n // 2, -1, 0]]
    with pm.Model() as model:
        PlackettLuce("x", scores)

    def exact_draw(rng: np.random.Generator) -> np.ndarray:
        return np.argsort(-rng.gumbel(scores))

    # The paper gives no refresh rate here. An item takes a time of about n to move one place, so
    # this lets it cross a tenth of the order between refreshes.
    name, rate = f"Plackett-Luce, n = {n}", 10 / n**2
    return Target(name, model, exact_draw, "position", lambda x: x.argsort()[items], "site", rate)


@functools.cache
def lattice(n: int) -> Target:
    """A standard normal on a grid with `n` points to the unit."""
    with pm.Model() as model:
        x = pm.DiscreteUniform("x", -8 * n, 8 * n)
        pm.Potential("normal", -0.5 * (x / n) ** 2)
    return Target(f"n = {n}", model, lambda rng: np.array(n), "z", lambda x: x / n, "site", 0.0)
