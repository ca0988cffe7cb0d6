import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp

from pymc_discrete_hmc import Permutation, PlackettLuce
from tests.exactness import ALPHA, INTERPRETED, Law, independent_p_value

ORDERINGS = np.array(list(itertools.permutations(range(4))))
SCORES = np.array([0.3, -1.0, 1.2, 0.0])


def closed_form(ordering, scores):
    return sum(scores[item] - logsumexp(scores[ordering[k:]]) for k, item in enumerate(ordering))


def logp(law, value):
    return pm.compile([], pm.logp(law, value), **INTERPRETED)()


@pytest.mark.parametrize("scores", [SCORES, SCORES + 1e4, SCORES * 500])
def test_plackett_luce_density(scores):
    expected = [closed_form(ordering, scores) for ordering in ORDERINGS]
    np.testing.assert_allclose(logp(PlackettLuce.dist(scores), ORDERINGS), expected, atol=1e-9)


def test_batches_broadcast_both_ways():
    scores = np.stack([SCORES, -SCORES])
    expected = [[closed_form(ordering, row) for row in scores] for ordering in ORDERINGS]
    np.testing.assert_allclose(logp(PlackettLuce.dist(scores), ORDERINGS[:, None]), expected)
    np.testing.assert_allclose(logp(PlackettLuce.dist(scores), ORDERINGS[5]), expected[5])
    assert pm.draw(PlackettLuce.dist(scores, size=(3, 2)), **INTERPRETED).shape == (3, 2, 4)


@pytest.mark.parametrize("law", [Permutation.dist(4), PlackettLuce.dist(SCORES)])
def test_draws_follow_the_density_and_other_values_are_impossible(law):
    probabilities = np.exp(logp(law, ORDERINGS))
    assert probabilities.sum() == pytest.approx(1)
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(law, 20_000), random_seed=1, **INTERPRETED
    )
    assert independent_p_value(Law(ORDERINGS, probabilities), draws) > ALPHA
    assert np.all(logp(law, np.array([[0, 0, 1, 2], [1, 2, 3, 4], [-1, 0, 1, 2]])) == -np.inf)


def test_gradient():
    scores = pt.dvector()
    gradient = pt.grad(pm.logp(PlackettLuce.dist(scores), ORDERINGS[7]), scores)
    steps = 1e-6 * np.eye(4)
    expected = [
        (closed_form(ORDERINGS[7], SCORES + h) - closed_form(ORDERINGS[7], SCORES - h)) / 2e-6
        for h in steps
    ]
    np.testing.assert_allclose(
        pm.compile([scores], gradient, **INTERPRETED)(SCORES), expected, atol=1e-7
    )


@pytest.mark.slow
def test_observed_orderings_with_dims_and_predictions():
    data = pm.draw(PlackettLuce.dist(2 * SCORES, size=60), random_seed=1, **INTERPRETED)
    with pm.Model(coords={"judge": range(60), "item": list("abcd"), "place": range(4)}):
        scores = pm.Normal("scores", 0, 2, dims="item")
        PlackettLuce("seen", scores, observed=data, dims=("judge", "place"))
        prior = pm.sample_prior_predictive(5, random_seed=1)
        trace = pm.sample(
            100,
            tune=150,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        pm.compute_log_likelihood(trace, progressbar=False)
        predicted = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    assert prior.prior_predictive["seen"].dims == ("chain", "draw", "judge", "place")
    assert trace.log_likelihood["seen"].shape == (1, 100, 60)
    assert trace.posterior["scores"].mean(("chain", "draw")).idxmax() == "c"
    draws = predicted.posterior_predictive["seen"].values
    assert np.all(np.sort(draws) == np.arange(4)) and np.mean(draws[..., 0] == 2) > 0.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Permutation("x", 2.5), "whole number"),
        (lambda: Permutation("x", 0), "at least 1"),
        (lambda: PlackettLuce("x", 1.0), "a score for each item"),
        (lambda: PlackettLuce("x", SCORES, observed=ORDERINGS + 1), "Subtract 1"),
        (lambda: Permutation("x", n=4, observed=[0, 1, 1, 2]), "each once"),
        (lambda: Permutation("x", 3, observed=ORDERINGS), "orders 3 items"),
    ],
)
def test_bad_input(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("votes", [[[0, 1], [0, 1, 2]], [["a", "b", "c"]]])
def test_ragged_or_named_data_get_a_cure(votes):
    with pm.Model(), pytest.raises(ValueError, match=r"data of 'votes' must be numbers.*Pad"):
        PlackettLuce("votes", [0.0, 1.0, 2.0], observed=votes)
