"""Warm-up finds what is slow, wastes nothing where nothing is, and keeps the posterior exact."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import slow_models
from pymc_discrete_hmc import Permutation
from pymc_discrete_hmc.tuning import directions
from tests import zoo
from tests.dynamics.test_scan import invariance_p_values
from tests.exactness import (
    ALPHA,
    Law,
    batch_p_value,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    sampler_of,
    scan_settings,
    scanning,
    tuned_sweeps,
)
from tests.sampling import sample

pytestmark = pytest.mark.slow


def tuned(model, tune=400, draws=1, **options):
    step = scanning(model=model, rng=1, collapse=False, **options)
    return step, run_chain(step, model, perturbed_point(model), draws, tune)


def test_the_flat_count_is_found_from_a_corner_and_reported_by_workers(caplog):
    """Its relaxation time is a quarter of the sites. Gibbs needs 40,000 ratios a sample."""
    caplog.set_level(logging.INFO, logger="pymc")
    with slow_models.flat_count(400):
        trace = sample(draws=400, tune=300, chains=2, cores=2, mp_ctx="fork")
    found = trace.sample_stats
    assert np.all(found["dhmc_directions"] >= 1)
    assert np.all(found["dhmc_relaxation"].std("draw") < 1e-9), "tuning must be frozen"
    assert np.all((found["dhmc_relaxation"] > 50) & (found["dhmc_relaxation"] < 200))
    assert found["dhmc_ratios"].sum() / az.ess(trace.posterior["statistic"].values) < 8000
    assert caplog.text.count("mostly the sum of 'z'") == 2


def slow_contrast(size=300):
    """Only the sum with hidden signs is slow, and it appears in the graph as no sum of data."""
    signs = np.random.default_rng(0).integers(2, size=size)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=size)
        agree = pt.eq(z, signs).sum()
        pm.Potential("flat", pt.gammaln(agree + 1) + pt.gammaln(size - agree + 1))
    return model


@pytest.mark.parametrize("source", ["the sums in the log density", "a learnt combination"])
def test_a_hidden_direction_is_found(source, monkeypatch):
    if source == "a learnt combination":
        monkeypatch.setattr("pymc_discrete_hmc.ratios.compiler.sums_over_sites", lambda *_: [])
    model = slow_contrast()
    step, lengths, names = scanning(model=model), [], []
    for seed in range(1, 8):  # a learnt direction is rough, so the typical chain is judged
        step.set_rng(seed)
        point = perturbed_point(model)
        for _ in range(850):
            point, _ = step.step(point)
        lengths.append(tuned_sweeps(step))
        step.stop_tuning()
        news = step.step(point)[1][0]["warning"]
        names.append(not news or source in news.message)
    assert all(names)
    assert np.median(lengths) > 3


@pytest.mark.parametrize("given", ["site", "label_pairs", "count", "expression"])
def test_given_directions_get_a_length_too(given):
    model = slow_models.flat_count(200)
    step, _ = tuned(model, directions=model["z"][:190].sum() if given == "expression" else given)
    assert (tuned_sweeps(step) > 3) == (given != "site")  # no single site is slow


def test_item_positions_are_followed_where_far_swaps_fail():
    with pm.Model() as model:
        places = pt.argsort(Permutation("x", 40))
        pm.Potential("only_one_item_is_free", pt.switch(places[2:] > places[1:-1], 0.0, -np.inf))
    step, states = tuned(model, draws=4000)
    assert batch_p_value(np.argmin(states, axis=1), 19.5, batches=100) > ALPHA
    assert scan_settings(step).near_share[0] > 0.9


def test_far_swaps_take_over_where_they_work():
    step, _ = tuned(slow_models.plackett_luce(100))
    assert 0 < scan_settings(step).near_share[0] < 0.2
    assert tuned_sweeps(step) == 0


@pytest.mark.parametrize(
    "build", [lambda: slow_models.ising(16, 0.0), lambda: slow_models.mixture(300, 2, 3.0)]
)
@pytest.mark.parametrize("tune", [0, 50, 200, 1000])
def test_no_trajectory_where_gibbs_is_fast(build, tune):
    step, states = tuned(build(), tune)
    _, (found,) = step.step(sampler_of(step).space.values_of(states[-1]))
    assert found["dhmc_directions"] == found["dhmc_sweeps"] == 0


def test_other_steps_and_label_switches_do_not_fool_it():
    """The counts spread widely across draws, but only because the other variables move."""
    model, rng = zoo.gaussian_mixture("large"), np.random.default_rng(0)
    step, point = scanning(model=model, rng=1, collapse=False), perturbed_point(model)
    for draw in range(501):
        point["w_simplex__"] = 0.98 * point["w_simplex__"] + 0.05 * rng.normal(size=4)
        if draw == 350:
            point["z"] = 4 - point["z"]
        if draw == 500:
            step.stop_tuning()
        point, (found,) = step.step(point)
    assert found["dhmc_directions"] == found["dhmc_sweeps"] == 0


def test_the_cap_on_sweeps_warns(monkeypatch, chain_warnings):
    monkeypatch.setattr(directions, "MAX_SWEEPS", 3)
    with slow_models.flat_count(400):
        trace = sample(tune=200)
    assert trace.sample_stats["dhmc_sweeps"].max() <= 5
    (text,) = chain_warnings()
    assert "Pass a larger `sweeps`" in text


def test_sites_that_trade_off_are_exchanged():
    """One of two equal columns is needed. Both, or neither, is far less likely."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 60))
    X[:, 47] = X[:, 3]
    with pm.Model() as model:
        pm.Normal(
            "y", X @ pm.Bernoulli("z", 0.05, shape=60), observed=X[:, 3] + rng.normal(size=40)
        )
    step, states = tuned(model, tune=100, draws=2000)
    assert [3, 47] in scan_settings(step).exchange_pairs.tolist()
    assert np.mean(np.diff(states[:, 3]) != 0) > 0.3
    assert batch_p_value(states[:, 3], 0.5, batches=100) > ALPHA


