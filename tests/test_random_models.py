"""On any model, each draw's log density is the model's own, and no alarm is raised.

`RANDOM_MODELS=600 pytest tests/test_random_models.py` is the long form of this test.
"""

import os
import re

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.sampler.audit import AuditCalendar
from pymc_discrete_hmc.sampler.configure import choose_schedule
from pymc_discrete_hmc.updates.context import Context
from tests.collapse.models import normal_means
from tests.exactness import INTERPRETED
from tests.insides import (
    in_rounds,
    scheduled,
)
from tests.random_models import random_model

# Beyond the first few, a regression that is nearly singular, and a component on tied values.
SEEDS = sorted({*range(int(os.environ.get("RANDOM_MODELS", 6))), 254, 425})

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:DiscreteHMC")]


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


def is_true_report_of_ties(message, model):
    """Rounded noise at a tiny scale can leave all of a component's observations equal."""
    found = re.fullmatch(r"\w+: A component of '(\w+)'.* has shrunk .*\(rows ([\d, ]+).*", message)
    rows = found and list(map(int, re.findall(r"\d+", found[2])))
    return found and not np.ptp(model.rvs_to_values[model[found[1]]].data[rows], axis=0).all()


def check_model(model, seed, schedule=choose_schedule):
    step = scheduled(schedule, model=model, rng=seed, compile_kwargs=INTERPRETED)
    rng = np.random.default_rng(seed)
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
        if stats["warning"] and stats["warning"].level != "info":
            assert is_true_report_of_ties(stats["warning"].message, model), stats["warning"].message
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


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model(seed):
    check_model(random_model(seed), seed, in_rounds if seed % 5 == 4 else choose_schedule)


def test_a_wrong_log_density_is_noticed_without_the_audits(monkeypatch):
    adding = Context.adding
    monkeypatch.setattr(AuditCalendar, "is_due", lambda *_: False)
    monkeypatch.setattr(Context, "adding", lambda x, name, parts: adding(x, name, parts[1:]))
    with pytest.raises(AssertionError):
        check_model(normal_means(), 0)
