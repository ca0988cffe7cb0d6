"""On any model, each draw's log density is the model's own, and no alarm is raised.

`RANDOM_MODELS=600 pytest tests/test_random_models.py` is the long form of this test.
"""

import os

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.collapse import Collapse
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.steps import rounds
from pymc_discrete_hmc.tuning.collapsing import CollapseTuner
from tests.collapse.models import normal_means
from tests.exactness import INTERPRETED
from tests.random_models import random_model

pytestmark = pytest.mark.filterwarnings("error:DiscreteHMC")


def moved_far(point, start, free, rng):
    """On a log scale, as most of them are, this spans four powers of ten."""
    return point | {v.name: start[v.name] + rng.uniform(-5, 5, start[v.name].shape) for v in free}


def log_density_and_error(model):
    """By PyTensor. The error is what a change in the last digits of the point can make."""
    terms = [term.sum() for term in model.logp(sum=False)]
    function = pm.compile(model.value_vars, terms, on_unused_input="ignore", **INTERPRETED)

    def at(point, last_digits=lambda x: x):
        values = [point[v.name] for v in model.value_vars]
        with np.errstate(all="ignore"):
            return np.array(function(*(last_digits(x) if x.dtype == float else x for x in values)))

    def evaluate(point, rng):
        terms = at(point)
        near = [at(point, lambda x: x * (1 + 1e-14 * rng.normal(size=x.shape))) for _ in range(3)]
        return terms.sum(), 1e-6 * (10 + abs(terms).sum()) + 10 * abs(near - terms).sum(1).max()

    return evaluate


def check_model(model, seed):
    step, rng = (
        DiscreteHMC(model=model, rng=seed, compile_kwargs=INTERPRETED),
        np.random.default_rng(seed),
    )
    free = [
        v
        for v in model.value_vars
        if v not in step.vars and v.name.startswith(("hyper", "cut", "shift"))
    ]
    point = start = default_start(model)
    model_logp = log_density_and_error(model)
    for draw in range(24):
        if draw == 12:
            step.stop_tuning()
        point, (stats,) = step.step(moved_far(point, start, free, rng))
        assert not stats["warning"] or stats["warning"].level == "info", stats["warning"].message
        expected, error = model_logp(point, rng)
        if np.isfinite(error):  # else the model's own graph has underflowed at a drawn parent
            assert abs(stats["dhmc_logp"] - expected) <= error, (
                draw,
                stats["dhmc_logp"],
                expected,
                error,
            )
        assert np.isfinite(stats["dhmc_logp"])
    assert "says otherwise" not in step.explain() and "not understood" not in step.explain()


@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_MODELS", 6))))
def test_a_random_model(seed, monkeypatch):
    if seed % 5 == 4:  # warm-up would choose rounds only for a large model
        monkeypatch.setattr(rounds, "_WORTH_A_TRIAL", 0)
        monkeypatch.setattr(CollapseTuner, "is_conditional", lambda *_: True)
    check_model(random_model(seed), seed)


def test_a_wrong_log_density_is_noticed_without_the_audits(monkeypatch):
    right = Collapse.draw_with_density

    def wrong(*arguments):
        values, log_density = right(*arguments)
        return values, log_density + 0.01

    monkeypatch.setattr(Collapse, "draw_with_density", wrong)
    with pytest.raises(AssertionError):
        check_model(normal_means(), 0)
