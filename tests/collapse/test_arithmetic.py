"""Picks that are written as sums of products."""

# ruff: noqa: E501  (the tables have a line for each model)

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_discrete_hmc.collapse import arithmetic
from tests.collapse.extras import assert_collapses, assert_is_refused, case_from, mostly_slow

BITS, COUNTS, T = np.array([0, 1, 1, 0, 1, 1]), np.array([0, 4, 1, 7, 2, 0]), np.arange(6)


def chances(mix, labels=2, observed=BITS):
    z = pm.Categorical("z", np.ones(labels) / labels, shape=6)
    pm.Bernoulli("y", mix(z, pm.Beta("a", 2, 1), pm.Uniform("b")), observed=observed)


def rates(mix):
    k = pm.DiscreteUniform("k", 0, 5)
    pm.Poisson("y", mix(k, pm.Gamma("a", 2, 1), pm.Exponential("b", 1)), observed=COUNTS)


def weights():
    z = pm.Bernoulli("z", 0.5, shape=6)[:, None]
    a, b = (pm.Dirichlet(name, np.ones(3)) for name in "ab")
    pm.Categorical("y", z * a + (1 - z) * b, observed=COUNTS % 3)


def plain():
    chances(lambda z, a, b: z * a + (1 - z) * b)


SPELLINGS = {
    "plain": (plain, "ab"),
    "difference": (lambda: chances(lambda z, a, b: b + z * (a - b)), "ab"),
    "sliced_twice": (lambda: chances(lambda z, a, b: a * z[:-1] + b * (1 - z[:-1]), observed=BITS[1:]), "ab"),
    "broadcast": (lambda: chances(lambda z, a, b: z[:, None] * a + (1 - z)[:, None] * b, observed=np.c_[BITS, BITS]), "ab"),
    "known_rate": (lambda: chances(lambda z, a, b: z * a + (1 - z) * 0.05), "a"),
    "labels": (lambda: chances(lambda z, a, b: pt.eq(z, 0) * a + pt.eq(z, 1) * b + pt.eq(z, 2) * 0.5, 3), "ab"),
    "change_point": (lambda: rates(lambda k, a, b: ((k > T) * a + (k <= T) * b) * (1 + T)), "ab"),
    "rows": (weights, "ab"),
}  # fmt: skip

NEAR_MISSES = {
    "three_labels": lambda: chances(lambda z, a, b: z / 2 * a + (1 - z / 2) * b, 3),
    "another_site": lambda: chances(lambda z, a, b: (z * a + (1 - z[::-1]) * b) / 2),
    "a_fraction": lambda: chances(lambda z, a, b: 0.999999 * z * a + (1 - 0.999999 * z) * b),
    "overlap": lambda: rates(lambda k, a, b: (k >= T) * a + (k <= T) * b),
    "the_same_label": lambda: rates(lambda k, a, b: pt.eq(k, T) * a + pt.eq(k, T % 5) * b + 1e-9),
}


@pytest.mark.parametrize("name", mostly_slow(SPELLINGS))
def test_spelling(name):
    body, expected = SPELLINGS[name]
    assert_collapses(body, expected, extras=expected)


@pytest.mark.parametrize("name", mostly_slow(NEAR_MISSES))
def test_near_miss_is_left_alone(name):
    assert_is_refused(NEAR_MISSES[name])


def test_marginal_is_the_closed_form():
    case, z = case_from(plain), np.array([1, 1, 1, 0, 0, 1])
    expected = special.betaln(2 + 3, 1 + 1) - special.betaln(2, 1) + special.betaln(1 + 1, 1 + 1)
    assert case.marginal({"z": z}) == pytest.approx(expected - 6 * np.log(2))


def test_a_wrong_switch_is_noticed(monkeypatch):
    given = arithmetic._given
    monkeypatch.setattr(
        arithmetic, "_given", lambda x, values: given(x, {k: 1 - v for k, v in values.items()})
    )
    assert not case_from(plain).collapsed


@pytest.mark.parametrize(
    "flag", [lambda k: (k > T) + (k > 2), lambda k: (k - T).astype(bool)], ids=["sum", "cast"]
)
def test_booleans_stop_at_one(flag):
    def body():
        rates(lambda k, a, b: flag(k) * a + (1 - flag(k)) * b)

    assert_collapses(body, "ab", extras="ab")


def test_a_recurrence_is_not_expanded_once_for_each_path(monkeypatch):
    def growth(k, a, b):
        size = k + a
        for _ in range(10):
            size += b * size
        return size

    calls, product = [], arithmetic._product
    monkeypatch.setattr(arithmetic, "_product", lambda *x: calls.append(1) or product(*x))
    case_from(lambda: rates(growth))
    assert 0 < len(calls) < 10**2
