"""Coefficients that no data see while their indicator is off."""

import types

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.collapse import find_collapse
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.updates import prior_redraw
from pymc_discrete_hmc.updates.prior_redraw import find_prior_redraws
from pymc_discrete_hmc.updates.scan import LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Repeat, Schedule
from tests.exactness import ALPHA, batch_p_value, logp_function, perturbed_point
from tests.insides import (
    scanning,
    scheduled,
)

P = 16
X = np.random.default_rng(0).normal(size=(P, P))
GATED = {
    "product": lambda z, b: X @ (z * b),
    "dot": lambda z, b: pt.dot(X, pm.Deterministic("effect", b * z)),
    "scaled": lambda z, b: X @ (z * pm.HalfNormal("tau") * b),
    "shifted": lambda z, b: X @ ((b / 2 + 1) * z),
    "switch": lambda z, b: X @ pt.switch(z, b, 0.0),
    "summed": lambda z, b: (X * z * b).sum(axis=1),
}
EXPOSED = {
    "may_overflow": lambda z, b: X @ (pt.exp(b) * z),
    "no_gate": lambda z, b: X @ (z + b),
    "reversed_gate": lambda z, b: X @ ((1 - z) * b),
    "other_branch": lambda z, b: X @ pt.switch(z, 0.0, b),
    "both_branches": lambda z, b: X @ pt.switch(z, b, 0.01 * b),
    "another_site": lambda z, b: X @ (z[::-1] * b),
    "outer": lambda z, b: (z[:, None] * b).sum(axis=1),
    "mixed_first": lambda z, b: z * (X @ b),
    "second_use": lambda z, b: X @ (z * b) + b[0],
    "potential": lambda z, b: [pm.Potential("penalty", -(b**4)), X @ (z * b)][1],
    "gate_of_its_own": lambda z, b: X @ pt.switch(z + b, b, 0.0),
}


def redrawn_in(model):
    view = find_collapse(PreparedModel(model, model.discrete_value_vars)).view
    uncompiled = types.SimpleNamespace(integrates=frozenset())
    return {x.coefficients.name for x in find_prior_redraws(view, uncompiled)}


@pytest.mark.parametrize("name", [*GATED, *EXPOSED])
def test_only_gated_coefficients_are_redrawn(name):
    with pm.Model() as model:
        mean = (GATED | EXPOSED)[name](pm.Bernoulli("z", 0.5, shape=P), pm.Normal("b", shape=P))
        pm.Bernoulli("y", logit_p=mean, observed=np.arange(P) % 2)
    assert redrawn_in(model) == ({"b"} if name in GATED else set())


def test_a_prior_that_the_indicators_set_is_left_alone():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=P)
        pm.Poisson("y", pt.exp(z * pm.Normal("b", 0, 1 + z)), observed=np.ones(P, int))
    assert not redrawn_in(model)


def p_value_of_a_chain(prior, law):
    """Each site has a count of its own, which only a narrow range of its coefficient explains."""
    y, grid = np.arange(P) % 2 + 40, np.linspace(-12, 12, 4801)

    def log_likelihood(effect):
        return stats.poisson.logpmf(y, 27 * np.exp(effect))

    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=P)
        effect = z * prior("b", 0.3, 1.5, shape=P)
        pm.Potential("tie", 1e-30 * z[0] * z[1])  # as a design matrix would, so that it is scanned
        pm.Poisson("y", 27 * pt.exp(effect), observed=y)
        step = scanning(rng=1)
    point, rows, rng = perturbed_point(model), [], np.random.default_rng(2)
    for draw in range(2300):
        if draw == 300:
            step.stop_tuning()
        # A Metropolis step with proposals from the prior stands in for NUTS.
        fresh = law.rvs(P, random_state=rng)
        gain = log_likelihood(point["z"] * fresh) - log_likelihood(point["z"] * point["b"])
        point["b"] = np.where(gain > -rng.exponential(size=P), fresh, point["b"])
        point, (found,) = step.step(point)
        rows.append([point["z"].mean(), point["b"].mean(), np.mean(abs(point["b"]))])
    assert found["dhmc_passes"] > 0 and "Draw 'b' from its prior" in step.explain()
    np.testing.assert_allclose(found["dhmc_logp"], logp_function(model)(point), rtol=1e-6)
    logs = [log_likelihood(z * grid[:, None]) + law.logpdf(grid)[:, None] for z in (0, 1)]
    weights = special.softmax(logs, axis=(0, 1)).mean(axis=2)
    expected = [weights[1].sum(), weights.sum(0) @ grid, weights.sum(0) @ abs(grid)]
    return batch_p_value(rows[300:], expected, batches=50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "law"),
    [(pm.Normal, stats.norm(0.3, 1.5)), (pm.Laplace, stats.laplace(0.3, 1.5))],
    ids=["normal", "laplace"],
)
def test_the_posterior_matches_quadrature(prior, law):
    assert p_value_of_a_chain(prior, law) > ALPHA


def test_a_draw_that_overflows_is_rejected():
    def schedule(parts):
        sweep = LocalSweep(Scan(parts.density, parts.landmarks))
        (redraw,) = find_prior_redraws(parts.collapse.view, parts.density)
        return Schedule(Repeat(5, sweep, redraw))

    with pm.Model() as model:
        effect = pm.Bernoulli("z", 0.01, shape=P) * pm.StudentT("b", 0.002, shape=P)
        pm.Bernoulli("y", logit_p=X @ effect, observed=np.arange(P) % 2)
        step = scheduled(schedule, rng=1)
    point = perturbed_point(model)
    for _ in range(20):
        point, (found,) = step.step(point)
        assert np.isfinite([*point["b"], found["dhmc_logp"]]).all()


@routine
def redraw_all(kind, x, indicators, nu, mean, scale, rng):
    for k in range(x.size):
        x[k] = mean[k] + scale[k] * rng.standard_normal()


@pytest.mark.slow
def test_redrawing_the_active_coefficients_too_is_noticed(monkeypatch):
    monkeypatch.setattr(prior_redraw, "redraw_inactive", redraw_all)
    assert p_value_of_a_chain(pm.Normal, stats.norm(0.3, 1.5)) < ALPHA


def test_a_coefficient_that_the_user_holds_fixed_is_not_redrawn():
    """The others move seldom, so that their indicators persist and get extra passes."""
    with pm.Model() as model:
        effect = pm.Bernoulli("z", 0.5, shape=P) * pm.Normal("b", shape=P)
        pm.Normal("y", pt.sinh(X @ effect), observed=np.zeros(P))
        step = DiscreteHMC(rng=1)
    point, rng, passes = perturbed_point(model), np.random.default_rng(0), 0
    for _ in range(110):
        fresh = np.where(rng.random(P) < 0.1, rng.choice([1e-3, 1.0], P), point["b"])
        point, (found,) = step.step(point | {"b": np.r_[0.5, fresh[1:]]})
        passes += found["dhmc_passes"]
        assert point["b"][0] == 0.5
    assert passes and "Draw 'b' from its prior" in step.explain()
