"""Selection under likelihoods that are not Normal, against quadrature.

Each comparison fails a correct sampler with probability `ALPHA`.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.dynamics import active_set, screen
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.sampler import selection
from pymc_discrete_hmc.tuning.flips import correlated_pairs
from pymc_discrete_hmc.updates.stand_in import LinkedStandIn
from tests.exactness import ALPHA, batch_p_value, logp_function

_rng = np.random.default_rng(0)
X = _rng.normal(size=(10, 1)) + 0.4 * _rng.normal(size=(10, 2))
SEPARATED, COUNTS = (X[:, 0] > 0).astype(int), _rng.poisson(np.exp(0.7 * X[:, 0]))
GRID = 0.02 * np.sinh(np.linspace(-9, 9, 401))  # fine near a spike, and wide for heavy tails


def draws_of(model, step, draws, summarise, tune=200):
    point, rows = default_start(model), []
    for draw in range(tune + draws):
        if draw == tune:
            step.stop_tuning()
        point, (found,) = step.step(point)
        rows.append(summarise(point, found))
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point), rel=1e-6)
    return np.array(rows[tune:])


def lag_one(series):
    return np.corrcoef(series[1:], series[:-1])[0, 1]


def summary(z, b):
    """Bounded, since a coefficient may have no variance."""
    return [z[0], z[1], z[0] * z[1], np.tanh(b[0] / 3), np.tanh(b[1] / 3), np.tanh(b[0] * b[1] / 9)]


def by_quadrature(log_prior, log_likelihood, is_product):
    b, area = np.array(np.meshgrid(GRID, GRID)), np.outer(np.gradient(GRID), np.gradient(GRID))
    total = mass = 0.0
    for z in itertools.product((0, 1), repeat=2):
        linear = np.tensordot(b, X * z if is_product else X, (0, 1))
        logp = log_prior(b[0], z[0]) + log_prior(b[1], z[1]) + log_likelihood(linear).sum(-1)
        weights = np.exp(logp) * area * 0.3 ** sum(z) * 0.7 ** (2 - sum(z))
        total += np.array([np.sum(weights * x) for x in summary(z, b)])
        mass += weights.sum()
    return total / mass


def separated():
    """The stand-in is poor, since the likelihood has no maximum."""
    z, b = pm.Bernoulli("z", 0.3, shape=2), pm.StudentT("b", 5, sigma=3, shape=2)
    pm.Bernoulli("y", logit_p=X @ (z * b), observed=SEPARATED)
    return by_quadrature(
        lambda b, z: stats.t.logpdf(b, 5, scale=3),
        lambda linear: special.log_expit((2 * SEPARATED - 1) * linear),
        is_product=True,
    )


def spike():
    z = pm.Bernoulli("z", 0.3, shape=2)
    b = pm.Normal("b", 0.5 * z, pt.switch(z, 1.0, 0.1))
    pm.Poisson("y", pt.exp(X @ b), observed=COUNTS)
    return by_quadrature(
        lambda b, z: stats.norm.logpdf(b, 0.5 * z, 1.0 if z else 0.1),
        lambda linear: COUNTS * linear - np.exp(np.minimum(linear, 50)),
        is_product=False,
    )


def p_value_of_a_chain(build):
    with pm.Model() as model:
        expected = build()
        step = DiscreteHMC(continuous=True, record_probabilities=True, rng=1)
    assert "A Gaussian regression screens each move" in step.explain()

    def summarise(point, found):
        return [*summary(point["z"], point["b"]), *found["dhmc_probability_z"]]

    rows = draws_of(model, step, 10_000, summarise)
    return batch_p_value(rows, [*expected, *expected[:2]], batches=100)


@pytest.mark.parametrize("build", [separated, spike])
def test_draws_and_recorded_probabilities_match_quadrature(build):
    assert p_value_of_a_chain(build) > ALPHA


@pytest.mark.slow
def test_trusting_the_stand_in_is_noticed(monkeypatch):
    class Trusting(LinkedStandIn):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            true, fit = self.linked.likelihood, self.fit

            def evaluate():
                true.logp[0] = (fit.pseudo - fit.weights * true.predictor / 2) @ true.predictor

            true.evaluate.become(Call(evaluate))

        def _audit(self):
            pass

    monkeypatch.setattr(
        LinkedStandIn, "of", lambda x, context: context.shared(x, lambda: Trusting(x, context))
    )
    assert p_value_of_a_chain(separated) < ALPHA


@pytest.mark.slow
def test_more_columns_than_the_active_set_holds(monkeypatch):
    """Their number hovers about its capacity, and the kept products and the seats are too few.

    Each column has two rows of its own, so the posterior is a product.
    """
    monkeypatch.setattr(active_set, "_KEPT_PRODUCTS", 0)
    width, grid = screen.MOST_ACTIVE + 32, np.linspace(-8, 8, 1601)
    design, share = np.tile(np.eye(width), (2, 1)), screen.MOST_ACTIVE / width
    weights = stats.poisson.pmf(3, np.exp([0 * grid, grid])) ** 2 * stats.norm.pdf(grid)
    priors = np.array([1 - share, share]) / weights.sum(axis=1)
    with pm.Model() as model:
        z = pm.Bernoulli("z", priors[1] / priors.sum(), shape=width)
        linear = design @ (z * pm.Normal("b", shape=width))
        pm.Poisson("y", pt.exp(linear), observed=np.full(2 * width, 3))
        step = DiscreteHMC(continuous=True, rng=1)
    assert "A Gaussian regression screens each move" in step.explain()
    rows = draws_of(model, step, 600, lambda x, _: [x["z"].mean(), x["b"].mean(), x["b"][-1]], 100)
    assert 0.1 < np.mean(width * rows[:, 0] > screen.MOST_ACTIVE) < 0.9
    assert batch_p_value(rows, [share, *[priors @ weights @ grid] * 2], 30) > ALPHA


def wide_model():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(100, 300))
    design[:, 1] = design[:, 0] + 0.01 * design[:, 1]
    with pm.Model() as model:
        z, scale = pm.Bernoulli("z", 0.005, shape=300), pm.LogNormal("scale")
        linear = pm.Normal("a", 0, 5) + design @ (z * pm.Normal("b", 0, scale, shape=300))
        pm.Poisson("y", pt.exp(linear), observed=rng.poisson(np.exp(3 + 0.5 * design[:, 0])))
    return model


def test_twins_trade_places_and_unused_coefficients_do_not_hold_their_scale():
    """Given 299 coefficients from its prior, the scale's lag-one correlation would be 0.99."""
    with wide_model() as model:
        step = DiscreteHMC(continuous=True, rng=1)
    rows = draws_of(model, step, 300, lambda x, found: [x["z"][0], x["scale_log__"]])
    for series in rows.T:
        assert lag_one(series) < 0.7


