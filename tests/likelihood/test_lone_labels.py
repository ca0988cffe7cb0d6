"""Labels of single observations, against closed forms and models that sum them out by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

from tests.likelihood.draws import DRAWS, likelihoods

N = 9


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_mixture_is_the_one_summed_by_hand(rng):
    y = rng.normal(size=N)

    def mixture(is_summed):
        with pm.Model() as model:
            w = pm.Dirichlet("w", np.ones(3))
            mu, sigma = pm.Normal("mu", shape=3), pm.HalfNormal("sigma", shape=3)
            if is_summed:
                pm.NormalMixture("y", w, mu, sigma=sigma, observed=y)
            else:
                z = pm.Categorical("z", w, shape=N, dtype="int8")
                pm.Normal("y", pm.Deterministic("mean", mu[z]), sigma[z], observed=y)
        return model

    w, mu = rng.dirichlet(np.ones(3), DRAWS), rng.normal(size=(DRAWS, 3))
    draws = {"w": w, "mu": mu, "sigma": rng.uniform(0.01, 2, (DRAWS, 3))}
    logs = np.log(w) + stats.norm.logpdf(y[:, None, None], mu, draws["sigma"])
    found, summed = likelihoods(mixture(False), z=rng.integers(3, size=(DRAWS, N)), **draws)
    assert summed == "z"
    assert_allclose(found, logsumexp(logs, axis=-1).T)
    assert_allclose(found, likelihoods(mixture(True), **draws)[0])


def test_a_multivariate_mixture(rng):
    y, mu = rng.normal(size=(N, 2)), rng.normal(size=(DRAWS, 2, 2))
    cov = np.array([[[1.0, 0.6], [0.6, 1.0]], [[2.0, -1.0], [-1.0, 3.0]]])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.25, shape=N)
        means = pm.Normal("mu", shape=(2, 2))
        pm.MvNormal("y", means[z], pt.as_tensor(cov)[z], observed=y)
    densities = [[stats.multivariate_normal.pdf(y, m[k], cov[k]) for k in (0, 1)] for m in mu]
    found, _ = likelihoods(model, mu=mu, z=rng.integers(2, size=(DRAWS, N)))
    assert_allclose(found, np.log(np.array([0.75, 0.25]) @ densities), rtol=1e-6)


def test_zero_inflation(rng):
    y, rate = np.arange(N) % 3, rng.uniform(1, 3, DRAWS)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.75, shape=N)
        pm.Poisson("y", z * pm.Exponential("rate", 1), observed=y)
    found, _ = likelihoods(model, rate=rate, z=(y > 0) | (rng.random((DRAWS, N)) < 0.5))
    expected = 0.25 * (y == 0) + 0.75 * stats.poisson.pmf(y, rate[:, None])
    assert_allclose(found, np.log(expected), rtol=1e-6)


def test_several_labels_and_one_behind_them_are_summed_but_an_indicator_is_not(rng):
    y, table = rng.normal(size=N), np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", 0.25, shape=N)
        level = pm.Categorical("level", pt.as_tensor(table)[kind])
        is_outlier = pm.Bernoulli("is_outlier", 0.125, shape=N)
        pm.Normal("y", level * pm.Bernoulli("on", 0.5), pt.switch(is_outlier, 4, 1), observed=y)
    draws = {name: rng.integers(2, size=(2, N)) for name in ("kind", "level", "is_outlier")}
    found, summed = likelihoods(model, on=[0, 1], **draws)
    assert summed == "kind, level, is_outlier"
    for on in (0, 1):
        errors = y[:, None] - on * np.arange(3)
        densities = 0.875 * stats.norm.pdf(errors) + 0.125 * stats.norm.pdf(errors, scale=4)
        assert_allclose(found[on], np.log(densities @ (np.array([0.75, 0.25]) @ table)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_covariate(rng):
    x, y = np.ma.masked_equal([0, 1, -1, 1, -1, 0], -1), np.array([0, 1, 1, 0, 0, 1])
    with pm.Model() as model:
        smokes = pm.Bernoulli("x", 0.25, observed=x)
        pm.Bernoulli("y", logit_p=pm.Normal("b") * smokes, observed=y)
    found, _ = likelihoods(model, b=[1.5], x_unobserved=[[0, 1]])
    share = x.astype(float).filled(0.25)
    chance = share * expit(1.5) + (1 - share) * 0.5
    assert_allclose(found[0], stats.bernoulli.logpmf(y, chance), rtol=1e-6)


def test_counts_with_no_bound_are_summed_far_beyond_their_draws():
    """One rate is far above the rest, in a draw that the pilot passes over."""
    y, rate = np.array([0, 3, 11]), np.full(200, 6.0)
    rate[1] = 150.0
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Exponential("rate", 1), shape=3)
        pm.Binomial("y", count, 0.25, observed=y)
    found, _ = likelihoods(model, rate=rate, count=np.tile(y + 1, (200, 1)))
    assert_allclose(found, stats.poisson.logpmf(y, rate[:, None] / 4), rtol=1e-6)


@pytest.mark.slow
def test_a_second_mode_of_a_count_is_found():
    y, rates = np.array([1, 2]), np.array([2.0, 300.0])
    with pm.Model() as model:
        count = pm.Mixture("count", [0.5, 0.5], pm.Poisson.dist(rates), shape=2)
        pm.Binomial("y", count, 0.5, observed=y)
    expected = stats.poisson.pmf(y[:, None], rates / 2).mean(axis=1)
    assert_allclose(likelihoods(model, count=[y])[0][0], np.log(expected), rtol=1e-6)


@pytest.mark.slow
def test_many_draws_of_many_rows(rng):
    """Enough for the loops to be compiled."""
    y, mu = rng.normal(size=2000), rng.normal(size=(1000, 2))
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=y.size)
        pm.Laplace("y", pm.Normal("mu", shape=2)[z], 1, observed=y)
    found, _ = likelihoods(model, mu=mu, z=np.zeros((1000, y.size), np.int8))
    assert_allclose(found, np.logaddexp(*-abs(y - mu.T[..., None])) - np.log(4), rtol=1e-6)


def test_global_variables_stay_as_drawn(rng):
    X = rng.normal(size=(60, 4)) * (rng.random((60, 4)) < 0.4)
    y, include, change = rng.normal(size=60), rng.integers(2, size=(2, 4)), np.array([11, 14])
    with pm.Model() as model:
        shift = np.arange(60) >= pm.DiscreteUniform("change", 10, 15)
        pm.Normal("y", X @ pm.Bernoulli("include", 0.5, shape=4) + shift, observed=y)
    found, summed = likelihoods(model, include=include, change=change)
    assert summed == ""
    means = include @ X.T + (np.arange(60) >= change[:, None])
    assert_allclose(found, stats.norm.logpdf(y, means), rtol=1e-6)
