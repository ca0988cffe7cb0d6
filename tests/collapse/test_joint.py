"""Several Normal parents of one mean. A correct draw fails each test with probability `ALPHA`."""

# ruff: noqa: E501  (the tables have a line for each model)

import functools
import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

from pymc_discrete_hmc.collapse import joint
from pymc_discrete_hmc.dynamics.conditionals.joint import joint_normal
from pymc_discrete_hmc.dynamics.conditionals.tasks import OVERRELAX
from pymc_discrete_hmc.native.calls import Call
from tests.collapse.extras import (
    assert_collapses,
    assert_is_refused,
    case_from,
    mostly_slow,
    uniform_p_value,
)
from tests.collapse.models import X, Y
from tests.collapse.test_families import linear_gaussian
from tests.exactness import ALPHA

x, T, Z = X[:, 0], np.arange(6), np.array([1, 0, 1, 1, 0, 2])


def normal(name, shape=(), **options):
    return pm.Normal(name, 0.5, 2.0, shape=shape, **options)


def labelled(mean, shapes=(3, 3), sigma=lambda z: 0.8, y=Y):
    z = pm.Categorical("z", [0.2, 0.5, 0.3], shape=6)
    pm.Normal("y", mean(z, *map(normal, "abc", shapes)), sigma(z), observed=y)


def lines():
    labelled(lambda z, a, b: a[z] + b[z] * x, sigma=lambda z: pt.as_tensor([0.5, 1.0, 2.0])[z])


def broken_stick():
    k = pm.DiscreteUniform("k", 0, 5)
    slope = normal("a", 2)[(k < T).astype("int64")]
    pm.Normal("y", normal("b") + slope * (x - pt.as_tensor(x)[k]), pm.HalfNormal("s"), observed=Y)


def two_likelihoods():
    labelled(lambda z, a, b: a[z] + b * x, (3, ()))
    pm.Normal("more", 2 * pm.Model.get_context()["b"], observed=[0.3, 0.1])


def selection_beside_larger_effects():
    include = pm.Bernoulli("z", 0.5, shape=2)
    mean = X[:, :2] @ (include * pm.Normal("b", shape=2)) + normal("a", 3)[T % 3]
    pm.Normal("y", mean, observed=Y)


def ordered_slopes():
    b = normal("c", 3, transform=transforms.ordered, initval=[0, 1, 2])
    labelled(lambda z, a: a[z] + b[z] * x, [3])


def slopes_about_the_intercepts():
    labelled(lambda z, a: a[z] + pm.Normal("b", a)[z] * x, [3])


def penalised_slopes():
    labelled(lambda z, a, b: a[z] + b[z] * x)
    pm.Potential("penalty", -abs(pm.Model.get_context()["b"]).sum())


# Each with what is collapsed, which of that is extra, and the shape of its groups.
SPELLINGS = {
    "_lines": (lines, "ab", "b", (3, 2)),
    "_broken_stick": (broken_stick, "ab", "b", (1, 3)),
    "rows": (lambda: labelled(lambda z, a: (X * a[z]).sum(axis=1), [(3, 4)]), "a", "a", (3, 4)),
    "table": (lambda: labelled(lambda z, a, b: (a - X[:, :2] @ b)[T, z] / 2, [3, (2, 3)]), "ab", "b", (3, 3)),
    "shared_slopes": (lambda: labelled(lambda z, a, b: a[z] + X[:, :2] @ b, (3, 2)), "ab", "b", (1, 5)),
    "switch": (lambda: labelled(lambda z, a, b, c: pt.switch(z > 0, a + b * x, c), [()] * 3), "abc", "b", (1, 3)),
    "arithmetic": (lambda: labelled(lambda z, a, b: (z > 0) * a + (1 - (z > 0)) * b, [()] * 2), "ab", "b", (2, 1)),
    "another_label": (lambda: labelled(lambda z, a, b: a[z] + b[z[::-1]] * x), "ab", "b", (1, 6)),
    "twice": (lambda: labelled(lambda z, a: a[z] + a[z[::-1]], [3]), "a", "a", (1, 3)),
    "shifted_slab": (lambda: labelled(lambda z, a: X @ ((z[:4] > 0) * a), [4], lambda z: 1.0 + z.sum()), "a", "a", (1, 4)),
    "two_likelihoods": (two_likelihoods, "ab", "b", (1, 4)),
}  # fmt: skip

