"""`sampling_state` restores a chain, bit for bit, at any stage and in any process."""

import io
import pickle

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.state import DataClassState, equal_dataclass_values

from benchmarks import slow_models
from pymc_discrete_hmc import DiscreteHMC, EventDrivenDiscreteHMC
from tests.exactness import perturbed_point
from tests.steps.test_collapsing import mixture
from tests.steps.test_rounds import large_mixture


def process(model, rng):
    options = {"directions": "count", "duration": 2, "refresh_rate": 0.3, "record_momentum": True}
    return EventDrivenDiscreteHMC(model=model, rng=rng, **options)


def run(step, point, first, last, tune=130):
    rows = []
    for draw in range(first, last):
        if draw == tune:
            step.stop_tuning()
        point, (found,) = step.step(point)
        rows.append((point, found | {"warning": None}))
    return rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "make"),
    [
        (lambda: slow_models.flat_count(400), DiscreteHMC),
        (lambda: large_mixture(0.5), DiscreteHMC),
        (mixture, process),
    ],
    ids=["trajectory", "choice", "process"],
)
def test_a_chain_goes_on_alike(build, make):
    model = build()
    step, other = make(model=model, rng=1), make(model=model, rng=2)
    for saved_at in (1, 90, 140):
        step.set_rng(1)
        point = run(step, perturbed_point(model), 0, saved_at)[-1][0]
        state = pickle.loads(pickle.dumps(step.sampling_state))
        expected = run(step, point, saved_at, 160)
        for restored in (step, other):
            restored.sampling_state = state
            assert equal_dataclass_values(restored.sampling_state, state)
            np.testing.assert_equal(run(restored, point, saved_at, 160), expected)


@pytest.mark.parametrize(("size", "directions"), [(4, "count"), (3, "site")])
def test_the_state_of_another_model_or_other_options_is_refused(size, directions):
    def step_for(size, directions):
        with pm.Model():
            pm.Normal("y", pm.Bernoulli("z", 0.3, shape=size).sum(), observed=1)
            return DiscreteHMC(directions=directions), {"z": np.zeros(size, int)}

    (first, start), (second, point) = step_for(3, "count"), step_for(size, directions)
    first.step(start)
    second.sampling_state = first.sampling_state
    with pytest.raises(ValueError, match="comes from another model"):
        second.step(point)
    second.set_rng(1)
    assert second.step(point)[0]["z"].shape == (size,)


def test_the_empty_state_of_the_first_release_changes_nothing():
    step = DiscreteHMC(model=mixture())
    before = step.sampling_state
    step.sampling_state = DataClassState()
    assert equal_dataclass_values(step.sampling_state, before)


def test_a_stored_state_opens_with_one_class_of_ours():
    """A `ZarrTrace` may hold it, so that class must keep its name and its fields."""

    class Opener(pickle.Unpickler):
        def find_class(self, module, name):
            ours.extend([f"{module}.{name}"] if "discrete_hmc" in module else [])
            return super().find_class(module, name)

    ours, model = [], mixture()
    step = DiscreteHMC(model=model)
    step.step(perturbed_point(model))
    state = Opener(io.BytesIO(pickle.dumps(step.sampling_state))).load()
    assert ours == ["pymc_discrete_hmc.steps.base.DiscreteStepState"]
    assert list(vars(state)) == ["var_names", "rng", "tune", "_saved_chain"]
