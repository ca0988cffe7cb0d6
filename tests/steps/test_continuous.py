"""A step that owns continuous variables."""

import copy

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import stats

from pymc_discrete_hmc import DiscreteHMC, EventDrivenDiscreteHMC
from pymc_discrete_hmc.model.density import DensityFailure
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.sampler.audit import JointAudit
from pymc_discrete_hmc.updates.conjugate import DrawParents
from pymc_discrete_hmc.updates.independent import IndependentSweep
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.pytensor_density import PyTensorDensity
from pymc_discrete_hmc.updates.schedule import Choice, Schedule
from tests.exactness import ALPHA, INTERPRETED, batch_p_value, logp_function
from tests.insides import sampler_of, scheduled
from tests.sampling import sample

NUTS_NAMES = {
    *("diverging", "divergences", "energy", "energy_error", "max_energy_error", "lp"),
    *("tree_depth", "n_steps", "step_size", "acceptance_rate", "reached_max_treedepth"),
}
OWN = {"continuous": True, "compile_kwargs": INTERPRETED, "rng": 1}


@pytest.fixture
def model():
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("p", 2, 3), shape=3)
        mean = pm.Data("offset", 0.0) + pm.Logistic("a") + pm.Logistic("b") * z
        pm.Normal("y", mean, observed=[0.2, 1.5, 2.0])
        yield model


def nuts_by_pytensor(parts):
    graph = parts.prepared.graph_of(parts.prepared.terms)
    return Nuts(PyTensorDensity(graph, parts.uncollapsed), parts.options.nuts)


class ByPyTensor(DiscreteHMC):
    """For the usual model, with the gradient that is the last resort."""

    @staticmethod
    def _choose_schedule(parts):
        parents = DrawParents(parts.collapse.conditionals)
        return Schedule(IndependentSweep(parts.given_parents), parents, nuts_by_pytensor(parts))


def names(step):
    return {x.name for x in step.vars}


def run(step, point, draws):
    rows = []
    for _ in range(draws):
        point, (found,) = step.step(point)
        rows.append(point | found)
    return point, {name: np.array([row[name] for row in rows]) for name in rows[0]}


def test_the_statistics_have_the_names_of_pymc(model):
    step = DiscreteHMC(**OWN, max_treedepth=1)
    assert names(step) == {"z", "p_logodds__", "a", "b"}
    assert "Draw 'p' exactly." in step.explain() and "Move 'a', 'b' by NUTS." in step.explain()
    idata = sample(step, draws=20, progressbar=True)
    found = idata.sample_stats
    assert {name for name in found.data_vars if not name.startswith("dhmc_")} == NUTS_NAMES
    assert found["diverging"].dtype == bool and found["diverging"].shape == (1, 20)
    assert np.all(found["tree_depth"] == 1) and np.ptp(found["step_size"].values) == 0
    (warning,) = pm.stats.convergence.warn_treedepth(idata)
    assert "maximum tree depth" in warning.message
    point, (last,) = step.step(default_start(model))
    assert last["lp"] == pytest.approx(logp_function(model)(point))


def test_beside_another_nuts_they_have_a_prefix_and_divergences_get_a_warning(chain_warnings):
    with pm.Model():
        z, a, b = pm.Bernoulli("z", 0.5), pm.Logistic("a"), pm.Logistic("b")
        pm.Potential("wall", pt.switch(a > z - 0.5, 0.1 * b, -np.inf))
        step = DiscreteHMC([z, a], compile_kwargs=INTERPRETED)
        assert names(step) == {"z", "a"}
        found = sample(step, draws=30, initvals={"z": 0}).sample_stats
    assert {f"dhmc_{name}" for name in NUTS_NAMES} <= set(found.data_vars)
    assert found["diverging"].shape == (1, 30)
    assert found["dhmc_divergences"][0, -1] == found["dhmc_diverging"].sum() > 1
    assert ["has diverged" in text for text in chain_warnings()] == [True]


def test_with_everything_collapsed_there_is_no_nuts_until_the_collapse_fails(monkeypatch):
    with pm.Model() as model:
        pm.Bernoulli("z", pm.Beta("p", 2, 3), shape=3)
        step = DiscreteHMC(**OWN, sweeps=0)  # which also keeps the sites in the scan
    assert step.stats_dtypes_shapes == DiscreteHMC.stats_dtypes_shapes
    assert "NUTS" not in step.explain()

    def fail(*arguments):
        raise DensityFailure("this test says so")

    monkeypatch.setattr(JointAudit, "mismatch", fail)
    _, found = run(step, default_start(model), 10)
    assert set(found) == {"z", "p_logodds__", *DiscreteHMC.stats_dtypes_shapes}
    assert "Move 'p' by NUTS" in step.explain() and np.ptp(found["p_logodds__"]) > 0


