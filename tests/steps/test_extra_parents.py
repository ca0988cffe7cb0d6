"""Parents that the step collapses or draws without claiming them, in whole chains.

A correct chain fails each comparison with probability `ALPHA`.
"""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.collapse import find_collapse, gamma, joint, search
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.variables import default_start
from tests.exactness import ALPHA, INTERPRETED, batch_p_value, logp_function
from tests.insides import sampler_of, scanning

X = np.array([-1.4, -1.0, -0.6, -0.2, 0.1, 0.5, 0.9, 1.2])
Y = np.array([1.2, 0.9, 0.9, 0.5, 0.6, 0.1, -0.5, -0.6])
T = np.arange(8)


def broken_stick():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 7)
        slope = pm.Normal("slopes", 0, 2, shape=2)[(k < T).astype("int64")]
        mean = pm.Normal("level", 0, 2) + slope * (X - pt.as_tensor(X)[k])
        pm.Normal("y", mean, tau=pm.Gamma("tau", 2, 0.1), observed=Y)
    return model


@functools.cache
def exact_means(level=None, log_tau=None):
    """Of `k <= 3`, `k` and `log(tau)`, by quadrature. A value that is given is held fixed."""
    grid = np.linspace(-4, 8, 241) if log_tau is None else np.array([log_tau])
    logp = np.zeros((8, grid.size))
    for k, j in np.ndindex(logp.shape):
        columns = np.c_[k >= T, k < T] * (X - X[k])[:, None]
        covariance = 4 * (columns @ columns.T + (level is None)) + np.exp(-grid[j]) * np.eye(8)
        logp[k, j] = stats.multivariate_normal.logpdf(Y - (level or 0), cov=covariance)
    law = special.softmax(logp + 2 * grid - 0.1 * np.exp(grid))
    return np.array([law[:4].sum(), law.sum(axis=1) @ T, law.sum(axis=0) @ grid])


def features(step, point, others=None, draws=6000):
    """`others` stands for PyMC's other steps."""
    rows = []
    for draw in range(-100, draws):
        if draw == 0:
            step.stop_tuning()
        point, _ = step.step(others(point) if others else point)
        rows.append([point["k"] <= 3, point["k"], point["tau_log__"], point["level"]])
    return np.array(rows, float)


def nudged(point):
    """Enough to be noticed, and too little to matter: only the extra moves can mix."""
    return point | {name: np.nextafter(point[name], np.inf) for name in ("level", "tau_log__")}


def p_value_of_chain(others=None, **options):
    with broken_stick() as model:
        step = scanning(rng=1, **options)
    assert not sampler_of(step).has_nuts
    rows = features(step, default_start(model), others)
    return batch_p_value(rows[100:, :3], exact_means(), batches=100)


def test_only_the_first_round_is_claimed():
    with broken_stick() as model:
        step = DiscreteHMC(rng=1)
    assert [value.name for value in step.vars] == ["k", "slopes"]
    explanation = step.explain()
    assert "Collapsed, and drawn exactly: 'level', 'slopes'" in explanation
    assert "PyMC also gives 'level' a step" in explanation
    assert "Drawn exactly, given the rest: 'tau'" in explanation
    point, (found,) = step.step(start := default_start(model))
    np.testing.assert_equal(point, start)
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point))


def test_borrowed_parents_follow_the_posterior():
    assert p_value_of_chain(nudged) > ALPHA


@pytest.mark.slow
def test_owned_parents_follow_the_posterior_without_nuts():
    assert p_value_of_chain(continuous=True) > ALPHA


@pytest.mark.slow
def test_a_wrong_draw_of_the_noise_is_noticed(monkeypatch):
    scaled = gamma._scaled

    def miscounted(*arguments):
        evidence = scaled(*arguments)
        return evidence._replace(counts=evidence.counts - 1)

    monkeypatch.setattr(gamma, "_scaled", miscounted)
    with broken_stick():
        assert "Drawn exactly, given" not in DiscreteHMC().explain()
    monkeypatch.setattr(search, "check_block", lambda *_: None)
    assert p_value_of_chain(continuous=True) < ALPHA


@pytest.mark.slow
def test_parents_that_no_other_step_moves_stay_fixed():
    with broken_stick() as model:
        step, other = scanning(rng=1), scanning(rng=2)
    start = default_start(model) | {"level": np.array(0.5), "tau_log__": np.array(2.0)}
    rows = features(step, start)
    assert np.all(rows[:, 2:] == (2.0, 0.5))
    assert batch_p_value(rows[100:, :2], exact_means(0.5, 2.0)[:2], batches=100) > ALPHA
    other.sampling_state = step.sampling_state
    np.testing.assert_equal(other.step(start)[0], step.step(start)[0])
    step.set_rng(1)
    assert sampler_of(step).borrowed_parents, "the next chain must start afresh"


@pytest.mark.slow
def test_a_failed_audit_costs_only_the_extras(monkeypatch):
    tables = joint._tables
    monkeypatch.setattr(joint, "_tables", lambda *arguments: 1.5 * tables(*arguments))
    for name in ("check_block", "check_together"):
        monkeypatch.setattr(search, name, lambda *_: None)
    with broken_stick() as model:
        step = scanning(continuous=True, rng=1, compile_kwargs=INTERPRETED)
    point, (found,) = step.step(default_start(model))
    assert "Fewer parents are collapsed" in found["warning"].message
    assert "Collapsed, and drawn exactly: 'slopes' (" in step.explain()
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point))


@pytest.mark.parametrize(("shape", "is_drawn"), [(2.0, True), (0.001, False)])
def test_a_variance_that_may_underflow_is_not_drawn(shape, is_drawn):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=8)
        pm.Normal(
            "y", pm.Normal("mu", shape=2)[z], tau=pm.Gamma("tau", shape, 1, shape=2)[z], observed=Y
        )
    assert bool(find_collapse(PreparedModel(model, model.discrete_value_vars)).drawn) == is_drawn


def test_an_owned_parent_does_not_wait_for_one_that_is_held_fixed():
    """They share an exact draw, which begins only once another step has moved `b`."""
    with pm.Model() as model:
        z, a = pm.Categorical("z", np.ones(3) / 3, shape=8), pm.Normal("a")
        mu = pm.Normal("mu", a + pm.Normal("b") * np.arange(3.0), shape=3)
        pm.Normal("y", mu[z], observed=Y)
        step = scanning([z, a], rng=1)
    assert "Drawn exactly, given the rest: 'b', 'a'" in step.explain()
    point = default_start(model)
    for _ in range(10):
        point, _ = step.step(point)
    assert point["a"] != 0 == point["b"]
