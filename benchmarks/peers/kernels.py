"""Compiles the kernels that all models share, by sampling small models, and prints the CPU time."""

import time

import pymc as pm

from pymc_discrete_hmc import DiscreteHMC, Permutation, PlackettLuce
from tests import zoo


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
    return [families, zoo.hmm_indexed("tiny"), zoo.ssvs_switch("tiny"), ordering, independent]


if __name__ == "__main__":
    began = time.process_time()
    for model in _models():
        with model:
            pm.sample(
                20,
                tune=100,
                step=DiscreteHMC(),
                chains=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
    print(time.process_time() - began)
