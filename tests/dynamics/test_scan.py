"""The scan keeps the joint law of state and momentum, and reaches all of it."""

import itertools

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import Permutation, PlackettLuce
from pymc_discrete_hmc.dynamics import edge, scan, visits
from pymc_discrete_hmc.updates import scan as scan_updates
from pymc_discrete_hmc.updates import trajectory
from tests.exactness import (
    ALPHA,
    enumerate_law,
    independent_p_value,
    long_run_p_value,
    normal_p_value,
    perturbed_point,
    run_chain,
    uncorrelated_p_value,
)
from tests.insides import (
    chain_of,
    sampler_of,
    scanning,
)
from tests.kernels import recompiled

pytestmark = pytest.mark.slow

ORDERINGS = list(itertools.permutations(range(5)))


def bits():
    z = pm.Bernoulli("z", [0.2, 0.5, 0.6, 0.9])
    pm.Normal("y", z @ np.array([1.0, -2.0, 0.5, 1.0]), 1.2, observed=0.3)
    return {"z": range(2)}, z @ np.array([1.0, 2.0, -0.5, 0.0])


def fair_coins():
    z = pm.Bernoulli("z", 0.5, shape=2)
    pm.Potential("tie", 1e-30 * z[0] * z[1])  # or the scan would not be needed
    return {"z": range(2)}, z.sum()


def labels():
    z = pm.Categorical("z", [0.5, 0.1, 0.25, 0.15], shape=3)
    pm.Potential("agreement", 0.8 * pt.eq(z[1:], z[:-1]).sum())
    return {"z": range(4)}, [pt.eq(z[1:], z[:-1]).sum(), pt.sin(z)]


def orderings():
    x = PlackettLuce("x", [0.0, 0.5, -0.4, 0.2, 0.3])
    return {"x": ORDERINGS}, pt.argsort(x)[:2]


def integers():
    k = pm.Poisson("k", 9.0, shape=2)
    pm.Normal("y", k[0] - k[1], 2.0, observed=3)
    return {"k": range(32)}, k.sum()


def composition():
    counts = pm.Multinomial("counts", 7, [0.2, 0.5, 0.3])
    return {"counts": range(8)}, counts[0]


def mixed():
    on, k, x = (
        pm.Bernoulli("on", 0.3),
        pm.DiscreteUniform("k", -1, 1),
        Permutation("x", 3, shape=(2, 3)),
    )
    pm.Normal("y", on * k + x[0, 0] - x[1, 2], 1.5, observed=0.5)
    pairs = list(itertools.product(itertools.permutations(range(3)), repeat=2))
    return {"on": range(2), "k": range(-1, 2), "x": pairs}, on + k + x[0, 0]


CASES = [
    (bits, "auto"),
    (bits, "count"),
    (bits, "own"),
    (fair_coins, "auto"),
    (fair_coins, "count"),
    (labels, "auto"),
    (labels, "count"),
    (labels, "label_pairs"),
    (labels, "own"),
    (orderings, "auto"),
    (orderings, "site"),
    (orderings, "own"),
    (integers, "auto"),
    (integers, "count"),
    (composition, "site"),
    (mixed, "own"),
]


def prepare(build, directions):
    with pm.Model() as model:
        values, own = build()
        sweeps = None if directions == "auto" else 2
        step = scanning(directions=own if directions == "own" else directions, sweeps=sweeps, rng=1)
    point = perturbed_point(model)
    return model, point, step, enumerate_law(model, point, values)


def momenta_of(step):
    """The arrays themselves: the sites' own, and those along the directions."""
    memory = chain_of(step).context.memory
    along = [momentum for entry in memory for momentum in getattr(entry, "momenta", ())]
    return [*(entry.momentum for entry in memory if hasattr(entry, "momentum")), *along]


def invariance_p_values(step, law, starts=6000):
    """From exact draws of state and momentum, the laws of both after two more draws."""
    rng, space, arrays = np.random.default_rng(2), sampler_of(step).space, momenta_of(step)
    states, momenta = [], []
    for start in law.draw(starts, rng):
        for momentum in arrays:
            momentum[:] = rng.standard_normal(momentum.size)
        point = step.step(step.step(space.values_of(start))[0])[0]
        states.append(space.state_of(point))
        momenta.append(np.concatenate(arrays))
    states, momenta = np.array(states), np.array(momenta)
    return (
        independent_p_value(law, states),
        normal_p_value(momenta),
        uncorrelated_p_value(states, momenta),
    )


