"""The density and the draws of `ChineseRestaurant`. Correct draws fail with probability `ALPHA`."""

import itertools
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import special

from pymc_discrete_hmc import ChineseRestaurant
from pymc_discrete_hmc.distributions import restaurant
from tests.exactness import ALPHA, INTERPRETED, Law, independent_p_value

PARAMETERS = [(1.3, 0), (0.4, 0.5), (-0.2, 0.5), (0.3, -0.1), (2, -1)]


def states(n, cap):
    return np.array(list(itertools.product(range(cap), repeat=n)))


def density(values, *arguments):
    return np.exp(pm.logp(ChineseRestaurant.dist(*arguments), values).eval(**INTERPRETED))


def seated_in_turn(labels, concentration, cap, discount):
    chance = 1 / cap
    for k in range(1, len(labels)):
        clusters, company = len(set(labels[:k])), list(labels[:k]).count(labels[k])
        weight = company - discount if company else concentration + clusters * discount
        chance *= weight / (concentration + k) / (1 if company else cap - clusters)
    return chance


@pytest.mark.parametrize(("concentration", "discount"), PARAMETERS)
@pytest.mark.parametrize("cap", [3, 4])
def test_the_density_is_that_of_seating_the_items_in_turn(concentration, discount, cap):
    found = density(states(4, cap), concentration, 4, cap, discount)
    expected = [seated_in_turn(x, concentration, cap, discount) for x in states(4, cap)]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-16)
    assert cap < 4 or found.sum() == pytest.approx(1)


def test_a_negative_discount_gives_dirichlet_weights():
    sizes = (states(4, 3)[..., None] == np.arange(3)).sum(axis=1)
    expected = special.poch(0.7, sizes).prod(axis=1) / special.poch(2.1, 4)
    np.testing.assert_allclose(density(states(4, 3), 2.1, 4, 3, -0.7), expected)


def test_labels_outside_the_cap_are_impossible():
    assert density([[0, 1, 3], [0, -1, 1]], 1.0, 3, 3).tolist() == [0, 0]


def test_parameters_broadcast():
    found = density([[0, 1, 1], [2, 0, 1]], [0.5, 2.0], 3, 4, [0.0, 0.3])
    expected = [seated_in_turn([0, 1, 1], 0.5, 4, 0), seated_in_turn([2, 0, 1], 2, 4, 0.3)]
    np.testing.assert_allclose(found, expected)


def p_value_of_draws(concentration, discount, cap):
    law = ChineseRestaurant.dist(concentration, 4, cap, discount, size=3000)
    chances = np.array([seated_in_turn(x, concentration, cap, discount) for x in states(4, cap)])
    exact = Law(states(4, cap), chances / chances.sum())
    return independent_p_value(exact, pm.draw(law, random_seed=1, **INTERPRETED))


@pytest.mark.parametrize("arguments", [(1.3, 0, 4), (3.0, 0.5, 2), (0.3, -0.1, 4), (4, -1, 3)])
def test_draws_follow_the_density(arguments):
    assert p_value_of_draws(*arguments) > ALPHA


def test_draws_that_merely_stop_at_the_cap_are_noticed(monkeypatch):
    def unconditioned(concentration, discount, n, cap):
        seated, clusters = np.ogrid[:n, : cap + 1]
        return (clusters < cap) * (concentration + clusters * discount) / (concentration + seated)

    monkeypatch.setattr(restaurant, "_chances_to_open", unconditioned)
    assert p_value_of_draws(3.0, 0.5, 2) < ALPHA


def test_dims_and_prior_draws():
    with pm.Model(coords={"group": range(2), "item": range(5)}):
        alpha = pm.Gamma("alpha", 2, 1)
        z = ChineseRestaurant("z", alpha, 5, 3, dims=("group", "item"))
        prior = pm.sample_prior_predictive(7, random_seed=1, compile_kwargs=INTERPRETED).prior
    assert z.type.shape[-1] == 5
    assert prior["z"].sizes == {"chain": 1, "draw": 7, "group": 2, "item": 5}
    assert set(np.unique(prior["z"])) == {0, 1, 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 5, 3), "`concentration`.*above"),
        ((math.nan, 5, 3), "`concentration`.*finite"),
        ((math.inf, 5, 3), "`concentration`.*finite"),
        ((-0.5, 5, 3, 0.5), "`concentration`.*above"),
        ((2.5, 5, 3, -1), "`concentration`.*whole number of components"),
        ((0, 5, 3, -1), "`concentration`.*whole number of components"),
        ((1, 5, 3, 1), "`discount`.*below 1"),
        ((1, 0, 3), "`n`.*at least 1"),
        ((1, 5, 2.5), "`max_clusters`.*whole number"),
        ((1, 5, None), "`max_clusters`.*whole number"),
        ((1, 5, pm.Poisson.dist(3)), "`max_clusters`.*cannot be random"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        ChineseRestaurant.dist(*arguments)


def test_a_bad_random_parameter_has_no_density():
    concentration = pt.dscalar()
    logp = pm.logp(ChineseRestaurant.dist(concentration, 2, 2), [0, 1])
    with pytest.raises(ParameterValueError, match="concentration"):
        logp.eval({concentration: -0.5}, **INTERPRETED)


@pytest.mark.parametrize("size", [0.9e7, 1.1e7, 1e12, 1e17, 1e100])
@pytest.mark.parametrize("share", [0, -0.25])
def test_a_huge_concentration_loses_no_digits(size, share):
    labels, arguments = [0, 1, 0, 0], (size, 4, share * size)
    found = density(labels, size, 4, 4, share * size)
    np.testing.assert_allclose(found, seated_in_turn(labels, *arguments), rtol=1e-6)
