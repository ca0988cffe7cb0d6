"""Beside NUTS: redrawing the data after each draw must leave the prior in place."""

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import CompoundStep

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import ALPHA, batch_p_value
from tests.insides import (
    sampler_of,
)

pytestmark = pytest.mark.slow

WEIGHTS, CENTRES = np.array([0.5, 0.3, 0.2]), np.array([-1.0, 0.0, 2.0])


def test_geweke_beside_nuts():
    with pm.Model() as model:
        slope, z = pm.Normal("slope", 0.5, 1.0), pm.Categorical("z", WEIGHTS, shape=3)
        data = pm.Data("data", np.zeros(3))
        pm.Normal("y", slope * pm.math.constant(CENTRES)[z], 1.5, observed=data)
        ours = DiscreteHMC(directions="count", sweeps=1, collapse=False, rng=1)
        step = CompoundStep([ours, pm.NUTS([slope], rng=2)])
    rng, point, rows, samplers = np.random.default_rng(3), model.initial_point(), [], set()
    for draw in range(12_200):
        if draw == 200:
            step.stop_tuning()
        y = rng.normal(point["slope"] * CENTRES[point["z"]], 1.5)
        data.set_value(y)
        point, _ = step.step(point)
        samplers.add(sampler_of(ours))
        slope, z = point["slope"], point["z"]
        misfit = np.mean((y - slope * CENTRES[z]) ** 2)
        rows.append([slope, slope**2, np.mean(z == 0), np.mean(z == 2), z[0] == z[1], misfit])
    expected = np.array([0.5, 1.25, 0.5, 0.2, WEIGHTS @ WEIGHTS, 1.5**2])
    assert batch_p_value(rows[200:], expected, batches=100) > ALPHA
    assert batch_p_value(rows[200:], expected * [1, 1, 1, 1, 1, 1.05], batches=100) < ALPHA
    assert len(samplers) <= 3, "data that keep changing must not cause a build at every draw"
