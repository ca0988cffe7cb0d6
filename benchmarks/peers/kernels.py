"""Compiles the kernels that all models share, and prints the CPU time: `kernels ENTRY ...`.

It samples small models with the step of each of our entries.
"""

import importlib
import itertools
import sys
import time

import numpy as np
import pymc as pm

from pymc_discrete_hmc import Permutation, PlackettLuce
from tests import zoo


def _chain() -> pm.Model:
    with pm.Model() as model:
        P, rate = pm.Dirichlet("P", np.ones((4, 4))), pm.LogNormal("rate", shape=4)
        z = pm.Categorical("z", np.full(4, 0.25), shape=7)
        pm.Potential("transitions", pm.logp(pm.Categorical.dist(P[z[:-1]]), z[1:]))
        pm.Poisson("y", rate[z], observed=[0, 0, 1, 4, 5, 3, 0])
    return model


def _counts() -> pm.Model:
    with pm.Model() as model:
        count = pm.Poisson("count", pm.LogNormal("rate"), shape=3)
        pm.Normal("y", count, pm.HalfNormal("sigma"), observed=[0.2, 1.1, 3.5])
    return model


def _outliers() -> pm.Model:
    """It has enough sites for the default options to sum them out, and so to use NUTS."""
    with pm.Model() as model:
        is_outlier = pm.Bernoulli("is_outlier", logit_p=pm.Normal("odds", -2), shape=80)
        scale = pm.LogNormal("scale") * (1 + 4 * is_outlier)
        pm.Logistic("y", 0, scale, observed=np.linspace(-2, 2, 80) ** 3)
    return model


def _probit_selection() -> pm.Model:
    X = np.random.default_rng(0).normal(size=(40, 20))
    with pm.Model() as model:
        effects = pm.Bernoulli("include", 0.2, shape=20) * pm.Normal("beta", shape=20)
        pm.Bernoulli("y", pm.math.invprobit(X @ effects), observed=X[:, 0] > 0.5 * X[:, 1] ** 3)
    return model


def _models() -> list[pm.Model]:
    """None is among the problems, whose own code has to stay cold."""
    with pm.Model() as ordering:
        PlackettLuce("order", [1.0, 2.0, 3.0])
        Permutation("other", 4)
    with pm.Model() as independent:
        pm.Bernoulli("coins", 0.3, shape=4)
    with pm.Model() as families:
        z = pm.Categorical("z", pm.Dirichlet("w", [1.0, 1.0]), shape=3)
        pm.Normal("y", pm.Normal("mu", shape=2)[z], observed=[0.0, 1.0, 2.0])
        pm.Bernoulli("x", pm.Beta("p", 1, 1, shape=2)[z], observed=[0, 1, 1])
    selections = zoo.ssvs_switch("tiny"), _probit_selection()
    return [families, _chain(), _counts(), _outliers(), *selections, ordering, independent]


if __name__ == "__main__":
    entries = [importlib.import_module(f"benchmarks.peers.samplers.{x}") for x in sys.argv[1:]]
    began = time.process_time()
    for entry, model in itertools.product(entries, _models()):
        with model:
            pm.sample(
                20,
                tune=100,
                step=entry.make_step(),
                chains=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
    print(time.process_time() - began)
