"""A log density that PyMC cannot build, and one that needs its safeguards."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from pymc_discrete_hmc import DiscreteHMC, EventDrivenDiscreteHMC, UnadjustedDiscreteHMC
from pymc_discrete_hmc.ratios.graph.prepare import model_terms, stabilised

PROCESS = {"directions": "site", "refresh_rate": 1.0}
STEPS = {
    DiscreteHMC: {},
    EventDrivenDiscreteHMC: {**PROCESS, "duration": 1.0},
    UnadjustedDiscreteHMC: {**PROCESS, "step_size": 0.1, "n_steps": 1},
}


def broken(value, *parameters):
    raise TypeError("no formula")


@pytest.mark.parametrize("step", STEPS)
def test_the_error_names_the_variable(step):
    with pm.Model():
        pm.CustomDist("y", pm.Bernoulli("z", 0.5, shape=3), logp=broken, observed=[0.0, 1, 2])
        with pytest.raises(ValueError, match=r"log density cannot be built: .* on 'y' .*formula"):
            step(**STEPS[step])


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_probability_that_rounds_to_one_keeps_its_density(shape):
    """A twelfth of this law lies beyond a log odds of 37."""
    with pm.Model() as model:
        pm.Beta("p", 0.05, 0.05, shape=shape)
    (term,) = stabilised(model_terms(model))
    found = term.eval({model.value_vars[0]: np.full(shape, 50.0)}, mode="FAST_COMPILE")
    assert found == pytest.approx(-0.05 * 50 - special.betaln(0.05, 0.05))
