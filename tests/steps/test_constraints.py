"""Constraints are explored, and impossible starts repaired."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import Permutation
from tests import zoo
from tests.exactness import (
    ALPHA,
    Law,
    enumerate_law,
    logp_function,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    chain_of,
    scan_settings,
    scanning,
)

pytestmark = pytest.mark.slow


def require(condition):
    pm.Potential("constraint", pt.switch(condition, 0.0, -np.inf))


@pytest.mark.parametrize("name", ["fixed_sum", "mallows_ranking", "shuffled_regression"])
def test_all_states_are_reached_without_the_likelihood(name):
    model = zoo.ZOO[name]("tiny")
    model.observed_RVs.clear()
    del model.potentials[1:]
    states = run_chain(
        scanning(model=model, rng=1, collapse=False), model, perturbed_point(model), 12_000
    )
    visited = np.unique(states, axis=0)
    assert len(visited) == 120
    assert long_run_p_value(Law(visited, np.full(120, 1 / 120)), states) > ALPHA


def sum_of_counts():
    require(pt.eq(pm.Poisson("k", [1.0, 2.0, 4.0]).sum(), 9))
    return {"k": range(10)}


def sum_of_two_variables():
    require(pt.eq(pm.Poisson("a", 30.0) + pm.Binomial("b", 40, 0.3), 35))
    return {"a": range(36), "b": range(36)}


def one_in_each_row():
    require(pt.eq(pm.Bernoulli("z", [0.2, 0.5, 0.7], shape=(3, 3)).sum(1), 1))
    return {"z": range(2)}


def latent_total():
    pm.Multinomial("parts", pm.DiscreteUniform("total", 2, 6), [0.3, 0.7])
    return {"total": range(2, 7), "parts": range(7)}


@pytest.mark.parametrize(
    "build", [sum_of_counts, sum_of_two_variables, one_in_each_row, latent_total]
)
def test_constrained_model_matches_enumeration(build):
    with pm.Model() as model:
        values = build()
    point = perturbed_point(model)
    states = run_chain(scanning(model=model, rng=1), model, point)
    assert long_run_p_value(enumerate_law(model, point, values), states) > ALPHA


def test_paired_moves_become_rare_where_they_do_not_help():
    def share(name):
        model = zoo.ZOO[name]("large")
        step = scanning(model=model, rng=1, collapse=False)
        run_chain(step, model, perturbed_point(model), draws=1, tune=60)
        return scan_settings(step).pairs[0] / chain_of(step).state.sites.size

    assert 0 < share("ising_grid") < 0.1
    assert share("fixed_sum") > 0.9


def without_initvals(name):
    model = zoo.ZOO[name]("large")
    model.rvs_to_initial_values.update(dict.fromkeys(model.free_RVs))
    return model


def rare_species():
    with pm.Model() as model:
        present = pm.Bernoulli("present", 0.3, shape=300)
        pm.Binomial("seen", 4, present * pm.Beta("p", 1, 1), observed=np.arange(300) % 3)
    return model


def far_count():
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("N", 5.0, shape=2), 0.5, observed=[70_000, 3])
    return model


def index_out_of_range():
    with pm.Model() as model:
        pm.Normal("y", pt.as_tensor([0.0, 1.0, 2.0])[pm.Poisson("k", 20.0)], observed=1)
    return model


def derangement():
    with pm.Model() as model:
        require(pt.neq(Permutation("x", 30), np.arange(30)))
    return model


STARTS = {
    **{
        name: lambda name=name: without_initvals(name)
        for name in (
            "n_mixture",
            "fixed_sum",
            "mallows_ranking",
            "shuffled_regression",
        )
    },
    **{
        build.__name__: build
        for build in (rare_species, far_count, index_out_of_range, derangement)
    },
}


@pytest.mark.parametrize("name", STARTS)
def test_an_impossible_start_is_repaired(name):
    model = STARTS[name]()
    point, logp = perturbed_point(model), logp_function(model)
    assert logp(point) == -np.inf
    point, (stats,) = scanning(model=model, rng=1, collapse=False).step(point)
    assert np.isfinite(logp(point))
    np.testing.assert_allclose(stats["dhmc_logp"], logp(point), rtol=1e-6)
