"""The conditional probabilities that a sweep records on request."""

import sys
import types

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import ALPHA, batch_p_value, enumerate_law, perturbed_point
from tests.sampling import sample


@pytest.mark.parametrize("cores", [1, 2])
def test_they_average_to_the_marginals_with_less_noise(cores):
    """`sweeps` keeps it from a block draw, whose last site has no noise at all."""
    with pm.Model() as model:
        z, on = pm.Bernoulli("z", [0.0, 0.4, 0.7], shape=(2, 3)), pm.Bernoulli("on", 0.3)
        pm.Normal("y", z.sum() + on + pm.Categorical("label", [0.2, 0.3, 0.5]), 2, observed=5)
        trace = sample(
            DiscreteHMC(record_probabilities=True, sweeps=0),
            1000,
            chains=2,
            cores=cores,
            mp_ctx="fork",
        )
    assert "dhmc_probability_label" not in trace.sample_stats
    chances, scalar = (
        trace.sample_stats[f"dhmc_probability_{name}"].values for name in ("z", "on")
    )
    assert chances.shape == (2, 1000, 6) and chances.dtype == scalar.dtype == float
    chances = chances.reshape(2, 1000, 2, 3)
    assert np.all(chances[..., 0] == 0)
    assert chances[..., 1].var() < trace.posterior["z"][..., 1].var() / 10
    law = enumerate_law(
        model, perturbed_point(model), {"z": range(2), "on": range(2), "label": range(3)}
    )
    series = np.column_stack([chances[..., 1:].reshape(2000, 4), scalar.ravel()])
    assert batch_p_value(series, (law.probabilities @ law.states)[[1, 2, 4, 5, 6]], 100) > ALPHA


def test_they_need_a_binary_variable():
    with pm.Model(), pytest.raises(ValueError, match="values are 0 and 1"):
        pm.Categorical("z", [0.2, 0.3, 0.5])
        DiscreteHMC(record_probabilities=True)


def test_beside_mcbackend_both_declarations_agree_and_data_may_be_resized(monkeypatch):
    """It pickles an object, and would store that text in an array of floats."""
    monkeypatch.setitem(sys.modules, "mcbackend", types.ModuleType("mcbackend"))
    with pm.Model():
        chances = pm.Data("chances", [0.3, 0.3])
        pm.Bernoulli("z", chances, shape=chances.shape)
        step = DiscreteHMC(record_probabilities=True)
        pm.set_data({"chances": [0.1, 0.5, 0.9]})
        found = sample(step, 2, tune=0).sample_stats["dhmc_probability_z"]
    assert step.stats_dtypes[0]["dhmc_probability_z"] is object
    assert step.stats_dtypes_shapes["dhmc_probability_z"] == (object, [])
    np.testing.assert_allclose(found, [[[0.1, 0.5, 0.9]] * 2])
