import itertools
import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_discrete_hmc import DiscreteHMC, Mallows, Permutation, PlackettLuce
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.variables import default_start
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    Law,
    independent_p_value,
    logp_function,
    long_run_p_value,
    run_chain,
)

DISTANCES = ["footrule", "kendall", "cayley", "hamming"]
CENTER = np.array([3, 0, 4, 2, 1])
nan = np.nan


def orderings(n):
    return np.array(list(itertools.permutations(range(n))))


def swaps_between(x, y):
    x, swaps = list(x), 0
    for place, item in enumerate(y):
        if (other := x.index(item)) != place:
            x[place], x[other], swaps = item, x[place], swaps + 1
    return swaps


def distance_between(x, y, distance):
    r, s = np.argsort(x), np.argsort(y)
    pairs = itertools.combinations(range(len(r)), 2)
    return {
        "footrule": np.abs(r - s).sum(),
        "kendall": sum((r[i] < r[j]) != (s[i] < s[j]) for i, j in pairs),
        "cayley": swaps_between(x, y),
        "hamming": (r != s).sum(),
    }[distance]


def exact_law(center, alpha, distance):
    states = orderings(len(center))
    gaps = np.array([distance_between(x, center, distance) for x in states])
    return Law(states, special.softmax(-alpha / len(center) * gaps))


def evaluate(output, inputs=(), *values):
    return pm.compile(list(inputs), output, **INTERPRETED)(*values)


def draw(law, seed=0):
    return pm.draw(law, random_seed=seed, **INTERPRETED)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("center", [[0], [1, 0], CENTER, [5, 2, 0, 1, 4, 3]])
