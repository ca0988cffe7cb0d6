"""A model whose log density PyMC cannot build."""

import pymc as pm
import pytest

from pymc_discrete_hmc import DiscreteHMC, EventDrivenDiscreteHMC, UnadjustedDiscreteHMC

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
