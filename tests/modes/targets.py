"""Models with several modes, and their exact answers."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_discrete_hmc import Permutation
from pymc_discrete_hmc.model.variables import default_start


class Target(NamedTuple):
    model: pm.Model
    in_mode: Any  # from a point to whether it lies in one chosen mode
    weight: float  # of that mode
    log_evidence: float


def _target(model, in_mode, log_weights, is_inside):
    weight = special.softmax(log_weights)[is_inside].sum()
    return Target(model, in_mode, weight, special.logsumexp(log_weights))


def magnet(size=100, field=-0.005):
    with pm.Model() as model:
        total = 2 * pm.Bernoulli("z", 0.5, shape=size).sum() - size
        pm.Potential("energy", 0.9 * total**2 / size + field * total)
    totals = 2 * np.arange(size + 1) - size
    log_weights = 0.9 * totals**2 / size + field * totals
    log_weights += stats.binom.logpmf(np.arange(size + 1), size, 0.5)
    return _target(model, lambda point: 2 * point["z"].sum() > size, log_weights, totals > 0)


def rival_sets(rate=1e-3):
    """Columns 0 to 2 explain the data, and so do columns 3 to 5."""
    rng = np.random.default_rng(7)
    X = rng.normal(size=(80, 10))
    X[:, 5] = X[:, :3].sum(1) - X[:, 3] - X[:, 4] + 0.02 * rng.normal(size=80)
    y = X[:, :3].sum(1) + 0.5 * rng.normal(size=80)
    with pm.Model() as model:
        effects = pm.Bernoulli("z", rate, shape=10) * pm.Normal("b", shape=10)
        pm.Normal("y", X @ effects, 0.5, observed=y)
    states = (np.arange(2**10)[:, None] >> np.arange(10)) & 1
    log_weights = stats.bernoulli.logpmf(states, rate).sum(axis=1)
    for k, state in enumerate(states):
        covariance = (X * state) @ X.T + 0.25 * np.eye(80)
        log_determinant = np.linalg.slogdet(2 * np.pi * covariance)[1]
        log_weights[k] -= (log_determinant + y @ np.linalg.solve(covariance, y)) / 2
    return _target(model, lambda point: point["z"][0] == 1, log_weights, states[:, 0] == 1)


def two_orderings():
    """Near one order or near its reverse."""
    with pm.Model() as model:
        distance = abs(Permutation("x", 6) - np.arange(6)).sum()
        pm.Potential("pull", 0.25 * (distance - 9.0) ** 2 - 0.3 * distance)
    orders = np.argsort(np.indices([6] * 6).reshape(6, -1).T, kind="stable")
    distances = abs(np.unique(orders, axis=0) - np.arange(6)).sum(axis=1)
    log_weights = 0.25 * (distances - 9.0) ** 2 - 0.3 * distances - np.log(720)
    return _target(
        model, lambda p: abs(p["x"] - np.arange(6)).sum() < 9, log_weights, distances < 9
    )


def far_shifts(prior=lambda: pm.Logistic("shift", 0, 4)):
    """The label and a parameter that is not conjugate must jump together."""
    y = np.array([1.2, 0.7, 1.1, 0.9, 1.4])
    with pm.Model() as model:
        centre = pt.as_tensor([-6.0, 3.0])[pm.Bernoulli("z", 0.3)]
        pm.Normal("y", centre + (shift := prior()), 0.3, observed=y)
    grid = np.linspace(-10, 15, 5001)
    log_weights = stats.norm.logpdf(y[:, None, None], np.array([[-6], [3]]) + grid, 0.3).sum(axis=0)
    log_weights += pm.logp(shift, grid).eval(mode="FAST_COMPILE") + np.log([[0.7], [0.3]])
    log_weights = special.logsumexp(log_weights, axis=1) + np.log(grid[1] - grid[0])
    return _target(model, lambda point: point["z"] == 1, log_weights, 1)


def run(step, model, seed, tune, draws, start=None):
    """The kept points, their statistics, and all warnings."""
    step.setup_chain(np.random.default_rng(seed), tune, draws)
    point, points, records, warnings = start or default_start(model), [], [], []
    for turn in range(tune + draws):
        step.tune = turn < tune
        point, (record,) = step.step(point)
        warnings += [record["warning"].message] if record["warning"] else []
        points.append(point)
        records.append(record)
    columns = {name: np.array([x[name] for x in records[tune:]]) for name in records[0]}
    return points[tune:], columns, warnings
