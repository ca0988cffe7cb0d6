"""Rounds of sweeps and parents."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import perturbed_point
from tests.insides import (
    in_rounds,
    scheduled,
)
from tests.sampling import sample

pytestmark = pytest.mark.slow

ORDERED = pm.distributions.transforms.ordered


def large_mixture(separation, concentration=1.0, labels=2, ordered=False):
    rng = np.random.default_rng(0)
    y = rng.normal(separation * np.where(rng.random(3000) < 0.8, 1, -1))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.full(labels, concentration)), shape=y.size)
        options = {"transform": ORDERED, "initval": [-1, 1]} if ordered else {}
        pm.Normal("y", pm.Normal("mu", 0, 1.5, shape=labels, **options)[z], 1.0, observed=y)
    return model


def tuned(model, draws=160):
    step, point = DiscreteHMC(model=model, rng=1), perturbed_point(model)
    for draw in range(draws + 1):
        if draw == draws:
            step.stop_tuning()
        point, (found,) = step.step(point)
    return step, point, found


@pytest.mark.parametrize(("separation", "stays_collapsed"), [(0.5, True), (1.2, False)])
def test_warm_up_takes_rounds_only_where_they_beat_a_trajectory(separation, stays_collapsed):
    step, point, found = tuned(large_mixture(separation))
    assert found["dhmc_collapsed"] == stays_collapsed
    assert (found["dhmc_directions"] > 0) == stays_collapsed
    assert (found["dhmc_rounds"] > 1) != stays_collapsed
    step.set_rng(1)
    assert step.step(point)[1][0]["dhmc_collapsed"], "a new chain starts afresh"


def test_parents_near_underflow_keep_the_moves_collapsed():
    step, _, found = tuned(large_mixture(2.5, concentration=1e-4, labels=4), draws=110)
    assert (
        "Either:" in step.explain() and found["dhmc_collapsed"] and np.isfinite(found["dhmc_logp"])
    )


def test_the_log_density_is_right_where_a_probability_rounds_to_one():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=4)
        pm.Bernoulli("y", pm.Beta("q", 1, 0.02, shape=2)[z], observed=np.ones(4, int))
        step = scheduled(in_rounds, rng=1)
    point, largest = perturbed_point(model), 0
    for _ in range(20):
        point, (found,) = step.step(point)
        u, largest = point["q_logodds__"], max(largest, *point["q_logodds__"])
        prior = np.log(0.02) + special.log_expit(u) + 0.02 * special.log_expit(-u)
        expected = prior.sum() + np.sum(np.log(0.5) + special.log_expit(u)[point["z"]])
        # Just short of rounding to 1, the model's own graph has few digits left.
        assert found["dhmc_logp"] == pytest.approx(expected, abs=1.5 if 25 < u.max() < 38 else 1e-3)
    assert largest > 40 and not found["dhmc_collapsed"]


def test_the_same_seed_gives_the_same_choice():
    with large_mixture(1.5, ordered=True) as model:
        steps = [
            DiscreteHMC(),
            pm.Metropolis([model["mu"]], compile_kwargs={"mode": "FAST_COMPILE"}),
        ]
        runs = [
            sample(steps, draws=5, tune=155, chains=2, **options)
            for options in ({"cores": 2, "mp_ctx": "spawn"}, {})
        ]
    assert (runs[0].sample_stats["dhmc_n_steps"] > 0).all(), "the sums have won in each chain"
    for name in ("z", "w", "mu"):
        assert runs[0].posterior[name].equals(runs[1].posterior[name])
