"""The laws of orderings inside mixtures and custom laws."""

import itertools

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

from pymc_discrete_hmc import DiscreteHMC, Mallows, Permutation, PlackettLuce
from pymc_discrete_hmc.model.variables import default_start
from tests.exactness import ALPHA, INTERPRETED, batch_p_value, enumerate_law

SCORES, WEIGHTS = np.array([0.0, 0.7, 1.4]), [0.7, 0.3]
ORDERINGS = list(itertools.permutations(range(3)))


def opposed():
    return [PlackettLuce.dist(SCORES), PlackettLuce.dist(-SCORES)]


def custom(**options):
    return pm.CustomDist(
        "x",
        SCORES,
        dist=lambda scores, size: PlackettLuce.dist(scores, size=size),
        signature="(n)->(n)",
        **options,
    )


WRAPPERS = {
    "listed": lambda: pm.Mixture("x", WEIGHTS, opposed()),
    "stacked": lambda: pm.Mixture("x", WEIGHTS, PlackettLuce.dist(np.stack([SCORES, -SCORES]))),
    "nested": lambda: pm.Mixture(
        "x", WEIGHTS, [pm.Mixture.dist(WEIGHTS, opposed()), Permutation.dist(3)]
    ),
    "mallows": lambda: pm.Mixture(
        "x", WEIGHTS, [Mallows.dist([2, 0, 1], 1.0), Permutation.dist(3)]
    ),
    "custom": custom,
    "own logp": lambda: custom(logp=lambda x, scores: pm.logp(PlackettLuce.dist(-scores), x)),
}


def chosen_steps(model):
    _, chosen = assign_step_methods(model)
    return {value.name: step for step, values in chosen.items() for value in values}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_gets_our_step_and_starts_at_an_ordering(wrapper):
    with pm.Model() as model:
        WRAPPERS[wrapper]()
    assert chosen_steps(model) == {"x": DiscreteHMC}
    assert sorted(default_start(model)["x"]) == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["listed", "stacked", "own logp"])
def test_plain_sampling_of_a_wrapper_is_exact(wrapper):
    with pm.Model() as model:
        WRAPPERS[wrapper]()
        options = {"compute_convergence_checks": False, "compile_kwargs": INTERPRETED}
        trace = pm.sample(1000, tune=20, chains=1, random_seed=1, progressbar=False, **options)
    law = enumerate_law(model, default_start(model), {"x": ORDERINGS})
    visits = law.numbers_of(trace.posterior["x"].values[0])[:, None] == np.arange(6)
    assert visits.any(axis=1).all()
    assert batch_p_value(visits[:, 1:].astype(float), law.probabilities[1:], 50) > ALPHA


def test_other_laws_keep_their_steps_and_starts():
    with pm.Model() as model:
        first = Permutation("order", 3)[0]
        pm.Mixture("counts", WEIGHTS, [pm.Poisson.dist(first + 10), pm.Poisson.dist(20)])
        pm.Mixture("shares", WEIGHTS, pm.Multinomial.dist(10, [[0.0, 1.0], [1.0, 0.0]]))
        pm.CustomDist("custom", first, dist=lambda k, size: pm.Poisson.dist(k + 1, size=size))
    others = dict.fromkeys(["counts", "shares", "custom"], pm.Metropolis)
    assert chosen_steps(model) == {"order": DiscreteHMC, **others}
    start = default_start(model)
    assert start["counts"] == 13 and list(start["shares"]) == [3, 7]
