"""Data as users hold them, and as they change them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_discrete_hmc import DiscreteHMC
from tests import zoo
from tests.exactness import ALPHA, logp_function, perturbed_point
from tests.sampling import sample

RNG = np.random.default_rng(0)
X, Y = RNG.integers(-100, 100, size=(12, 5)), RNG.integers(2, size=12)


def assert_tracks_the_model(step, model, rtol=1e-6):
    """The reported log density is a running sum of ratios, so this tests each of them."""
    point, logp, jumps = perturbed_point(model), logp_function(model), 0
    step.set_rng(1)
    for _ in range(20):
        point, (stats,) = step.step(point)
        np.testing.assert_allclose(stats["dhmc_logp"], logp(point), rtol=rtol)
        assert stats["warning"] is None
        jumps += stats["dhmc_jumps"]
    assert jumps > 0
    assert "No operation is recomputed" in step.explain()


@pytest.mark.parametrize(
    ("design", "response"),
    [
        (pd.DataFrame(X * 1.0), pd.Series(Y, index=np.arange(12)[::-1])),
        (X > 0, Y.astype(bool)),
        (X.astype(np.int8), Y.astype(np.uint8)),
        (np.asfortranarray(X / 3), np.repeat(Y, 2)[::2]),
        (X.astype(np.float32), np.ma.masked_array(Y, np.arange(12) < 3)),
    ],
    ids=["pandas", "boolean", "narrow", "strided", "masked"],
)
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_kinds_of_data(design, response):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=5)
        pm.Bernoulli("y", logit_p=pm.Data("X", design) @ z / 200, observed=response)
    assert_tracks_the_model(DiscreteHMC(model=model), model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dawid_skene", "logistic_selection", "n_mixture"])
def test_single_precision(name):
    with pytensor.config.change_flags(floatX="float32"):
        model = zoo.ZOO[name]("tiny")
        assert_tracks_the_model(DiscreteHMC(model=model, collapse=False), model, rtol=1e-4)


def grouped_model():
    with pm.Model(coords={"group": range(3)}) as model:
        z = pm.DiscreteUniform("z", 0, pm.Data("top", 2), dims="group")
        pm.Normal(
            "y", z[pm.Data("index", [0, 1, 2, 2])], 0.1, observed=pm.Data("x", [0.0, 1, 2, 2])
        )
    return model


@pytest.mark.parametrize("cores", [1, 2])
def test_set_data_between_runs(cores):
    def last_draws():
        return sample(step, draws=5, chains=2, cores=cores, mp_ctx="fork").posterior["z"][:, -1]

    with grouped_model() as model:
        step = DiscreteHMC()
        np.testing.assert_array_equal(last_draws(), [[0, 1, 2]] * 2)
        pm.set_data({"index": [2, 1, 0, 0]})
        np.testing.assert_array_equal(last_draws(), [[2, 1, 0]] * 2)
        model["x"].get_value(borrow=True)[1] = 0.0
        np.testing.assert_array_equal(last_draws(), [[2, 0, 0]] * 2)
        model.set_dim("group", 4, coord_values=range(4))
        pm.set_data({"top": 6, "index": [3, 2, 1, 0, 0], "x": [6.0, 5, 4, 3, 3]})
        np.testing.assert_array_equal(last_draws(), [[3, 4, 5, 6]] * 2)
    assert "z: 4 sites, 7 labels" in step.explain()


def test_a_model_without_bounds_checks_is_taken_at_its_word():
    with pm.Model(check_bounds=False) as model:
        pm.Categorical("z", pm.Data("weights", [1.0, 3.0]), shape=50)
        trace = sample(DiscreteHMC(model=model))
    assert abs(trace.posterior["z"].mean() - 0.75) < 0.04  # five standard errors


def p_value_of_rebuilds(draws=10):
    """Data in a sampled variable's own law are compiled in, so each change costs a build."""
    with pm.Model():
        chance = pm.Data("chance", 0.02)
        pm.Geometric("k", chance, shape=20_000)
        step = DiscreteHMC(rng=1)
    rng = np.random.default_rng(2)
    step.stop_tuning()
    step.step({"k": rng.geometric(0.02, 20_000)})
    point = {"k": rng.geometric(0.02, 20_000)}
    for draw in range(draws):
        chance.set_value(0.02 + 1e-12 * (draw + 1))
        point, _ = step.step(point)
    return stats.ttest_1samp(point["k"], 50).pvalue


def test_a_step_that_is_rebuilt_at_every_draw_tunes_nothing_from_the_present_state():
    """If it did, the mean would fall from 50 to about 37."""
    assert p_value_of_rebuilds() > ALPHA