@pytest.mark.parametrize("kind", [DiscreteHMC, ByPyTensor])
def test_a_chain_goes_on_from_its_state_and_from_a_copy(model, kind):
    step = kind(**OWN)
    point, _ = run(step, default_start(model), 33)
    other = cloudpickle.loads(cloudpickle.dumps(step))
    other.sampling_state = copy.deepcopy(step.sampling_state)
    (_, first), (_, second) = (run(x, point, 15) for x in (step, other))
    assert all(np.array_equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("kind", [DiscreteHMC, ByPyTensor])
def test_data_may_change_at_every_draw(model, kind):
    step, point = kind(**OWN), default_start(model)
    for k in range(40):
        pm.set_data({"offset": 30.0 + k % 2})
        point, _ = step.step(point)
    assert np.mean(point["a"] + point["b"] * point["z"]) == pytest.approx(-30, abs=4)


def test_a_climb_within_a_draw_fails_no_audit():
    """The sites move at a log density of -1e14, and the draw ends at one of about -1e3."""
    y = np.random.default_rng(0).normal(2e6, 3e6, 100)
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2)), shape=100)
        scale = pm.LogNormal("scale", 0, 10, initval=1.0)
        pm.Normal("y", 3e6 * z, scale, observed=y)
        step = DiscreteHMC(**OWN)
    _, found = run(step, default_start(model), 10)
    assert not any(found["warning"]) and 14 < found["scale_log__"][-1] < 16


def test_each_way_of_a_choice_has_its_own_nuts(model):
    def schedule(parts):
        ways = [nuts_by_pytensor(parts)], [nuts_by_pytensor(parts)]
        sweep, parents = IndependentSweep(parts.given_parents), parts.collapse.conditionals
        return Schedule(sweep, DrawParents(parents), Choice(*ways, 1.0, lambda state: False))

    step = scheduled(schedule, **OWN)
    point, _ = run(step, default_start(model), 120)
    step.stop_tuning()
    _, found = run(step, point, 20)
    assert np.ptp(found["step_size"]) == 0 and found["acceptance_rate"].mean() > 0.5


class Opaque(Op):
    """The identity, with no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()


def test_a_variable_without_a_gradient_gets_slices():
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("p", 2, 3), shape=3)
        pm.Normal("y", Opaque()(pm.Logistic("a")) + pm.Logistic("b") * z, observed=[1, 2, 3])
        step = DiscreteHMC(**OWN)
    assert "Move 'a' by slice sampling, since it has no gradient" in step.explain()
    assert "Move 'b' by NUTS" in step.explain()
    _, found = run(step, default_start(model), 10)
    assert np.ptp(found["a"]) > 0 and np.ptp(found["b"]) > 0
    assert sampler_of(step).overhead < 1e5  # no other step is expected


@pytest.mark.slow
def test_the_posterior_under_transforms():
    """A label ties variables with the log, interval, simplex and ordered transforms together."""
    with pm.Model():
        w = pm.Dirichlet("w", [2.0, 3.0, 4.0])
        z = pm.Categorical("z", w)
        pm.Poisson("y", pm.Gamma("rate", 3.0, 1.0) * (z + 1), observed=4)
        pm.Bernoulli("hit", pm.Uniform("u", 0.0, 2.0) / 2, observed=1)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        step = DiscreteHMC(continuous=True, collapse=False, rng=1)
        found = sample(step, draws=4000, tune=300).posterior
    k = np.arange(3)
    z = np.array([2, 3, 4]) * stats.nbinom.pmf(4, 3, 1 / (k + 2))
    z /= z.sum()
    expected = {"z": z @ k, "rate": z @ (7 / (k + 2)), "u": 4 / 3, "w": (k + 2 + z)[:2] / 10}
    expected["pair"] = np.array([-1, 1]) / np.sqrt(np.pi)
    series = [found[name].values[0].reshape(4000, -1)[:, :2] for name in expected]
    assert batch_p_value(np.hstack(series), np.hstack(list(expected.values())), 100) > ALPHA


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"continuous": "yes"}, "`continuous` must be True or False"),
        ({"target_accept": 1}, "`target_accept` must be above 0 and below 1"),
        ({"target_accept": np.nan}, "`target_accept` must be above 0 and below 1"),
        ({"max_treedepth": 2.5}, "`max_treedepth` must be a whole number"),
        ({"max_treedepth": 64}, "`max_treedepth` must be at most 30"),
        ({"continuous": True, "blocked": False}, "`blocked=False` makes a step for each"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(ValueError, match=message):
        DiscreteHMC(**options)


def test_a_discrete_variable_is_needed(model):
    with pytest.raises(ValueError, match="'a' is continuous, and the step needs a discrete"):
        DiscreteHMC([model["a"]], continuous=True)


def test_the_steps_of_the_paper_refuse_continuous_variables(model):
    options = {"directions": "count", "duration": 1, "refresh_rate": 1}
    with pytest.raises(ValueError, match=r"'a' is continuous\. Take it out"):
        EventDrivenDiscreteHMC([model["z"], model["a"]], **options)


def test_a_scan_in_the_model_can_still_be_differentiated():
    with pm.Model() as model:
        z, t = pm.Bernoulli("z", 0.4, shape=4), pm.Normal("t")
        start = pt.zeros((), "float64")
        mean = pytensor.scan(
            lambda x, h, t: pt.psi(1 + (h * t + x) ** 2), z * t, start, t, return_updates=False
        )
        pm.Normal("y", mean, observed=np.ones(4))
        DiscreteHMC(**OWN)
    assert model.dlogp().type.ndim == 1


def test_without_tuning_a_far_start_still_arrives():
    with pm.Model() as model:
        mu = pm.Logistic("mu", 0, 100)
        pm.Normal("y", mu + pm.Bernoulli("z", 0.5), 0.01, observed=np.full(9, 500.0))
        step = DiscreteHMC(**OWN)
    step.stop_tuning()
    assert abs(step.step(default_start(model))[0]["mu"] - 499.5) < 0.6
