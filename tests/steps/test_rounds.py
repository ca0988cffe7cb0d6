"""Rounds of sweeps and parents. A correct sampler fails each comparison with chance `ALPHA`."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.updates import proposals
from tests.exactness import ALPHA, batch_p_value, logp_function, perturbed_point
from tests.insides import (
    in_rounds,
    scheduled,
)
from tests.sampling import sample

pytestmark = pytest.mark.slow

ORDERED = pm.distributions.transforms.ordered
Y = np.array([-1.3, -0.6, -0.2, 0.1, 0.5, 0.9, 1.1, 1.4, 2.0, 2.6])
COUNTS = np.array([0, 1, 1, 2, 3, 3, 5, 6])


def grid(low, high):
    """Midpoints, for the first and the second component."""
    edges = np.linspace(low, high, 601)
    return np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2, indexing="ij")


def ordered_means(z):
    pm.Normal(
        "y", pm.Normal("x", 0.5, 1, shape=2, transform=ORDERED, initval=[0, 1])[z], observed=Y
    )
    x = np.array(grid(-5, 6))
    prior = stats.norm(0.5).pdf(x).prod(0) * np.heaviside(x[1] - x[0], 0.5)
    return x, prior, stats.norm.pdf(Y, x[..., None])


def half_normal_scales(z):
    pm.Normal("y", 0.3, pm.HalfNormal("x", 1.0, shape=2)[z], observed=Y)
    x = np.array(grid(0, 6))
    return x, stats.halfnorm.pdf(x).prod(0), stats.norm.pdf(Y, 0.3, x[..., None])


def ordered_rates(z):
    rates = pm.HalfNormal("x", 3.0, shape=2, transform=ORDERED, initval=[1, 3])
    pm.Poisson("y", rates[z], observed=np.resize(COUNTS, Y.size))
    x = np.array(grid(0, 15))
    prior = stats.halfnorm(scale=3).pdf(x).prod(0) * np.heaviside(x[1] - x[0], 0.5)
    return x, prior, stats.poisson.pmf(np.resize(COUNTS, Y.size), x[..., None])


def p_value_of_proposals(build):
    """No other step moves the parents, so the proposals must get them right alone."""
    with pm.Model() as model:
        x, prior, likelihoods = build(pm.Categorical("z", [0.4, 0.6], shape=Y.size))
        step = scheduled(in_rounds, rng=1)
    assert [v.name for v in step.vars] == ["z"] and "Let 'x' follow" in step.explain()
    natural = Program(
        [value := model.rvs_to_values[model["x"]]], model.replace_rvs_by_values([model["x"]])
    )
    point, rows = perturbed_point(model), []
    step.stop_tuning()
    for _ in range(4100):
        point, (found,) = step.step(point)
        (parent,) = natural(point[value.name])
        rows.append([*parent, *parent**2, point["z"].mean()])
    np.testing.assert_allclose(found["dhmc_logp"], logp_function(model)(point), rtol=1e-6)
    mixed = 0.4 * likelihoods[0] + 0.6 * likelihoods[1]
    weights = prior * mixed.prod(-1)
    features = [*x, *x**2, np.mean(0.6 * likelihoods[1] / np.maximum(mixed, 1e-300), axis=-1)]
    return batch_p_value(rows[100:], [np.average(f, weights=weights) for f in features], 50)


@pytest.mark.parametrize("build", [ordered_means, half_normal_scales, ordered_rates])
def test_proposals_match_quadrature(build):
    assert p_value_of_proposals(build) > ALPHA


def test_a_missing_jacobian_is_noticed(monkeypatch):
    monkeypatch.setattr(proposals, "log_jacobian", lambda law, value, u, is_real: 0.0 * u.sum())
    assert p_value_of_proposals(ordered_means) < ALPHA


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


def test_the_same_seed_gives_the_same_rounds():
    with large_mixture(1.5, ordered=True) as model:
        steps = [
            DiscreteHMC(),
            pm.Metropolis([model["mu"]], compile_kwargs={"mode": "FAST_COMPILE"}),
        ]
        runs = [
            sample(steps, draws=5, tune=155, chains=2, **options)
            for options in ({"cores": 2, "mp_ctx": "spawn"}, {})
        ]
    assert not runs[0].sample_stats["dhmc_collapsed"].any()
    for name in ("z", "w", "mu"):
        assert runs[0].posterior[name].equals(runs[1].posterior[name])
