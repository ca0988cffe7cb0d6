"""Labels that are tied or shared, against enumeration of small models."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from pymc_discrete_hmc import ChineseRestaurant
from tests.likelihood.draws import likelihoods


def all_states(labels, sites):
    return np.array(list(itertools.product(range(labels), repeat=sites)))


def given_the_rest(states, prior, likelihood, observation, own):
    """By brute force, from each state's prior and its likelihood of each observation."""
    rest = np.delete(states, own, axis=1)
    agree = (rest[:, None] == rest).all(axis=-1)
    without = prior * np.delete(likelihood, observation, axis=1).prod(axis=1)
    return np.log((agree @ (without * likelihood[:, observation])) / (agree @ without))


def assert_exact_loo(model, states, prior, likelihood):
    """Importance sampling from the exact posterior must give `p(y_i | the other y)`."""
    joint = prior * likelihood.prod(axis=1)
    found, _ = likelihoods(model, z=states[joint > 0])
    estimates = -logsumexp(-found.reshape(len(found), -1).T, b=joint[joint > 0], axis=1)
    without = [prior @ np.delete(likelihood, i, axis=1).prod(axis=1) for i in range(len(estimates))]
    assert_allclose(estimates, -np.log(without), rtol=1e-6)


@pytest.mark.parametrize("lag", [0, 1])
def test_a_chain_is_summed_given_the_neighbours(lag):
    moves, y = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.2, 1.4, -0.3, 0.9, 2.0, 0.5])[lag:]
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=6)
        pm.Potential("moves", pt.log(pt.as_tensor(moves)[z[:-1], z[1:]]).sum())
        pm.Normal("y", z[1:] + 0.5 * z[:-1] if lag else z, observed=y)
    states = all_states(2, 6)
    prior = moves[states[:, :-1], states[:, 1:]].prod(axis=1)
    likelihood = stats.norm.pdf(y, states[:, lag:] + 0.5 * lag * states[:, : y.size])
    found, _ = likelihoods(model, z=states)
    for t in range(y.size):
        expected = given_the_rest(states, prior, likelihood, t, [t, t + lag])
        assert_allclose(found[:, t], expected, rtol=1e-6)


def test_a_visit_is_summed_given_the_other_visits():
    y = np.array([[0, 0, 0], [0, 1, 0], [1, 1, 0]])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Bernoulli("y", z[:, None] * pm.Beta("p", 1, 1), observed=y)
    seen_elsewhere = y.sum(axis=1, keepdims=True) > y
    chance = 0.4 * np.where(seen_elsewhere, 1, 0.6**2 / (0.6**2 + 1))
    found, _ = likelihoods(model, p=[0.4, 0.4], z=[[0, 1, 1], [1, 1, 1]])
    assert_allclose(found, [stats.bernoulli.logpmf(y, chance)] * 2, rtol=1e-6)


def test_a_count_is_summed_given_the_other_visits():
    y, counts = np.array([[0, 2], [5, 9], [1, 1]]), np.arange(200)
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Exponential("rate", 1), shape=3)
        pm.Binomial("y", count[:, None], 0.25, observed=y)
    both = stats.binom.pmf(y[..., None], counts, 0.25).prod(axis=1) @ stats.poisson.pmf(counts, 20)
    found, _ = likelihoods(model, rate=[20.0], count=[[4, 12, 3]])
    expected = np.log(both)[:, None] - stats.poisson.logpmf(y[:, ::-1], 5)
    assert_allclose(found[0], expected, rtol=1e-6)


def survival(y):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=y.size)
        moves = pt.as_tensor(np.array([[1.0, 0.0], [0.2, 0.8]]))
        pm.Potential("survives", pt.log(moves[z[:-1], z[1:]]))
        pm.Bernoulli("y", 0.25 * z, observed=y)
    return model


def test_a_sighting_takes_the_states_that_it_forces():
    y, states = np.array([0, 1, 0, 0, 1, 0]), all_states(2, 6)
    prior = np.array([[1.0, 0.0], [0.2, 0.8]])[states[:, :-1], states[:, 1:]].prod(axis=1)
    assert_exact_loo(survival(y), states, prior, stats.bernoulli.pmf(y, 0.25 * states))


def test_a_long_forced_chain_is_refused():
    with pytest.raises(ValueError, match=r"'z' cannot be summed .* constraints pass that on"):
        likelihoods(survival(np.arange(20) // 19), z=np.ones((1, 20), int))


def seating_probability(labels, concentration, discount, cap):
    chance = 1.0
    for item, label in enumerate(labels[1:], 1):
        size, clusters = np.sum(labels[:item] == label), len(set(labels[:item]))
        opens = max(concentration + clusters * discount, 0) / max(cap - clusters, 1)
        chance *= (size - discount if size else opens) / (concentration + item)
    return chance


@pytest.mark.parametrize(("concentration", "discount"), [(1.5, 0.25), (2.0, -1.0)])
def test_a_restaurant_seats_one_item_given_the_others(concentration, discount):
    y, means, states = np.array([0.1, 2.0, -1.0, 0.7]), np.array([-1.0, 0.0, 2.0]), all_states(3, 4)
    with pm.Model() as model:
        z = ChineseRestaurant("z", concentration, 4, 3, discount)
        pm.Normal("y", pt.as_tensor(means)[z], observed=y)
    prior = np.array([seating_probability(x, concentration, discount, 3) for x in states])
    states, prior = states[prior > 0], prior[prior > 0]
    likelihood = stats.norm.pdf(y, means[states])
    expected = [given_the_rest(states, prior, likelihood, i, i) for i in range(4)]
    assert_allclose(likelihoods(model, z=states)[0].T, expected, rtol=1e-6)


def test_a_term_that_reads_every_label():
    y, z = np.linspace(-1, 2, 15), np.arange(15) % 2
    with pm.Model() as model:
        labels = pm.Bernoulli("z", 0.5, shape=15)
        pm.Potential("crowd", pt.gammaln(1.0 + labels.sum()) + pt.gammaln(16.0 - labels.sum()))
        pm.Normal("y", labels, observed=y)
    share = (1 + z.sum() - z) / 16  # Laplace's rule of succession
    expected = share * stats.norm.pdf(y, 1) + (1 - share) * stats.norm.pdf(y)
    assert_allclose(likelihoods(model, z=[z])[0][0], np.log(expected), rtol=1e-6)
