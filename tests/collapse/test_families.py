"""Each family's marginal and conditional, against the model and against closed forms.

A correct draw fails each statistical test with probability at most `ALPHA`.
"""

import functools
import itertools

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_discrete_hmc.collapse import dirichlet, normal
from pymc_discrete_hmc.dynamics.conditionals import scalars, simplex
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from tests.collapse import models
from tests.collapse.models import FAMILIES, GROUP, X, Y
from tests.collapse.support import Case
from tests.exactness import ALPHA
from tests.kernels import recompiled

each_family = pytest.mark.parametrize("build", FAMILIES, ids=lambda build: build.__name__)
HYPER, Z = 1.3, np.array([1, 0, 1, 1, 0])


@functools.cache
def case_of(build):
    return Case(build())


@each_family
def test_marginal_times_conditional_is_the_model(build):
    assert case_of(build).collapsed == FAMILIES[build], case_of(build).notes
    case_of(build).assert_factorises()


@pytest.mark.slow
@each_family
def test_ratios_follow_the_marginal(build):
    case_of(build).assert_ratios_follow()


def point_of(case):
    z = Z[: case.point["z"].size]
    return {**case.point, "z": z, "hyper_log__": np.log(np.array(HYPER))}


def linear_gaussian(design, mean, sigma, noise, y):
    """The log evidence, and each coefficient's posterior as a function to uniform numbers."""
    prior = np.diag(np.square(sigma))
    covariance = design @ prior @ design.T + noise
    gain = prior @ design.T @ np.linalg.inv(covariance)
    centre, root = (
        mean + gain @ (y - design @ mean),
        np.linalg.cholesky(prior - gain @ design @ prior),
    )
    evidence = stats.multivariate_normal(design @ mean, covariance).logpdf(y)
    return evidence, lambda draws: stats.norm.cdf(np.linalg.solve(root, (draws - centre).T).T)


def dirichlet_uniforms(draws, a):
    """By stick breaking, along the last axis."""
    left = np.cumsum(draws[..., ::-1], -1)[..., ::-1]
    rest = np.cumsum(a[..., ::-1], -1)[..., ::-1]
    return stats.beta.cdf((draws / left)[..., :-1], a[..., :-1], rest[..., 1:])


def polya(a, counts):
    """The log probability of one sequence with these counts."""
    log_beta = lambda x: special.gammaln(x).sum(-1) - special.gammaln(x.sum(-1))  # noqa: E731
    return np.sum(log_beta(a + counts) - log_beta(a + 0 * counts))


def table(rows, columns, shape, weights=1):
    counts = np.zeros(shape)
    np.add.at(counts, (rows, columns), weights)
    return counts


def label_prior(z):
    return np.log(np.array([1 / 3, 2 / 3])[z]).sum()


# Each gives the log marginal without the hyperprior, and a function from the natural draws to
# independent uniform numbers.
def beta_bernoulli(z):
    a, counts = np.array([2.0, HYPER]), table(GROUP, z, (2, 2))
    logp = polya(a, counts) + stats.norm(z, 0.8).logpdf(Y[:5]).sum()
    return logp, lambda d: [stats.beta(*(a + counts).T[::-1]).cdf(d["rate"])]


def dirichlet_categorical(z):
    a, counts = HYPER * np.array([1, 2, 0.7]), np.bincount(z, minlength=3)
    logp = polya(a, counts) + stats.norm(z - 1, 0.8).logpdf(Y[:4]).sum()
    return logp, lambda d: [dirichlet_uniforms(d["w"], a + counts)]


def normal_means(z):
    a, counts = np.array([2.0, 1.0]), np.bincount(z)
    logp, uniforms = linear_gaussian(
        np.eye(2)[z], [-0.5, 1], [1.5] * 2, HYPER**2 * np.eye(5), Y[:5]
    )
    return logp + polya(a, counts), lambda d: [
        uniforms(d["mu"]),
        dirichlet_uniforms(d["w"], a + counts),
    ]


