"""A wrong fast path is caught, and the posterior stays exact."""

import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model import trials
from pymc_discrete_hmc.ratios.nodes.product import MatrixVector
from pymc_discrete_hmc.ratios.rules import scalars
from tests import zoo
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    enumerate_law,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    scanning,
    target_of,
)
from tests.sampling import sample


@pytest.fixture
def broken_product(monkeypatch):
    right = MatrixVector.change_of_weight
    monkeypatch.setattr(MatrixVector, "change_of_weight", lambda self: right(self) * 0.99)


def test_a_broken_product_rule_is_caught_when_the_step_is_built(broken_product):
    """At the default start every coefficient is zero, and the fault would not show."""
    with zoo.spike_slab_linear("tiny"), pytest.warns(UserWarning, match="do not match the model"):
        step = DiscreteHMC(collapse=False, compile_kwargs=INTERPRETED)
    assert "from the full log density" in step.explain()


def test_a_fault_that_the_first_check_misses_is_caught_in_the_chain(broken_product, monkeypatch):
    monkeypatch.setattr(trials, "MOVES", 0)
    monkeypatch.setattr(trials, "MOVES_PER_VARIABLE", 0)
    model = zoo.spike_slab_linear("tiny")
    step = scanning(model=model, rng=1, collapse=False, compile_kwargs=INTERPRETED)
    point, warnings = perturbed_point(model), []
    for _ in range(40):
        point, (stats,) = step.step(point)
        warnings += [stats["warning"].message] if stats["warning"] else []
    assert len(warnings) == 1 and "failed a check while sampling" in warnings[0]


@pytest.mark.slow
def test_a_graph_that_cannot_be_lowered_is_still_sampled_exactly(monkeypatch):
    monkeypatch.setitem(scalars.FORMULAS, "Tanh", lambda x: 1 / 0)
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.2, 0.3], shape=2)
        pm.Potential("term", pt.tanh(z[0] - z[1]))
        with pytest.warns(UserWarning, match=r"could not be compiled \(ZeroDivisionError"):
            step = DiscreteHMC(directions=z.sum(), sweeps=0.5, rng=1, compile_kwargs=INTERPRETED)
    point = perturbed_point(model)
    law = enumerate_law(model, point, {"z": range(3)})
    assert long_run_p_value(law, run_chain(step, model, point, draws=4000, tune=50)) > ALPHA


def test_overflow_in_the_graph_as_written_is_no_mismatch(chain_warnings):
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Potential("term", pt.log(1 + pt.exp(1000.0 * z)) - 1000.0 * z)
        step = DiscreteHMC(compile_kwargs=INTERPRETED)
        sample(step)
    assert "No operation is recomputed" in step.explain()
    assert not chain_warnings()


def test_a_slow_fallback_is_named():
    with (
        zoo.g_prior("large"),
        pytest.warns(UserWarning, match="slow: moves recompute SLogDet, Solve"),
    ):
        step = DiscreteHMC(compile_kwargs=INTERPRETED)
    assert "gamma: 150 sites, binary" in step.explain()
    assert "SLogDet. Keep the matrix free" in step.explain()


def test_cost_and_memory_grow_in_proportion():
    def measure(size):
        with pm.Model():
            z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=size)
            pm.Potential("smooth", 0.3 * pt.eq(z[1:], z[:-1]).sum())
            step = DiscreteHMC()
            ratios = sample(step, draws=10, tune=0).sample_stats["dhmc_ratios"].mean().item()
        return ratios, target_of(step).buffer.size

    for small, large in zip(measure(500), measure(5000), strict=True):
        assert 9 < large / small < 11
