"""With default options the step moves other steps' variables, but only where that does no harm."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start

pytestmark = pytest.mark.filterwarnings("error:DiscreteHMC")
Y = np.linspace(-2, 2, 64)


def moves_after_warm_up(model, is_held):
    """Whether the step changes `mu`. A nudge during warm-up stands in for another step."""
    step, point = DiscreteHMC(model=model, rng=1), default_start(model)
    for draw in range(110):
        point = step.step(point | {"mu": point["mu"] + (draw == 3 and not is_held) * 0.01})[0]
    step.stop_tuning()
    before = point["mu"]
    for _ in range(10):
        point = step.step(point)[0]
    return before != point["mu"]


def shifted(link=lambda x: x):
    with pm.Model() as model:
        pm.Logistic("y", link(pm.Logistic("mu", 1)) * pm.Bernoulli("z", 0.5, shape=64), observed=Y)
    return model


@pytest.mark.parametrize("is_held", [False, True])
def test_a_variable_that_nothing_else_moves_stays_fixed(is_held):
    assert moves_after_warm_up(shifted(), is_held) != is_held


def test_one_element_that_is_held_keeps_the_whole_variable_still():
    with pm.Model() as model:
        centres = pm.Logistic("mu", [0.0, 1.0])
        pm.Logistic("y", centres[pm.Bernoulli("z", 0.5, shape=64)], observed=Y)
    step, point = DiscreteHMC(model=model, rng=1), default_start(model)
    for _ in range(30):
        point = step.step(point | {"mu": point["mu"] + np.array([0, 0.01])})[0]
        assert point["mu"][0] == 0


def test_a_black_box_is_never_asked_for_its_gradient():
    class Box(Op):
        def make_node(self, x):
            return Apply(self, [x], [pt.dscalar()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(np.tanh(inputs[0]))

        def grad(self, inputs, slopes):
            raise RuntimeError

    assert not moves_after_warm_up(shifted(Box()), is_held=False)


def test_moves_that_always_diverge_are_given_up():
    with shifted() as model:
        is_allowed = pt.eq(model["mu"], 1.0) | pt.eq(model["mu"], 1.0 + 0.01)
        pm.Potential("points", pt.switch(is_allowed, 0.0, -np.inf))
    step, point = DiscreteHMC(model=model, rng=1), default_start(model)
    steps = []
    for draw in range(100):
        point, (found,) = step.step(point | {"mu": np.array(1.0 + 0.01 * (draw % 2))})
        steps.append(found["dhmc_n_steps"])
    assert steps[10] and not steps[-1]