@pytest.mark.parametrize(("build", "directions"), CASES)
def test_exactness(build, directions):
    model, point, step, law = prepare(build, directions)
    states = run_chain(step, model, point, draws=12_000)
    assert long_run_p_value(law, states) > ALPHA
    assert min(invariance_p_values(step, law)) > ALPHA
    if directions != "auto":
        assert step.step(point)[1][0]["dhmc_kinetic_energy"] > 0
    if build is orderings:
        assert len(np.unique(states, axis=0)) == 120


def test_fair_coins_do_not_flip_in_step():
    model, point, step, _ = prepare(fair_coins, "auto")
    flips = np.diff(run_chain(step, model, point, draws=2000), axis=0) != 0
    assert np.mean(flips[:, 0] != flips[:, 1]) > 0.3


follow_edge, barker_rates = edge.follow_edge, edge.barker_rates


@numba.njit
def without_drift(momentum, square, log_ratio, time, patience, rng):
    hazard = barker_rates(log_ratio)[0] * max(momentum, 0.0) * time
    return 0.0, rng.standard_exponential() < hazard, patience


@numba.njit
def without_push(momentum, square, log_ratio, time, patience, rng):
    _, moved, patience = follow_edge(momentum, square, log_ratio, time, patience, rng)
    return 0.0, moved, patience


@numba.njit
def too_lenient(log_ratio):
    return min(1.0, np.exp(log_ratio / 2))


@numba.njit
def with_wrong_sign(momentum, square, log_ratio, time, patience, rng):
    push, moved, patience = follow_edge(momentum, square, log_ratio, time, patience, rng)
    return -push, moved, patience


def break_the_scan(fault, monkeypatch):
    """The real kernels, compiled again around a faulty edge."""
    broken = recompiled(visits, **{"acceptance" if fault is too_lenient else "follow_edge": fault})
    names = ("visit_locally", "visit_collectively", "metropolis_step")
    broken = recompiled(scan, **{name: getattr(broken, name) for name in names})
    monkeypatch.setattr(scan_updates, "local_sweep", broken.local_sweep)
    monkeypatch.setattr(trajectory, "collective_sweep", broken.collective_sweep)


def test_invariance_catches_a_momentum_that_is_not_pushed(monkeypatch):
    """Its error in the states alone is too small for a long run to be sure of."""
    break_the_scan(without_push, monkeypatch)
    model, point, step, law = prepare(bits, "count")
    run_chain(step, model, point, draws=1)
    assert min(invariance_p_values(step, law)) < ALPHA


@pytest.mark.parametrize("fault", [without_drift, with_wrong_sign, too_lenient])
def test_both_tests_catch_a_broken_kernel(fault, monkeypatch):
    break_the_scan(fault, monkeypatch)
    model, point, step, law = prepare(bits, "count")
    assert long_run_p_value(law, run_chain(step, model, point, draws=12_000)) < ALPHA
    assert min(invariance_p_values(step, law)) < ALPHA


def test_rare_indicators_that_pay_only_together_keep_crossing():
    """Both are in with probability 0.3. The draws cross about 120 times. A sweep that visited rare
    sites one time in eight would be exact too, but would cross 15 times."""
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.002, shape=100)
        pm.Potential("pair", np.log(3 / 7 * 499**2) * z[0] * z[1] + 1e-30 * z.sum() ** 2)
        step = scanning(rng=1)
    states = run_chain(step, model, perturbed_point(model), draws=20_000, tune=100)
    assert np.count_nonzero(np.diff(states[:, :2].all(axis=1))) > 50


def flat_count(size, **options):
    """The number of ones is uniform."""
    with pm.Model():
        ones = pm.Deterministic("ones", pm.Bernoulli("z", 0.5, shape=size).sum())
        pm.Potential("flat", pt.gammaln(ones + 1) + pt.gammaln(size - ones + 1))
        step = scanning(**options)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(
            800, tune=0, chains=1, step=step, var_names=["ones"], random_seed=1, **quiet
        )


def test_momentum_beats_the_random_walk_without_warm_up():
    """A Gibbs sampler needs 9.4e5 ratios for an effective sample here."""
    trace = flat_count(2000, directions="count", sweeps=22)
    ess = az.ess(trace.posterior["ones"].values, method="mean")
    assert trace.sample_stats["dhmc_ratios"].sum() / ess < 1.5e5
    assert abs(trace.sample_stats["dhmc_sweeps"].mean() - 22) < 1  # four standard errors


def test_momentum_is_carried_between_draws():
    """With no sweep to change it, the energy has a correlation of 0.5 squared."""
    energy = (
        flat_count(50, directions="site", sweeps=0).sample_stats["dhmc_kinetic_energy"].values[0]
    )
    assert abs(np.corrcoef(energy[1:], energy[:-1])[0, 1] - 0.25) < 4 / np.sqrt(energy.size)
