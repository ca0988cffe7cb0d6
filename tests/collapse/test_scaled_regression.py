"""A selection with its noise variance. A correct draw fails with probability `ALPHA`."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_discrete_hmc.collapse import scaled_regression, search
from tests.collapse.extras import (
    assert_collapses,
    assert_is_refused,
    case_from,
    mostly_slow,
    uniform_p_value,
)
from tests.collapse.models import X, Y
from tests.exactness import ALPHA

Z = np.array([1, 0, 1, 1])


def selection(slab=lambda s, z: 2 * s, level=lambda s: 3 * s, noise=lambda s: s, y=Y):
    z, s = pm.Bernoulli("z", 0.5, shape=4), pt.sqrt(pm.InverseGamma("v", 3, 2))
    mean = pm.Normal("a", 0.5, level(s)) + X @ (z * pm.Normal("b", 0, slab(s, z), shape=4))
    pm.Normal("y", mean, noise(s), observed=y)


def spike_with_a_precision():
    z, tau = pm.Bernoulli("z", 0.5, shape=4), pm.Gamma("v", 3, 2)
    b = pm.Normal("b", 0, tau=tau * pt.switch(z, 0.25, 100.0))
    pm.Normal("y", X @ b, tau=tau, observed=Y)


SPELLINGS = {
    "product": (selection, "abv"),
    "spike": (spike_with_a_precision, "bv"),
    "weights": (lambda: selection(noise=lambda s: s * np.arange(1, 7)), "abv"),
}
NEAR_MISSES = {
    "fixed_intercept": lambda: selection(level=lambda s: 3.0),
    "fixed_slab": lambda: selection(slab=lambda s, z: 2.0),
    "variance_as_scale": lambda: selection(slab=lambda s, z: s**2),
    "scaled_in_part": lambda: selection(slab=lambda s, z: pt.switch(z, s, 1.0)),
    "floor": lambda: selection(noise=lambda s: s + 1e-12),
}


@pytest.mark.parametrize("name", mostly_slow(SPELLINGS))
def test_spelling(name):
    assert_collapses(*SPELLINGS[name], extras="v")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["product", "spike"])
def test_ratios_follow_the_marginal(name):
    case_from(SPELLINGS[name][0]).assert_ratios_follow()


@pytest.mark.parametrize("name", mostly_slow(NEAR_MISSES))
def test_near_miss_is_left_alone(name):
    assert_is_refused(NEAR_MISSES[name])


DESIGN, VARIANCES = np.c_[X * Z, np.ones(6)], np.array([4.0] * 4 + [9.0])
SHAPE = DESIGN * VARIANCES @ DESIGN.T + np.eye(6)


def p_value_of_draws(relaxes=False):
    case = case_from(selection)
    draws = case.draws({**case.point, "z": Z}, np.random.default_rng(0), relaxes)
    rows = np.array([np.r_[x["b"], x["a"], x["v_log__"]] for x, _ in itertools.islice(draws, 2000)])
    v, precision = np.exp(rows[:, -1]), DESIGN.T @ DESIGN + np.diag(1 / VARIANCES)
    mean = np.linalg.solve(precision, DESIGN.T @ (Y - 0.5)) + np.r_[np.zeros(4), 0.5]
    standard = (rows[:, :-1] - mean) @ np.linalg.cholesky(precision) / np.sqrt(v)[:, None]
    law = stats.invgamma(3 + 3, scale=2 + (Y - 0.5) @ np.linalg.solve(SHAPE, Y - 0.5) / 2)
    return uniform_p_value(np.c_[stats.norm.cdf(standard), law.cdf(v)])


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_marginal_is_the_closed_form(size):
    y = 0.5 + size * Y
    expected = stats.multivariate_t(np.full(6, 0.5), 2 / 3 * SHAPE, df=6).logpdf(y) - 4 * np.log(2)
    assert case_from(lambda: selection(y=y)).marginal({"z": Z}) == pytest.approx(expected)


@pytest.mark.parametrize("relaxes", [False, True])
def test_draws_follow_the_closed_form(relaxes):
    assert p_value_of_draws(relaxes) > ALPHA


@pytest.mark.slow
def test_a_wrong_unit_is_noticed(monkeypatch):
    block = scaled_regression._block
    monkeypatch.setattr(scaled_regression, "_block", lambda *x: block(*x[:-1], 1.5 * x[-1]))
    assert "says otherwise" in case_from(selection).notes
    for name in ("check_block", "check_together"):
        monkeypatch.setattr(search, name, lambda *_: None)
    assert p_value_of_draws() < ALPHA
