"""Sweeps of independent sites. A correct one fails each comparison with probability `ALPHA`."""

import itertools

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.dynamics import independent
from pymc_discrete_hmc.native.noise import random_bits, top_share
from pymc_discrete_hmc.updates import independent as sweeps
from tests.exactness import (
    ALPHA,
    Law,
    batch_p_value,
    enumerate_law,
    independent_p_value,
    logp_function,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    sampler_of,
)
from tests.kernels import recompiled
from tests.sampling import sample

WEIGHTS = np.array([0.0, 0.55, 0.05, 0.0, 0.3, 0.1, 0.0])


def several_variables():
    z = pm.Categorical("z", [0.2, 0.0, 0.5, 0.3], shape=(2, 1))
    pm.Normal("y", pm.Normal("mu", shape=4)[z], observed=[[0.1, 1.0, -0.4], [2.0, 0.3, 0.5]])
    k = pm.DiscreteUniform("k", -2, 1, shape=2)
    pm.Poisson("counts", (k[[0, 1, 1]] + 1.5) * [1.0, 2.0, 0.5], observed=[1, 2, 0])
    pm.Normal("x", pm.Bernoulli("on", 0.4), 3.0, observed=np.linspace(0, 1, 20))
    return {"z": range(4), "k": range(-2, 2), "on": range(2)}


def fair_coins():
    pm.Bernoulli("z", 0.5, shape=3)
    return {"z": range(2)}


@pytest.mark.parametrize("build", [several_variables, fair_coins])
def test_long_run_frequencies(build):
    with pm.Model() as model:
        values = build()
        step = DiscreteHMC(rng=1, collapse=False)
    point = perturbed_point(model)
    assert sampler_of(step).density.is_independent
    law = enumerate_law(model, point, values)
    assert long_run_p_value(law, run_chain(step, model, point, draws=12_000)) > ALPHA
    point, (found,) = step.step(point)
    np.testing.assert_allclose(found["dhmc_logp"], logp_function(model)(point), rtol=1e-6)


def p_values_of_many_sites(size=20_001):
    """Each site is a chain: after one sweep from exact draws, and after many from one label."""
    with pm.Model() as model:
        pm.Categorical("z", WEIGHTS, shape=size)
        step = DiscreteHMC(rng=1)
    law = Law(np.flatnonzero(WEIGHTS)[:, None], WEIGHTS[WEIGHTS > 0])
    kept = step.step({"z": law.draw(size, np.random.default_rng(2))[:, 0]})[0]["z"]
    reached = run_chain(step, model, {"z": np.full(size, 2)}, draws=1, tune=30)[0]
    assert WEIGHTS[[kept, reached]].all()
    return [independent_p_value(law, states[:, None]) for states in (kept, reached)]


def test_the_law_is_kept_and_reached():
    assert min(p_values_of_many_sites()) > ALPHA


@numba.njit
def start_of_the_arc(bits):
    return 0.0


def test_both_comparisons_catch_a_broken_kernel(monkeypatch):
    broken = recompiled(independent, top_share=start_of_the_arc)
    monkeypatch.setattr(sweeps, "sweep_independent", broken.sweep_independent)
    assert max(p_values_of_many_sites()) < ALPHA


@numba.njit
def uniforms(key, count):
    return np.array([top_share(random_bits(key, k)) for k in range(count)])


def test_neighbouring_counters_and_keys_give_independent_uniforms():
    first, second = uniforms(1, 60_000), uniforms(2, 60_000)
    for pair in ((first[::2], first[1::2]), (first, second)):
        counts = np.histogram2d(*pair, bins=16, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > ALPHA


def test_a_fair_coin_flips_three_times_in_four_and_on_its_own():
    with pm.Model() as model:
        fair_coins()
        states = run_chain(DiscreteHMC(rng=1), model, perturbed_point(model), draws=8000)
    flips = np.diff(states, axis=0) != 0
    together = [flips[:, a] & flips[:, b] for a, b in itertools.combinations(range(3), 2)]
    assert batch_p_value(np.column_stack([flips, *together]), [3 / 4] * 3 + [9 / 16] * 3) > ALPHA


@pytest.mark.parametrize(
    "term",
    [
        lambda z: z[1:] * z[:-1],
        lambda z: z.sum() ** 2,
        lambda z: z * z[0],
        lambda z: pt.sin(z[z]),
        lambda z: pt.switch(pt.any(z), 0.0, -np.inf),
    ],
)
def test_tied_sites_are_scanned(term):
    with pm.Model():
        pm.Potential("tie", 0.1 * term(pm.Bernoulli("z", 0.5, shape=4)))
        assert not sampler_of(DiscreteHMC()).density.is_independent


def test_bounds_of_their_own_and_named_directions_need_the_scan():
    with pm.Model():
        wide, even = pm.DiscreteUniform("wide", 0, [1, 3]), pm.Bernoulli("even", 0.5, shape=2)
        assert sampler_of(DiscreteHMC(even)).density.is_independent
        assert not sampler_of(DiscreteHMC(wide)).density.is_independent
        assert not sampler_of(DiscreteHMC(even, directions="count")).density.is_independent


def test_a_faulty_label_is_reported_and_never_taken(chain_warnings):
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, 3, shape=5, initval=np.ones(5, int))
        pm.Potential("term", pt.as_tensor([np.nan, 0.0, np.inf, 0.0])[z])
        trace = sample()
    assert set(np.unique(trace.posterior["z"])) == {1, 3}
    (text,) = chain_warnings()
    assert "NaN or plus infinity" in text


def test_recorded_probabilities_are_the_exact_ones():
    y = np.linspace(-3, 3, 300)
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=300), observed=y)
        trace = sample(DiscreteHMC(record_probabilities=True), draws=3)
    found = trace.sample_stats["dhmc_probability_z"].values[0, -1]
    np.testing.assert_allclose(found, special.expit(y - 0.5), rtol=1e-9)
    assert np.all(trace.sample_stats["dhmc_ratios"] == 300)
