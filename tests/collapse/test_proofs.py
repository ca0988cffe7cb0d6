"""A family's conditions are proved from the graph. Trials near the start would miss these."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse import search
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.spans import NONE, SEVERAL, element_read
from tests.collapse.models import X, Y
from tests.collapse.support import Case

TIMES = np.arange(15.0, 75, 10)


@pytest.fixture(autouse=True)
def without_trials(monkeypatch):
    for name in ("check_block", "check_together"):
        monkeypatch.setattr(search, name, lambda *_: None)


def labels(name="z"):
    return pm.Categorical(name, [0.4, 0.6], shape=6)


def cut(name):
    return pm.Laplace(name, 50, 20)


def mean_and_variance(indices, groups=(0, 1)):
    with pm.Model() as model:
        of_mean, of_variance = indices()
        v = pm.InverseGamma("v", 2, 1, shape=2)
        mu = pm.Normal("mu", 0, 3 * pt.sqrt(v[list(groups)]))
        factor = pt.switch(pm.Bernoulli("outlier", 0.05, shape=6), 2.0, 1.0)
        pm.Normal("y", mu[of_mean], pt.sqrt(v[of_variance]) * factor, observed=Y)
    return Case(model)


def twice(make, other=lambda x: x):
    return lambda: (x := make(), other(x))


def opposite_conditions():
    k = pm.DiscreteUniform("k", 0, 99)
    return pt.switch(k > TIMES, 0, 1), pt.switch(k <= TIMES, 1, 0)


def one_cut_written_twice():
    a = cut("a")
    return (a <= TIMES) * 1, (a <= TIMES) * 1


@pytest.mark.parametrize(
    "indices",
    [
        lambda: ((cut("a") <= TIMES) * 1, (cut("b") <= TIMES) * 1),
        twice(labels, lambda z: pt.switch(cut("a") > 500, 1 - z, z)),
        twice(labels, lambda z: z[[0, 1, 2, 3, 5, 4]]),
        twice(labels, lambda z: pt.switch(z.sum() > 99, 0, z)),
    ],
)
def test_a_variance_that_another_index_picks_stays_with_nuts(indices):
    assert mean_and_variance(indices).collapsed == {"mu"}


@pytest.mark.parametrize(
    ("indices", "groups"),
    [
        (one_cut_written_twice, (0, 1)),
        (opposite_conditions, (0, 1)),
        (twice(labels, lambda z: z[::-1][::-1]), (0, 1)),
        (twice(labels, lambda z: pt.as_tensor([1, 0])[z]), (1, 0)),
        (twice(lambda: labels() - 1, lambda k: pt.as_tensor([0, 1, 1])[k]), (0, 1, 1)),
    ],
)
def test_other_spellings_of_the_same_index_are_proved(indices, groups):
    case = mean_and_variance(indices, groups)
    assert case.collapsed == {"mu", "v"}, case.notes
    case.assert_factorises()


def test_the_same_index_into_other_groups_is_refused():
    assert mean_and_variance(twice(labels), groups=(1, 0)).collapsed == {"mu"}


@pytest.mark.parametrize(
    ("of_mean", "covariance"),
    [
        (lambda z: pt.switch(cut("a") > 500, 1 - z, z), lambda roots, z: roots[z]),
        (lambda z: z, lambda roots, z: roots[z] * pt.switch(z.sum() > 99, 2.0, 1.0)),
        (lambda z: z, lambda roots, z: roots[z] * np.array([1.0, 1 + 1e-9])[:, None, None]),
    ],
)
def test_a_covariance_must_be_the_table_of_the_means_label(of_mean, covariance):
    with pm.Model() as model:
        z = pm.Categorical("z", [0.4, 0.6], shape=2)
        roots = pm.HalfNormal("s", shape=(2, 1, 1)) * np.eye(4)
        mu = pm.Normal("mu", shape=(2, 4))
        pm.MvNormal("y", mu[of_mean(z)], chol=covariance(roots, z), observed=X[:2])
    assert not Case(model).collapsed


class Capped(LogTransform):
    def backward(self, value, *inputs):
        return pt.minimum(pt.exp(value), 1e9)


class HeavierRV(NormalRV):
    pass


class Heavier(pm.Normal):
    rv_op = HeavierRV()

    def logp(value, mu, sigma):
        return pt.maximum(pm.logp(pm.Normal.dist(mu, sigma), value), -1e3)


def poisson(rate, counts=(0, 4, 1, 7, 2, 0)):
    pm.Poisson("y", rate[labels()], observed=counts)


@pytest.mark.parametrize(
    "body",
    [
        lambda: poisson(pm.Gamma("a", 2, 1, shape=2, default_transform=Capped())),
        lambda: poisson(pm.Gamma("a", 2, 1, shape=2), counts=(0, 4, 1, 7, 2, -1)),
        lambda: pm.Normal("y", Heavier("a", 0, 1, shape=2)[labels()], observed=Y),
        lambda: pm.Bernoulli(
            "z", pm.Beta("a", 1, 1, default_transform=transforms.Interval(1e-12, 1)), shape=3
        ),
    ],
)
def test_a_law_or_transform_that_differs_only_far_out_is_refused(body):
    with pm.Model() as model:
        body()
    assert not Case(model).collapsed


def test_group_effects_keep_their_order_through_a_transpose():
    with pm.Model() as model:
        effects = pm.Normal("b", shape=3)[np.array([[0, 1, 2], [2, 2, 0]])].T.flatten()
        included = pm.Bernoulli("z", 0.5, shape=4) * pm.Normal("a", shape=4)
        pm.Normal("y", X @ included + effects, observed=Y)
    case = Case(model)
    assert "a" in case.collapsed
    case.assert_factorises()


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda z: pt.exp(z[::-1]) + 1, [2, 1, 0]),
        (lambda z: z[1:] - z[:-1], [SEVERAL] * 2),
        (lambda z: pt.concatenate([[7], z[:1]]), [NONE, 0]),
        (lambda z: pt.ones((2, 5, 2))[:, z, 0], [[0, 1, 2]] * 2),
        (lambda z: pt.ones((5, 4, 5))[z[:, None], :2, z[:2]][..., 0].diagonal(), [SEVERAL] * 2),
        (lambda z: pt.ones((5, 5))[z[:, None], z[:2]][:2], [[0, SEVERAL], [SEVERAL, 1]]),
        (lambda z: (z[:, None] * np.ones(4)).sum(axis=1), [0, 1, 2]),
        (lambda z: z[z], [SEVERAL] * 3),
        (lambda z: pt.sort(z), [SEVERAL] * 3),
    ],
)
def test_the_element_that_is_read(build, expected):
    z = pt.tensor(dtype="int64", shape=(3,))
    facts = Facts({z: np.zeros(3, int)}, [z])
    np.testing.assert_array_equal(element_read(build(z), z, facts), expected)


@pytest.mark.parametrize(("is_in_the_mean", "collapsed"), [(True, {"w"}), (False, {"w", "mu"})])
def test_a_label_past_the_end_of_a_guarded_table_stays_possible(is_in_the_mean, collapsed):
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=6)
        mu = pm.Normal("mu", shape=2 if is_in_the_mean else 3)
        if is_in_the_mean:
            pm.Normal("y", pt.switch(z < 2, mu[z], 0.0), observed=Y)
        else:
            pm.Normal("y", mu[z], pt.switch(z < 2, pt.as_tensor([0.5, 2.0])[z], 1.0), observed=Y)
    case = Case(model)
    point = case.point | {"z": np.full(6, 2)}
    assert case.collapsed == collapsed, case.notes
    assert np.isfinite(case.marginal(point) + case.log_conditional(point))


def test_an_index_that_may_hang_on_a_tie_is_refused():
    with pm.Model() as model:
        is_dear = (np.arange(1, 7) / 10 * labels()).sum() > 0.6
        pm.Normal("y", pm.Normal("mu", shape=2)[is_dear * 1], observed=Y)
    assert "may be tied" in Case(model).notes


@pytest.mark.parametrize("threshold", [lambda k: 14.25 + k * 0.3, lambda k: k / 2])
def test_a_change_point_whose_ties_are_harmless_is_collapsed(threshold):
    with pm.Model() as model:
        is_late = threshold(pm.DiscreteUniform("k", 0, 150)) <= TIMES
        pm.Normal("y", pm.Normal("mu", shape=2)[is_late * 1], observed=Y)
    assert Case(model).collapsed == {"mu"}


def test_a_reshaped_variance_is_still_picked_by_the_label():
    with pm.Model() as model:
        z = labels()
        covariance = pm.HalfNormal("s", shape=2)[z].reshape((-1, 1, 1)) * np.eye(4)
        pm.MvNormal("y", pm.Normal("mu", shape=(2, 4))[z], covariance, observed=X)
    case = Case(model)
    assert case.collapsed == {"mu"}, case.notes
    case.assert_factorises()