def test_unused_coefficients_still_keep_their_scale_positive():
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.01, shape=2), pm.Normal("b", 0, pm.Normal("scale", 0.5), shape=2)
        pm.Poisson("y", pt.exp(X @ (z * b)), observed=np.ones(len(X), int))
        step = DiscreteHMC(continuous=True, rng=1)
    assert (
        "It leaves out the unused" in step.explain() and "gradient is compiled." in step.explain()
    )
    assert draws_of(model, step, 100, lambda x, _: x["scale"], tune=100).min() > 0


def test_a_saved_chain_goes_on_alike():
    with wide_model() as model:
        step = DiscreteHMC(continuous=True, rng=1)
    point = default_start(model)
    for _ in range(40):
        point, _ = step.step(point)
    saved, ends = step.sampling_state, []
    for _ in range(2):
        later = point
        for _ in range(20):
            later, _ = step.step(later)
        ends.append(later["b"])
        step.sampling_state = saved
    np.testing.assert_array_equal(*ends)


def test_coefficients_that_no_other_step_moves_stay_fixed():
    with pm.Model() as model:
        separated()
        step = DiscreteHMC(rng=1)
    assert [v.name for v in step.vars] == ["z"]
    assert "If warm-up sees other steps move 'b':\n    Flip and exchange" in step.explain()
    assert not draws_of(model, step, 20, lambda x, _: x["b"], tune=30).any()