def test_the_density_is_the_definition(distance, center):
    alphas, states = np.array([0, 0.7, 6, 200]), orderings(len(center))
    logp = evaluate(pm.logp(Mallows.dist(center, alphas[:, None], distance), states))
    expected = [exact_law(center, alpha, distance).probabilities for alpha in alphas]
    np.testing.assert_allclose(np.exp(logp), expected, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("distance", DISTANCES)
def test_renaming_the_items_changes_nothing(distance):
    rng = np.random.default_rng(0)
    x, center, names = (rng.permutation(37) for _ in range(3))
    law = Mallows.dist([center, names[center]], 9.0, distance)
    logp = evaluate(pm.logp(law, np.array([x, names[x]])))
    at_center = evaluate(pm.logp(Mallows.dist(center, 9.0, distance), center))
    np.testing.assert_allclose(logp, at_center - 9 / 37 * distance_between(x, center, distance))


@pytest.mark.parametrize("distance", DISTANCES)
def test_draws_follow_each_rows_own_law(distance):
    centers, alphas = np.array([CENTER, CENTER[::-1], CENTER]), np.array([0, 2.0, 6.0])
    draws = draw(Mallows.dist(centers, alphas, distance, size=(20_000, 3)))
    for k in range(3):
        law = exact_law(centers[k], alphas[k], distance)
        assert law.numbers_of(draws[:, k]).max() < 120
        assert independent_p_value(law, draws[:, k]) > ALPHA


@pytest.mark.parametrize("distance", DISTANCES)
def test_the_constant_and_its_gradient_hold_for_many_items(distance):
    n, alpha, x = 250, pt.dscalar(), pt.lmatrix()
    law = Mallows.dist(np.arange(n), alpha, distance)
    logp = pm.logp(law, x)
    function = pm.compile([alpha, x], [logp, pt.grad(logp.mean(), alpha)], **INTERPRETED)
    assert function(0.0, [np.arange(n)])[0][0] == pytest.approx(-math.lgamma(n + 1))
    # The score has mean zero under the law, which ties the draws to the constant. Five standard
    # errors are exceeded with probability under 1e-5.
    value = {"footrule": 40.0, "kendall": 40.0}.get(distance, 1200.0)
    draws = draw(Mallows.dist(np.arange(n), value, distance, size=200))
    logps, score = function(value, draws)
    assert abs(score) < 5 * logps.std() / value / np.sqrt(200)


@pytest.mark.parametrize("distance", DISTANCES)
def test_what_is_no_ordering_is_impossible(distance):
    values = np.array([[0, 0, 1], [1, 2, 3], [-1, 0, 1], [2, 0, 1]])
    logp = evaluate(pm.logp(Mallows.dist([0, 1, 2], 1.0, distance), values))
    assert np.isneginf(logp).tolist() == [True, True, True, False]


def test_shapes_dims_and_predictive_draws():
    with pm.Model(coords={"judge": range(4), "place": range(5)}) as model:
        center = Permutation("center", 5)
        Mallows("x", center, 500.0, distance="cayley", dims=("judge", "place"))
        prior = pm.sample_prior_predictive(20, random_seed=0, compile_kwargs=INTERPRETED).prior
    assert prior["x"].dims == ("chain", "draw", "judge", "place")
    assert (prior["x"].values == prior["center"].values[:, :, None]).all()
    assert DiscreteHMC.competence(model["x"], False) == 3


def test_draws_work_in_the_default_backend_without_warnings(recwarn):
    draws = pm.draw(Mallows.dist(CENTER, 1.0), draws=20, random_seed=0)
    assert (np.sort(draws) == np.arange(5)).all()
    assert len(np.unique(draws, axis=0)) > 10
    assert not [w for w in recwarn if "object mode" in str(w.message)]


def sampled(model):
    step = DiscreteHMC(model=model, rng=1, compile_kwargs=INTERPRETED)
    assert "No operation is recomputed in full" in step.explain()
    return run_chain(step, model, default_start(model), draws=12_000)


def chance_of(row, law):
    """Of all the orderings that agree with the known places."""
    return law.probabilities[np.all((law.states == row) | np.isnan(row), axis=1)].sum()


PARTIAL = np.array(
    [[2, nan, nan, nan], [2, 0, nan, nan], [nan, 3, nan, 1], [0, 2, 3, 1], [1, nan, 0, 3]]
)


@pytest.mark.slow
@pytest.mark.parametrize("distance", DISTANCES)
def test_a_latent_center_is_exact_given_partial_rankings(distance):
    with pm.Model() as model:
        Mallows("x", Permutation("center", 4), 2.5, distance, observed=PARTIAL)
    laws = [exact_law(center, 2.5, distance) for center in orderings(4)]
    likelihood = np.array([math.prod(chance_of(row, law) for row in PARTIAL) for law in laws])
    posterior = Law(orderings(4), likelihood / likelihood.sum())
    assert long_run_p_value(posterior, sampled(model)[:, :4]) > ALPHA


def test_a_mixture_of_latent_centers_is_exact():
    data, alphas = np.array([[0, 1, 2], [2, 1, 0], [0, 2, 1]]), np.array([1.0, 3.0])
    with pm.Model() as model:
        centers, z = Permutation("centers", 3, shape=(2, 3)), pm.Bernoulli("z", 0.5, shape=3)
        Mallows("x", centers[z], pt.constant(alphas)[z], observed=data)
    pairs = np.array(list(itertools.product(orderings(3), repeat=2)))
    laws = [[exact_law(pair[k], alphas[k], "footrule") for k in range(2)] for pair in pairs]
    likelihood = np.array(
        [math.prod(chance_of(x, a) + chance_of(x, b) for x in data) for a, b in laws]
    )
    posterior = Law(pairs.reshape(-1, 6), likelihood / likelihood.sum())
    assert long_run_p_value(posterior, sampled(model)[:, :6]) > ALPHA


def test_a_latent_value_is_exact():
    with pm.Model() as model:
        Mallows("x", CENTER, 3.0, "kendall")
    assert long_run_p_value(exact_law(CENTER, 3.0, "kendall"), sampled(model)) > ALPHA


def test_completions_of_a_top_k_list_add_up_to_its_plackett_luce_probability():
    weights = np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    with pm.Model() as model:
        PlackettLuce("x", np.log(weights), observed=[2, 0, nan, nan, nan])
    logp = logp_function(model)
    total = sum(np.exp(logp({"x_unplaced_3": order[None]})) for order in orderings(3))
    assert total == pytest.approx(0.3 * 0.1 / 0.7)


def test_one_unknown_place_needs_no_latent_variable():
    with pm.Model() as model:
        x = Mallows("x", [0, 1, 2], 1.0, observed=[[2, nan, 0], [0, 1, 2]])
    assert not model.free_RVs
    assert model.rvs_to_values[x].data.tolist() == [[2, 1, 0], [0, 1, 2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": [[1, 2, 3]]}, "Subtract 1"),
        ({"observed": [[3, 1, nan]]}, "Subtract 1"),
        ({"observed": [[0, 1, 2], [0, 0, nan]]}, "Row 1 repeats an item"),
        ({"observed": [[0, 1, 5]]}, "gap"),
        ({"observed": [[0, 1]]}, "Pad top-k lists with NaN"),
        ({"observed": [[0, nan, nan]], "alpha": [1.0, 2.0]}, "shape"),
        ({"center": [1, 2, 3]}, "`center`.*Subtract 1"),
        ({"center": 3}, "last axis"),
        ({"alpha": -1.0}, "at least 0"),
        ({"distance": "ulam"}, "footrule"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Mallows("x", **{"center": [0, 1, 2], "alpha": 1.0, **arguments})


def test_too_many_items_are_refused():
    with pytest.raises(LimitError, match=r"at most 250 items.*kendall"):
        Mallows.dist(np.arange(251), 1.0)
    with pytest.raises(LimitError, match="all pairs"):
        pm.logp(Mallows.dist(np.arange(2000), 1.0, "kendall"), np.tile(np.arange(2000), (200, 1)))
