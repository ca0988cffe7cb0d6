"""The regression Ops against dense formulas, and their compiled updates against the Ops."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_discrete_hmc.ops.regression import ResidualShare, RidgeEvidence
from pymc_discrete_hmc.ratios.compiler import compile_ratios
from pymc_discrete_hmc.ratios.density import Density, Domain
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.rules import regression
from tests.collapse.walks import walk


def awkward_data(n, p):
    """With a duplicate, a sum of two others, a constant and a zero column."""
    rng = np.random.default_rng(n + p)
    X = rng.normal(1.0, 1.0, (n, p))
    X[:, 1], X[:, 3], X[:, 4], X[:, 5] = X[:, 0], X[:, 0] + X[:, 2], 0.1, 0.0
    return X, X[:, 0] + rng.normal(size=n)


def value_of(variable):
    return float(Program([], [variable])()[0])


@pytest.mark.parametrize("included", [0, 6, 14])
def test_ridge_evidence_is_a_normal_density(included):
    X, y = awkward_data(9, 14)
    precision, variances = (
        np.linspace(0.5, 2, 9),
        np.linspace(1, 3, 14) * (np.arange(14) < included),
    )
    covariance = np.diag(1 / precision) + (X * variances) @ X.T
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    expected -= stats.norm(0, precision**-0.5).logpdf(0).sum()
    assert value_of(RidgeEvidence()(X, y, precision, variances)) == pytest.approx(expected)


def test_residual_share_is_that_of_least_squares_on_both_backends():
    X, y = awkward_data(7, 14)
    include = pt.lvector()
    share = ResidualShare()(X, y, include)
    functions = [Program([include], [share]), pytensor.function([include], [share], mode="NUMBA")]
    subsets = [[], [0], [0, 1], [0, 2, 3], [2, 3, 7], [4], [5], range(6, 12), range(6, 13)]
    for subset in map(list, subsets):
        design = np.column_stack([np.ones(7), X[:, subset]])
        fit, _, rank, _ = np.linalg.lstsq(design, y)
        expected = np.var(y - design @ fit) / np.var(y) if rank > len(subset) else np.inf
        for function in functions:
            found = function(np.isin(np.arange(14), subset).astype(np.int64))[0]
            assert found == pytest.approx(expected, abs=1e-12), subset


@pytest.mark.parametrize(
    ("n", "p", "has_gram", "has_weights"),
    [(110, 100, True, False), (6, 20, True, False), (6, 9, False, False), (7, 24, False, True)],
)
def test_ridge_updates_follow_the_op(n, p, has_gram, has_weights, monkeypatch):
    """Three levels of variance, on both sides of as many columns as rows, past a refactoring."""
    monkeypatch.setattr(regression, "SMALL_GRAM", 100 * has_gram)
    X, y = awkward_data(n, p)
    level, noise = pt.lvector(), pt.dscalar()
    precision = noise * np.linspace(0.5, 2, n) if has_weights else noise
    evidence = RidgeEvidence()(X, y - noise, precision, pt.as_tensor([0.0, 0.7, 30.0])[level])
    density = Density([evidence], [Domain(level, (p,), (0, 2))], {noise: np.array(1.0)})
    starts = [(np.zeros(p, int), [np.array(0.7)]), (np.full(p, 2), [np.array(3.1)])]
    assert walk(density, starts, np.zeros(p, int), np.full(p, 2), count=1200) is None


@pytest.mark.parametrize(("n", "p", "has_gram"), [(30, 9, True), (7, 16, True), (7, 16, False)])
def test_least_squares_updates_follow_the_op(n, p, has_gram, monkeypatch):
    monkeypatch.setattr(regression, "SMALL_GRAM", 100 * has_gram)
    include = pt.lvector()
    term = -n * pt.log1p(n * ResidualShare()(*awkward_data(n, p), include))
    density = Density([term], [Domain(include, (p,), (0, 1))], {})
    zeros = np.zeros(p, int)
    assert walk(density, [(zeros, [])], zeros, zeros + 1, count=3000) is None


def test_memory_is_proportional_to_the_design():
    X, y = awkward_data(40, 20_000)
    include = pt.lvector()
    term = RidgeEvidence()(X, y, 1.0, include)
    target = compile_ratios(Density([term], [Domain(include, (20_000,), (0, 1))], {}))
    assert target.blueprint.size < 1.5 * X.size