def test_a_failed_check_leaves_the_scan(monkeypatch):
    def misread(*arguments):
        found = find(*arguments)
        return found._replace(offset=found.offset + 1)

    find = selection.find_predictor
    monkeypatch.setattr(selection, "find_predictor", misread)
    with pm.Model(), pytest.warns(UserWarning, match="Screened flips are not used"):
        separated()
        step = DiscreteHMC(continuous=True)
    assert "Flip and exchange" not in step.explain()


def test_pairs_are_correlated_about_their_means():
    columns = 10 + np.random.default_rng(2).normal(size=(5, 400))
    columns[3] -= 2 * columns[1]
    pairs = correlated_pairs(columns, np.ones(400), np.arange(-1, 4), np.array([0.5, 0.5, 0, 0]))
    assert pairs.tolist() == [[0, 2]]


def test_flips_of_uninformed_indicators_do_not_undo_each_other():
    """If every flip passed, only the occasional scan would part any two of them."""
    design = np.zeros((10, 600))
    design[:, :2] = X
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.5, shape=600), pm.Normal("b", shape=600)
        pm.Poisson("y", pt.exp(design @ (z * b)), observed=COUNTS)
        step = DiscreteHMC(continuous=True, rng=1)
    spins = 2 * draws_of(model, step, 50, lambda x, _: x["z"][2:], tune=100) - 1
    assert abs(np.mean(spins[1:] * spins[:-1], axis=0)).mean() < 0.25  # 0.11 if independent


def twins(scale=1.0, offset=0.0, start=0.0):
    rng = np.random.default_rng(3)
    design = rng.normal(size=(100, 6))
    design[:, 1] = design[:, 0]
    counts = rng.poisson(np.exp(offset + 1 + 0.5 * design[:, 0]))
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.5, shape=6), pm.Normal("b", 0, 10, shape=6)
        linear = offset + pm.Normal("a", 0, 5, initval=start) + scale * design @ (z * b)
        pm.Poisson("y", pt.exp(linear), observed=counts)
        return model, DiscreteHMC(continuous=True, rng=1)


def test_a_row_without_exposure_does_not_stop_the_flips():
    """Both twins have twice the prior variance of one, and so 0.71 of its evidence."""
    model, step = twins(offset=np.r_[-np.inf, np.zeros(99)])
    rows = draws_of(model, step, 1000, lambda x, _: x["z"][:2])
    assert lag_one(rows[:, 0]) < 0.5
    assert batch_p_value(rows.prod(axis=1, keepdims=True), [1 / (1 + 8**0.5)], 30) > ALPHA


def test_a_start_near_overflow_leaves_the_state_finite():
    assert np.isfinite(draws_of(*twins(30.0, start=700.0), 2, lambda x, _: x["b"], tune=2)).all()


@pytest.mark.parametrize(("scale", "warns"), [(1e4, False), (1e6, True)])
def test_twins_that_rounding_confuses_give_a_warning(scale, warns):
    """At the larger scale, both are in twice as often as they should be."""
    messages = draws_of(*twins(scale), 1, lambda _, found: str(found["warning"]), tune=100)
    assert ("linearly dependent" in messages[0]) == warns


def test_a_design_with_gaps_is_not_screened():
    design = np.vstack([X, [np.nan, 1.0]])
    with pm.Model() as model:
        linear = design @ (pm.Bernoulli("z", 0.5, shape=2) * pm.Normal("b", shape=2))
        pm.Poisson("y", pt.exp(linear[np.isfinite(design).all(axis=1)]), observed=COUNTS)
        step = DiscreteHMC(continuous=True, rng=1)
    assert "entries that are not finite" in step.explain()
    assert np.isfinite(draws_of(model, step, 2, lambda x, _: x["b"], tune=2)).all()