def vector_means(z):
    design, noise = np.kron(np.eye(2)[z], np.eye(2)), np.kron(np.eye(4), [[1, 0.4], [0.4, 0.7]])
    logp, uniforms = linear_gaussian(
        design, [0.2] * 4, [1, 2] * 2, HYPER * noise, X[:4, :2].ravel()
    )
    return logp + label_prior(z), lambda d: [uniforms(d["mu"].reshape(-1, 4))]


def normal_inverse_gamma(z):
    groups, m, b = [Y[:5][z == k] for k in range(2)], np.array([-0.5, 1.0]), 3 * HYPER
    n, mean = np.bincount(z), np.array([y.mean() for y in groups])
    logp = sum(
        stats.multivariate_t(np.full(y.size, c), b / 5 * (np.eye(y.size) + 2), df=10).logpdf(y)
        for y, c in zip(groups, m, strict=True)
    )
    squares = n * [y.var() for y in groups] + 0.5 * n / (0.5 + n) * (mean - m) ** 2
    return logp + label_prior(z), lambda d: [
        stats.invgamma(5 + n / 2, scale=b + squares / 2).cdf(d["variance"]),
        stats.norm.cdf(
            d["mu"], (0.5 * m + n * mean) / (0.5 + n), np.sqrt(d["variance"] / (0.5 + n))
        ),
    ]


def gamma_precisions(z):
    a, b, groups = np.array([4.0, 6.0]), 3 * HYPER, [Y[:5][z == k] - 0.2 for k in range(2)]
    logp = sum(
        stats.multivariate_t(0 * y, b / shape * np.eye(y.size), df=2 * shape).logpdf(y)
        for y, shape in zip(groups, a, strict=True)
    )
    law = stats.gamma(a + np.bincount(z) / 2, scale=[1 / (b + y @ y / 2) for y in groups])
    return logp + label_prior(z), lambda d: [law.cdf(d["tau"])]


def gamma_poisson(z):
    a, b, logp = np.array([2.0, 4.0]), np.full(2, HYPER), label_prior(z)
    for k, y, exposure in zip(z, (0, 4, 1, 7, 2), (1, 2, 0.5, 1.5, 1), strict=True):
        logp += stats.nbinom(a[k], b[k] / (b[k] + exposure)).logpmf(y)
        a[k], b[k] = a[k] + y, b[k] + exposure
    return logp, lambda d: [stats.gamma(a, scale=1 / b).cdf(d["rate"])]


def beta_binomial(z):
    a, b, logp = np.array([1.0, 3.0]), np.full(2, 2 * HYPER), label_prior(z)
    for k, y, n in zip(z, (0, 4, 1, 5, 2), (3, 5, 4, 6, 2), strict=True):
        logp += stats.betabinom(n, a[k], b[k]).logpmf(y)
        a[k], b[k] = a[k] + y, b[k] + n - y
    return logp, lambda d: [stats.beta(a, b).cdf(d["p"])]


def topics(z):
    a, b = np.array([1.0, 0.6]), np.full(3, HYPER)
    by_document, by_topic = table(GROUP, z, (2, 2)), table(z, [0, 2, 1, 2, 2], (2, 3))
    return polya(a, by_document) + polya(b, by_topic), lambda d: [
        dirichlet_uniforms(d["theta"], a + by_document),
        dirichlet_uniforms(d["phi"], b + by_topic),
    ]


def selection(z):
    design, counts = np.column_stack([X * z, np.ones(6)]), np.bincount(z)
    logp, uniforms = linear_gaussian(
        design, [0] * 4 + [0.5], [1.2] * 4 + [1], HYPER**2 * np.eye(6), Y
    )
    return logp + polya(np.array([2.0, 2.0]), counts), lambda d: [
        uniforms(np.column_stack([d["beta"], d["alpha"]])),
        stats.beta(*(2 + counts[::-1])).cdf(d["rate"]),
    ]


