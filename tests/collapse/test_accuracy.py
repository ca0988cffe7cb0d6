"""Marginals stay accurate where sums of powers would cancel. The references use exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc.ratios.compiler import compile_ratios
from pymc_discrete_hmc.ratios.density import Density
from tests.collapse.support import Case
from tests.collapse.walks import random_moves

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
RNG = np.random.default_rng(0)
NOISE, COLUMNS = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 14))
CLUSTER = np.array([0, 0, 1, 1, 2, 2])


def log_normal(y, design, variances, noise):
    """Of `y = design @ x + noise`, for centred `x`, by elimination without rounding."""
    rows = (exact(design) * exact(variances)) @ exact(design).T + noise
    rows, total = np.column_stack([rows, y]), 0.0
    for k, row in enumerate(rows):
        total -= 0.5 * (math.log(2 * math.pi * row[k]) + float(row[-1] ** 2 / row[k]))
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / row[k], row)
    return total


def assert_accurate(model, expected, start, labels):
    """Ratios along a walk that stays where the mass is, and the graph itself."""
    case = Case(model)
    assert case.rest == case.sampled, case.notes
    target = compile_ratios(Density(case.terms, case.space.domains, {}))
    target.condition_on([])
    state, logp = start.copy(), expected(start)
    fair = target.restart(state) - logp
    assert fair == pytest.approx(-state.size * math.log(labels), abs=1e-5)
    bounds = np.zeros_like(state), np.full_like(state, labels - 1)
    for propose in random_moves(*bounds, 40, np.random.default_rng(1)):
        sites, values, _ = propose(state)
        moved = state.copy()
        moved[sites] = values
        ratio, new = target.move(sites, values), expected(moved)
        assert ratio == pytest.approx(new - logp, rel=1e-6, abs=1e-5)
        assert case.marginal({"z": moved}) == pytest.approx(new + fair, rel=1e-6, abs=1e-5)
        if ratio > -60:
            state, logp = moved, new
        else:
            target.discard()


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "slopes"), [(0.3, np.ones(6)), (1e8, NOISE[:, 1].round())])
def test_a_far_cluster(spread, slopes):
    """Under the vague prior, an empty label may take up any cluster."""
    centres = np.array([-1.0, 1.0, 1e8, 0.0])
    y = slopes * centres[CLUSTER] + NOISE[:, 0]
    with pm.Model() as model:
        z = pm.Categorical("z", np.full(4, 0.25), shape=6)
        pm.Normal("y", pm.Normal("mu", centres, np.float64(spread))[z] * slopes, 1.0, observed=y)

    def expected(z):
        residual = exact(y) - exact(slopes) * exact(centres[z])
        return log_normal(residual, np.eye(4)[z] * slopes[:, None], spread**2, exact(np.eye(6)))

    assert_accurate(model, expected, CLUSTER, 4)


def test_a_nearly_singular_covariance():
    y = np.where((CLUSTER == 1)[:, None] & [True, False], 1.3, NOISE)
    roots = np.array([[[1.0, 0], [0.3, 1]], [[2e-9, 0], [0.3, 1]]])
    with pm.Model() as model:
        z, mu = pm.Bernoulli("z", 0.5, shape=6), pm.Normal("mu", 0, 2, shape=(2, 2))
        pm.MvNormal("y", mu[z], chol=pt.as_tensor(roots)[z], observed=y)

    def expected(z):
        noise = exact(np.zeros((12, 12)))
        for i, root in enumerate(exact(roots[z])):
            noise[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = root @ root.T
        return log_normal(exact(y.ravel()), np.kron(np.eye(2)[z], np.eye(2)), 4.0, noise)

    assert_accurate(model, expected, (CLUSTER == 1) * 1, 2)


@pytest.mark.parametrize(
    ("width", "offsets"), list(itertools.product([4, 14], [(0.0, 1e8), (1e7, 0.0)]))
)
def test_a_regression_with_offsets(width, offsets):
    X, y = COLUMNS[:, :width] + offsets[0], offsets[1] + COLUMNS[:, 0] + NOISE[:, 0]
    with pm.Model() as model:
        effects = pm.Bernoulli("z", 0.5, shape=width) * pm.Normal("b", shape=width)
        pm.Normal("y", X @ effects + pm.Normal("a", 0, np.float64(1e8)), 1.0, observed=y)

    def expected(z):
        return log_normal(exact(y), np.c_[X, np.ones(6)], [*z, 1e16], exact(np.eye(6)))

    assert_accurate(model, expected, np.ones(width, int), 2)


def test_a_large_concentration():
    """Its weights are all but fixed, so every labelling has the same probability."""
    with pm.Model() as model:
        pm.Categorical("z", pm.Dirichlet("w", np.full(2, 1e14)), shape=6)
    case = Case(model)
    for z in (np.zeros(6, int), CLUSTER % 2):
        assert case.marginal({"z": z}) == pytest.approx(-6 * math.log(2), abs=1e-9)


def test_a_factor_that_decays_through_the_subnormal_numbers():
    times, y = np.linspace(26.0, 27.5, 6), NOISE[:, 0]
    with pm.Model() as model:
        bump = pt.exp(-0.5 * (times - pm.DiscreteUniform("z", 0, 27)) ** 2)
        pm.Normal("y", pm.Normal("a", 0, 2) * bump, 1.0, observed=y)
    case = Case(model)
    assert case.collapsed == {"a"}, case.notes
    for z in (0, 1, 5, 6, 26):
        design = np.exp(-0.5 * (times - z) ** 2)[:, None]
        expected = log_normal(exact(y), design, 4.0, exact(np.eye(6))) - math.log(28)
        assert case.marginal({"z": np.array(z)}) == pytest.approx(expected, rel=1e-7)
