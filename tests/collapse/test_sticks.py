"""Stick-breaking in its spellings, and the near misses. Correct draws fail with chance `ALPHA`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc.collapse import sticks
from pymc_discrete_hmc.collapse.coordinates import SIMPLEX
from tests.collapse.support import Case
from tests.exactness import ALPHA

GROUP, Z = np.array([0, 1, 1, 0, 1]), np.array([2, 0, 3, 2, 2])


def rests(v):
    return pt.concatenate([[1], pt.cumprod(1 - v)])


def pieces(v):
    return pt.concatenate([v, [1]]) * rests(v)


def breaks(count=3):
    return pm.Beta("v", 1, pm.Gamma("alpha", 2, 2), shape=count)


def built_in():
    return pm.StickBreakingWeights("v", pm.Gamma("alpha", 2, 2), 3)


def by_hand():
    return pm.Deterministic("w", pieces(breaks()))


def normalised():
    return (w := pieces(breaks())) / w.sum()


def last_break_overwritten():
    v = breaks(4)[-1].set(1.0)
    return v * rests(v)[:-1]


def joined_at_the_end():
    left = rests(v := breaks())
    return pt.concatenate([v * left[:-1], left[-1:]])


def pitman_yor():
    discount = pm.Beta("discount", 2, 5)
    return pieces(pm.Beta("v", 1 - discount, 0.7 + discount * np.arange(1, 4)))


def built_in_for_each_group():
    return pm.StickBreakingWeights("v", [0.5, 2.0], 3)[GROUP]


def by_hand_for_each_group():
    v, one = pm.Beta("v", 2, [[0.5], [2.0]], shape=(2, 3)), np.ones((2, 1))
    left = pt.concatenate([one, pt.cumprod(1 - v, axis=-1)], axis=-1)
    return (pt.concatenate([v, one], axis=-1) * left)[GROUP]


def also_counted():
    pm.Multinomial("counts", 9, w := pieces(breaks()), observed=[4, 0, 3, 2])
    return w


def case_of(weights):
    with pm.Model() as model:
        pm.Logistic("y", pm.Categorical("z", weights(), shape=5), 1.0, observed=Z)
    return Case(model)


@pytest.mark.parametrize(
    "weights",
    [
        built_in,
        by_hand,
        normalised,
        last_break_overwritten,
        joined_at_the_end,
        pitman_yor,
        built_in_for_each_group,
        by_hand_for_each_group,
        also_counted,
    ],
)
def test_marginal_times_conditional_is_the_model(weights):
    case = case_of(weights)
    assert case.collapsed == {"v"}, case.notes
    case.assert_factorises()


@pytest.mark.slow
@pytest.mark.parametrize("weights", [last_break_overwritten, pitman_yor, built_in_for_each_group])
def test_ratios_follow_the_marginal(weights):
    case_of(weights).assert_ratios_follow()


def open_last_stick(count=4):
    v = breaks(count)
    return (w := v * rests(v)[:-1]) / w.sum()


def long_open_stick():
    """What is left over is far below any tolerance, so only a proof can refuse it."""
    v = pm.Beta("v", 50, 1, shape=30)
    return (w := v * rests(v)[:-1]) / w.sum()


def rests_of_other_breaks():
    v = breaks()
    return (w := pt.concatenate([v, [1]]) * rests(v[::-1])) / w.sum()


def tilted():
    return (w := pieces(breaks()) * [1, 1, 1, 1 + 1e-9]) / w.sum()


def beside_other_weights():
    v = breaks()
    return pt.stack([pieces(v), pt.special.softmax(rests(v))])[GROUP]


def also_in_a_potential():
    pm.Potential("first", (w := built_in())[0])
    return w


@pytest.mark.parametrize(
    ("weights", "reason"),
    [
        (open_last_stick, "give the last piece the rest"),
        (long_open_stick, "give the last piece the rest"),
        (rests_of_other_breaks, "not conjugate"),
        (tilted, "not conjugate"),
        (beside_other_weights, "other weights"),
        (also_in_a_potential, "the Potential 'first'"),
    ],
)
def test_near_misses_are_refused(weights, reason):
    case = case_of(weights)
    assert not case.collapsed
    assert reason in next(x for x in case.collapse.notes if x.startswith("'v'"))


def test_a_wrong_formula_is_refused(monkeypatch):
    under = sticks._StickCounts.under
    monkeypatch.setattr(sticks._StickCounts, "under", lambda self, a, b: under(self, a, b + 0.1))
    assert "log density says otherwise" in case_of(built_in).notes


def breaks_of(draw):
    if "v_logodds__" in draw:
        return special.expit(draw["v_logodds__"])
    w = SIMPLEX.natural(draw["v_simplex__"])
    return (w / np.cumsum(w[::-1])[::-1])[:-1]


@pytest.mark.parametrize("overrelaxes", [False, True])
@pytest.mark.parametrize("weights", [built_in, by_hand])
def test_each_break_is_drawn_from_its_beta_law(weights, overrelaxes):
    case = case_of(weights)
    point = {**case.point, "z": Z, "alpha_log__": np.log(np.array(0.8))}
    draws = case.draws(point, np.random.default_rng(1), overrelaxes)
    found = np.array([breaks_of(next(draws)[0]) for _ in range(2000)])

    def p_value(successes, failures):
        uniform = stats.beta.cdf(found, np.add(1, successes), np.add(0.8, failures))
        return 3 * stats.kstest(uniform, "uniform").pvalue.min()

    assert p_value([1, 0, 3], [4, 4, 1]) > ALPHA
    assert p_value([1, 0, 3], [5, 4, 4]) < ALPHA  # with a label's own count among its failures


def test_a_huge_concentration_loses_no_digits():
    """Each item that a break keeps then divides the marginal by the concentration."""
    with pm.Model() as model:
        pm.Categorical("z", pm.StickBreakingWeights("v", pm.HalfFlat("alpha"), 3), shape=5)
    found = Case(model).marginal({"z": Z, "alpha_log__": np.array(40.0)})
    assert found == pytest.approx(40.0 + np.log(6) - 4 * 40.0)  # the first is the Jacobian