def spike_and_slab(z):
    design, sigma = np.column_stack([X, np.ones(6)]), [*(HYPER * np.where(z, 1.5, 0.2)), 1]
    logp, uniforms = linear_gaussian(
        design, [0] * 4 + [0.5], sigma, (0.8 * HYPER) ** 2 * np.eye(6), Y
    )
    logp += stats.bernoulli(0.4).logpmf(z).sum()
    return logp, lambda d: [uniforms(np.column_stack([d["beta"], d["alpha"]]))]


def closed_form(build):
    return globals()[build.__name__](point_of(case_of(build))["z"])


@each_family
def test_marginal_is_the_closed_form(build):
    case = case_of(build)
    expected = closed_form(build)[0] + stats.norm(0, 0.3).logpdf(np.log(HYPER))
    assert case.marginal(point_of(case)) == pytest.approx(expected, rel=1e-6)


def p_value_of_draws(build, count=2000, relaxes=False, case=None):
    """Bonferroni's bound over each uniform number, and the difference of each pair of them."""
    case, rng = case or case_of(build), np.random.default_rng(0)
    point, values = point_of(case), case.collapse.values
    laws = [case.model.values_to_rvs[v] for v in values]
    natural = Program(values, case.model.replace_rvs_by_values(laws))
    draws = [x for x, _ in itertools.islice(case.draws(point, rng, relaxes), count)]
    columns = zip(*(natural(*(x[v.name] for v in values)) for x in draws), strict=True)
    named = {law.name: np.array(x) for law, x in zip(laws, columns, strict=True)}
    uniforms = np.hstack([x.reshape(count, -1) for x in closed_form(build)[1](named)]).T
    tested = [*uniforms, *((a - b) % 1 for k, a in enumerate(uniforms) for b in uniforms[:k])]
    return min(stats.kstest(x, "uniform").pvalue for x in tested) * len(tested)


@each_family
@pytest.mark.parametrize("relaxes", [False, True])
def test_draws_follow_the_closed_form(build, relaxes):
    assert p_value_of_draws(build, relaxes=relaxes) > ALPHA


@numba.njit
def unshrunk_gamma(task, log_x, shape, rng):
    return np.log(rng.standard_gamma(shape + 1))


@pytest.mark.parametrize(
    ("build", "family", "module", "name"),
    [
        (models.topics, dirichlet, simplex, "dirichlet"),
        (models.normal_inverse_gamma, normal, scalars, "normal_gamma"),
    ],
)
def test_faulty_draws_are_noticed(build, family, module, name, monkeypatch):
    """The density is right, so no check of the collapse can see this fault."""
    broken = recompiled(module, next_log_gamma=unshrunk_gamma)
    monkeypatch.setattr(family, name, getattr(broken, name))
    assert p_value_of_draws(build, case=Case(build())) < ALPHA


def test_small_concentrations_do_not_underflow():
    """Logs of the empty cells are about -10,000, and `-a * log(x)` is a standard exponential."""
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.full(2, 1e-4)), shape=3)
        pm.Poisson("y", pm.Gamma("rate", 1e-4, 1.0, shape=2)[z], observed=[1, 2, 3])
        pm.Bernoulli("x", pm.Beta("p", 1e-4, 1.0, shape=2)[z], observed=[1, 0, 1])
    case, rng = Case(model, z=np.ones(3, int)), np.random.default_rng(0)
    draws, densities = zip(*itertools.islice(case.draws(case.point, rng), 500), strict=True)
    assert np.isfinite(densities).all()
    for name, factor in (("w_simplex__", 2), ("rate_log__", 1), ("p_logodds__", 1)):
        scaled = [-1e-4 * factor * draw[name][0] for draw in draws]
        assert stats.kstest(scaled, "expon").pvalue > ALPHA / 3


def test_a_pickled_collapse_gives_the_same_draws():
    for build in (models.topics, models.spike_and_slab):
        case = case_of(build)
        copy = cloudpickle.loads(cloudpickle.dumps(case))
        draws = [x.draw_with_density(case.point, np.random.default_rng(0)) for x in (copy, case)]
        np.testing.assert_equal(*draws)
