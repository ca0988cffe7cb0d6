"""The metric and the step size of NUTS."""

import numpy as np
import pytest
from scipy import linalg

from pymc_discrete_hmc.dynamics.leapfrog import new_integrator
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.tuning.matrices import geometric_mean
from pymc_discrete_hmc.tuning.metric import estimate_metric, new_windows, observe
from tests.surfaces import LOG_EXPONENTIAL, LOGISTIC, NORMAL, Lone, Mixed, correlated

SCALES = np.logspace(-6, 6, 10)


@routine
def _estimate(windows, integrator, draws, gradients):
    for k in range(len(draws)):
        observe(windows, draws[k], gradients[k])
    estimate_metric(windows, integrator)


@routine
def _mean(work):
    geometric_mean(work)


def estimated(mixer, count, offset=0.0):
    """From the draws of a Gaussian."""
    u = offset + np.random.default_rng(0).standard_normal((count, len(mixer)))
    integrator = new_integrator(len(mixer), True)
    arrays = u @ mixer.T, -u @ np.linalg.inv(mixer)
    Call(_estimate, new_windows(integrator), integrator, *arrays)()
    return integrator


def test_three_far_draws_give_the_scales_of_a_gaussian():
    integrator = estimated(np.diag(SCALES), 3, offset=1.0)
    assert not integrator.is_dense
    assert integrator.scale == pytest.approx(SCALES, rel=0.5)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99999])
def test_the_dense_metric_whitens_a_gaussian(correlation):
    mixer = correlated(10, correlation, SCALES)
    integrator = estimated(mixer, 200)
    assert integrator.is_dense
    left = linalg.solve_triangular(mixer, np.tril(integrator.factor), lower=True)
    assert linalg.svdvals(left) == pytest.approx(1, abs=0.1)


def test_the_geometric_mean_solves_its_equation():
    roots = np.random.default_rng(0).standard_normal((4, 6, 8))
    work = roots @ roots.transpose(0, 2, 1)
    a, b = work[:2].copy()
    Call(_mean, work)()
    assert work[0] @ b @ work[0] == pytest.approx(a, abs=0.01)


@pytest.mark.parametrize("target", [0.6, 0.8, 0.95])
def test_the_target_is_met(target):
    density = Mixed(LOG_EXPONENTIAL, correlated(10))
    _, found = Lone(density, np.ones(10), target_accept=target).tune(1000).run(1000)
    assert found["dhmc_acceptance_rate"].mean() == pytest.approx(target, abs=0.3 * (1 - target))


def test_warm_up_may_end_at_any_draw():
    """The metric turns dense in this time, and then allows steps that are many times as long."""
    density = Mixed(NORMAL, correlated(30, 0.99))
    for draws in range(60, 160, 3):
        _, found = Lone(density, np.ones(30), seed=draws).tune(draws).run(30)
        assert 0.55 < found["dhmc_acceptance_rate"].mean() < 0.97, draws


def test_nothing_changes_after_warm_up():
    chain = Lone(Mixed(NORMAL, correlated(3)), np.ones(3)).tune(50)
    settings = [x.copy() for x in chain.adaptation.integrator]
    chain.tune(50)
    assert all(map(np.array_equal, settings, chain.adaptation.integrator))


@pytest.mark.parametrize(
    ("kind", "correlation", "start"),
    [
        (NORMAL, 0.0, 0.0),
        (NORMAL, 0.9, 1e6),
        (LOG_EXPONENTIAL, 0.0, np.linspace(50, 0, 10)),
        (LOG_EXPONENTIAL, 0.0, np.linspace(0, 50, 10)),
        (LOG_EXPONENTIAL, 0.5, -100.0),
        (LOGISTIC, 0.9, 100.0),
    ],
)
def test_far_starts_at_any_scale(kind, correlation, start):
    density = Mixed(kind, correlated(10, correlation, SCALES))
    chain = Lone(density, density.mixer @ np.broadcast_to(start, 10)).tune(400)
    draws, found = chain.run(500)
    u = draws @ density.whitener.T
    assert np.all(abs(u.mean(axis=0)) < 1.2) and np.all(u.std(axis=0) > 0.8)
    assert found["dhmc_n_steps"].mean() < 16 and not found["dhmc_diverging"].any()