NEAR_MISSES = {
    "product": lambda: labelled(lambda z, a, b: a[z] * b[z] * x),
    "link": lambda: labelled(lambda z, a, b: a[z] + pt.exp(b[z]) * x),
    "threshold": lambda: labelled(lambda z, a, b: pt.switch(b[z] > 90, 0.0, a[z] + b[z] * x)),
    "rounded": lambda: labelled(lambda z, a, b: a[z] + b[z].astype("int64") * x),
    "scale": lambda: labelled(lambda z, a, b: a[z] + b[z] * x, sigma=lambda z: pt.exp(pm.Model.get_context()["b"][z])),
    "ordered": ordered_slopes,
    "hierarchy": slopes_about_the_intercepts,
    "penalty": penalised_slopes,
    "wide": lambda: labelled(lambda z, a, b: a[z] + b * x, (20, ())),
}  # fmt: skip


@pytest.mark.parametrize("name", mostly_slow(SPELLINGS))
def test_spelling(name, monkeypatch):
    body, expected, extras, groups = SPELLINGS[name]
    shapes, block = [], joint._block
    monkeypatch.setattr(joint, "_block", lambda *x: shapes.append(x[1].members.shape) or block(*x))
    assert_collapses(body, expected, extras)
    assert shapes == [groups]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SPELLINGS if name.startswith("_")])
def test_ratios_follow_the_marginal(name):
    case_from(SPELLINGS[name][0]).assert_ratios_follow()


def test_selection_takes_in_effects_that_were_collapsed_first():
    assert assert_collapses(selection_beside_larger_effects, "ab", "b").collapse.has_selection


@pytest.mark.parametrize("name", mostly_slow(NEAR_MISSES))
def test_near_miss_is_left_alone(name):
    assert_is_refused(NEAR_MISSES[name])


@functools.cache
def closed_form():
    design = np.hstack([np.eye(3)[Z], np.eye(3)[Z] * x[:, None]])
    noise = np.diag(np.array([0.5, 1.0, 2.0])[Z] ** 2)
    return linear_gaussian(design, np.full(6, 0.5), np.full(6, 2.0), noise, Y)


def p_value_of_draws(relaxes):
    case = case_from(lines)
    prior = np.log([0.2, 0.5, 0.3])[Z].sum()
    assert case.marginal({"z": Z}) == pytest.approx(closed_form()[0] + prior)
    draws = case.draws({**case.point, "z": Z}, np.random.default_rng(0), relaxes)
    values = [np.r_[draw["a"], draw["b"]] for draw, _ in itertools.islice(draws, 2000)]
    return uniform_p_value(closed_form()[1](np.array(values)))


@pytest.mark.parametrize("relaxes", [False, True])
def test_marginal_and_draws_follow_the_closed_form(relaxes):
    assert p_value_of_draws(relaxes) > ALPHA


def overshooting(task, u, *arguments):
    Call(joint_normal, task, u, *arguments)()
    u *= 1.2 if task == OVERRELAX else 1.0


@pytest.mark.slow
def test_a_faulty_step_is_noticed(monkeypatch):
    """The density is right, so no check of the collapse can see this fault."""
    monkeypatch.setattr(joint, "joint_normal", overshooting)
    assert p_value_of_draws(relaxes=True) < ALPHA


def test_an_offset_and_a_steep_slope_lose_no_accuracy():
    def tilted(size):
        z = pm.Categorical("z", [0.2, 0.5, 0.3], shape=6)
        a, b = (pm.Normal(name, size, shape=3) for name in "ab")
        pm.Normal("y", a[z] + b[z] * x, observed=Y + size * (1 + x))

    near, far = case_from(lambda: tilted(0.0)), case_from(lambda: tilted(1e9))
    assert far.collapsed == {"a", "b"}
    assert far.marginal({"z": Z}) == pytest.approx(near.marginal({"z": Z}), abs=1e-5)