def test_the_few_doubtful_sites_get_extra_passes():
    """Three sites switch together, through states that are about 50 times less likely."""
    with pm.Model() as model:
        on = pm.Bernoulli("z", np.where(np.arange(400) < 3, 0.5, 1e-4))[:3].sum()
        pm.Potential("together", -2.0 * on * (3 - on))
    step, states = tuned(model, tune=1000, draws=4000)
    assert step.step({"z": states[-1]})[1][0]["dhmc_passes"] > 0
    assert {0, 1, 2} <= set(scan_settings(step).uncertain_sites[:3])
    weights = np.array([1, 3 * np.exp(-4), 3 * np.exp(-4), 1])
    law = Law(np.arange(4)[:, None], weights / weights.sum())
    assert long_run_p_value(law, states[:, :3].sum(axis=1, keepdims=True)) > ALPHA
    assert states[:, 3:].any(axis=0).sum() > 50, "the other sites are still visited"


def test_tuned_trajectories_are_exact():
    """Sixteen bits with a U-shaped count: enough for every kind of candidate, and enumerable."""
    with pm.Model() as model:
        ones = pm.Bernoulli("z", 0.5, shape=16).sum()
        pm.Potential("polar", pt.gammaln(ones + 0.2) + pt.gammaln(16 - ones + 0.2))
    step, states = tuned(model, tune=1000, draws=12_000)
    assert tuned_sweeps(step) > 0
    counts = Law(np.arange(17)[:, None], stats.betabinom(16, 0.2, 0.2).pmf(np.arange(17)))
    assert long_run_p_value(counts, states.sum(axis=1, keepdims=True)) > ALPHA
    bits = (np.arange(2**16)[:, None] >> np.arange(16)) & 1
    weights = counts.probabilities / stats.binom(16, 0.5).pmf(np.arange(17)) / 2**16
    assert min(invariance_p_values(step, Law(bits, weights[bits.sum(axis=1)]))) > ALPHA


def mixture_experiment(size=60):
    """The weight is summed out, so that the count is slow."""
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.5], shape=size)
        pm.Potential("weight", pt.gammaln(z.sum() + 1) + pt.gammaln(size - z.sum() + 1))
        pm.Normal("y", 0.4 * z, observed=pm.Data("data", np.zeros(size)))
    return model, lambda z, rng: rng.normal(0.4 * z)


def selection_experiment(size=60):
    X = np.random.default_rng(0).normal(0, 0.12, size=(20, size))
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=size)
        pm.Potential("rate", pt.gammaln(z.sum() + 1) + pt.gammaln(size - z.sum() + 1))
        pm.Normal("y", X @ z, observed=pm.Data("data", np.zeros(20)))
    return model, lambda z, rng: rng.normal(X @ z)


@pytest.mark.parametrize("experiment", [mixture_experiment, selection_experiment])
def test_simulation_based_calibration_with_tuning_on(experiment):
    """The true count's rank among thinned draws is uniform, over data drawn from the prior."""
    (model, simulate), rng = experiment(), np.random.default_rng(1)
    step, start = scanning(model=model), perturbed_point(model)
    step.step(start)
    ranks, trajectories = [], 0
    for _ in range(150):
        truth = (rng.random(60) < rng.random()).astype(int)
        model["data"].set_value(simulate(truth, rng))
        if ranks:  # the first change comes in mid-chain, so that later ones need no new build
            step.set_rng(rng)
        counts = run_chain(step, model, start, draws=90, tune=75)[9::10].sum(axis=1)
        ranks.append(np.sum(counts < truth.sum()) + rng.integers(np.sum(counts == truth.sum()) + 1))
        trajectories += tuned_sweeps(step) > 0
    assert trajectories > 30
    assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > ALPHA


@pytest.mark.parametrize(("coupling", "repeats"), [(0.0, False), (0.6, True)])
def test_cheap_sweeps_are_repeated_only_where_sites_persist(coupling, repeats):
    with pm.Model() as model:
        spins = 2 * pm.Bernoulli("z", 0.5, shape=(4, 2)) - 1
        pm.Potential("pairs", (1e-9 + 2 * coupling) * spins[:, 0] * spins[:, 1])
    step, states = tuned(model, draws=4000)
    assert (step.step(perturbed_point(model))[1][0]["dhmc_rounds"] > 1) == repeats
    agreement = np.mean(states[:, ::2] == states[:, 1::2], axis=1)
    assert batch_p_value(agreement, 1 / (1 + np.exp(-4 * coupling)), batches=100) > ALPHA


def test_certain_sites_are_not_taken_for_tied_ones():
    with pm.Model() as model:
        z = pm.Bernoulli("z", np.resize([1e-9, 1 - 1e-9], 640))
        pm.Potential("tie", 0.1 * z[1:] * z[:-1])
    assert scan_settings(tuned(model, tune=100)[0]).pairs[0] < 64


def test_parents_whose_squares_overflow_do_not_upset_it():
    with pm.Model():
        tau = pm.Gamma("tau", 0.001, 0.001, shape=3)
        z = pm.Categorical("z", np.ones(3) / 3, shape=6)
        mu = pm.Normal("mu", 0, tau=0.001 * tau, shape=3)
        pm.Normal("y", mu[z], tau=tau[z], observed=np.linspace(0, 1, 6))
        trace = sample(tune=300)
    assert abs(trace.posterior["mu"]).max() > 1e100
    assert np.isfinite(trace.sample_stats["dhmc_logp"]).all()
