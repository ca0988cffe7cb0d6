"""What `pm.sample` requires of a step, and what users see of it."""

import signal

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from rich.progress import Progress

from pymc_discrete_hmc import DiscreteHMC, Permutation
from pymc_discrete_hmc.sampler.chain import Chain
from pymc_discrete_hmc.sampler.configure import choose_schedule
from pymc_discrete_hmc.tuning.calendar import WarmUp
from pymc_discrete_hmc.updates.schedule import Repeat, Schedule
from tests.exactness import INTERPRETED, logp_function, perturbed_point
from tests.insides import (
    sampler_of,
    scheduled,
)
from tests.sampling import sample

STATS = ["dhmc_ratios", "dhmc_jumps", "dhmc_logp", "dhmc_kinetic_energy", "dhmc_sweeps"]
STATS += [
    "dhmc_directions",
    "dhmc_relaxation",
    "dhmc_paired_moves",
    "dhmc_passes",
    "dhmc_cluster_moves",
    "dhmc_has_warned",
    "dhmc_rounds",
    "dhmc_collapsed",
]


def mixed_model():
    with pm.Model(coords={"row": ["a", "b"], "column": [10, 20, 30]}) as model:
        on = pm.Bernoulli("on", 0.4, dims=("row", "column"), dtype="int8")
        scale = pm.HalfNormal("scale")
        label, count = pm.Categorical("label", [0.2, 0.3, 0.5]), pm.Poisson("count", 50.0)
        order = Permutation("order", 3, dims="column")
        pm.Normal("y", (on * order).sum() + label + count / 50, scale + 1, observed=4.0)
    return model


def test_mixed_variables_beside_nuts(monkeypatch):
    shown, update = set(), Progress.update

    def record(self, task, **fields):
        shown.update(fields)
        update(self, task, **fields)

    monkeypatch.setattr(Progress, "update", record)
    with mixed_model() as model:
        trace = sample(DiscreteHMC(directions="site", sweeps=1), chains=2, progressbar=True)
    posterior, stats = trace.posterior, trace.sample_stats
    assert posterior["on"].dims == ("chain", "draw", "row", "column")
    assert list(posterior["column"].values) == [10, 20, 30]
    assert posterior["on"].dtype == np.int8
    assert all(posterior[name].std() > 0 for name in ("on", "scale", "label", "count", "order"))
    assert all(stats[name].shape == (2, 60) for name in [*STATS, "energy", "lp"])
    assert np.all(stats["dhmc_jumps"] <= stats["dhmc_ratios"])
    assert {"dhmc_jumps", "dhmc_ratios"} <= shown
    # Our step runs first, so it saw this draw's sites with the last draw's scale.
    point = {name: posterior[name].values[1, 9] for name in ("on", "label", "count", "order")}
    point["scale_log__"] = np.log(posterior["scale"].values[1, 8])
    np.testing.assert_allclose(stats["dhmc_logp"][1, 9], logp_function(model)(point), rtol=1e-6)


def test_the_incoming_point_is_left_alone():
    model = mixed_model()
    point = dict(reversed(perturbed_point(model).items()))
    for value in point.values():
        value.flags.writeable = False
    moved, (stats,) = DiscreteHMC(model=model).step(point)
    assert [(k, v.dtype, v.shape) for k, v in moved.items()] == [
        (k, v.dtype, v.shape) for k, v in point.items()
    ]
    assert set(stats) == {*STATS, "warning"}


@pytest.mark.slow
def test_the_same_seed_gives_the_same_draws():
    with pm.Model():
        z, k = pm.Categorical("z", [0.2, 0.3, 0.5], shape=5), pm.Poisson("k", 200.0)
        pm.Potential("fallback", -0.1 * pt.argmax(z))
        pm.Normal("y", z.sum() * 40 - k, 30, observed=0)
        step = DiscreteHMC(directions="count", compile_kwargs=INTERPRETED)
        runs = [
            sample(step, chains=2, **options)
            for options in ({"cores": 2, "mp_ctx": "fork"}, {}, {}, {"cores": 2, "mp_ctx": "spawn"})
        ]
        other_seed = sample(step, chains=2, random_seed=2)
    for run in runs[1:]:
        assert run.posterior["z"].equals(runs[0].posterior["z"])
        assert run.posterior["k"].equals(runs[0].posterior["k"])
        assert run.sample_stats["dhmc_kinetic_energy"].equals(
            runs[0].sample_stats["dhmc_kinetic_energy"]
        )
    assert not other_seed.posterior["k"].equals(runs[0].posterior["k"])
    assert not np.array_equal(*runs[0].posterior["k"].values)


def test_each_chain_starts_afresh_and_stops_tuning(monkeypatch):
    """PyMC starts a chain with `set_rng` before version 6.3, and with `setup_chain` since."""
    events, start, draw = [], Chain.start, Chain.draw

    def record_start(*arguments):
        events.append("start")
        return start(*arguments)

    def record_draw(chain, point, tune):
        events.append("tune" if tune else "draw")
        return draw(chain, point, tune)

    with pm.Model():
        pm.Bernoulli("z", 0.3, shape=3)
        step = DiscreteHMC()
        monkeypatch.setattr(Chain, "start", record_start)
        monkeypatch.setattr(Chain, "draw", record_draw)
        sample(step, draws=2, tune=3, chains=2)
        sample(step, draws=2, tune=0)
    assert events == (["start"] + ["tune"] * 3 + ["draw"] * 2) * 2 + ["start", "draw", "draw"]


def test_a_copy_made_in_mid_chain_samples():
    model = mixed_model()
    step = DiscreteHMC(model=model)
    point, _ = step.step(perturbed_point(model))
    moved, (stats,) = cloudpickle.loads(cloudpickle.dumps(step)).step(point)
    np.testing.assert_allclose(stats["dhmc_logp"], logp_function(model)(moved), rtol=1e-6)


def test_steps_may_share_or_split_the_variables():
    with pm.Model() as model:
        a, b = pm.Bernoulli("a", 0.5), pm.Categorical("b", [0.2, 0.3, 0.5])
        pm.Normal("y", a + b, observed=2)
        pm.Normal("unrelated")
        trace = sample([DiscreteHMC([a, b, a]), DiscreteHMC(b)])
        assert [step.vars for step in DiscreteHMC(blocked=False).methods] == [
            [v] for v in model.discrete_value_vars
        ]
    assert trace.sample_stats["dhmc_logp"].shape == (1, 60, 2)


def test_it_volunteers_for_permutations_only():
    with mixed_model() as model:
        assert assign_step_methods(model)[1][DiscreteHMC] == [model.rvs_to_values[model["order"]]]
    with pm.Model():
        Permutation("x", 4)
        options = {"progressbar": False, "compile_kwargs": INTERPRETED, "random_seed": 1}
        trace = pm.sample(300, tune=10, chains=1, compute_convergence_checks=False, **options)
    assert len(np.unique(trace.posterior["x"][0], axis=0)) == 24


def test_names_are_only_data():
    name = "z\"'\n); import os # {0}"
    with pm.Model(coords={"a'\n": ['"', "\n"]}):
        z = pm.Bernoulli(name, 0.3, dims="a'\n")
        pm.Normal('"""', pm.Data("'''\n", [1.0, 2.0]) @ z, observed=1)
        step = DiscreteHMC()
        trace = sample(step)
    assert trace.posterior[name].std() > 0
    assert "import os" not in sampler_of(step).density.blueprint.source


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("through_python", [False, True])
def test_ctrl_c_ends_an_endless_draw_and_keeps_the_others(through_python):
    counts = []

    def by_hand(context, count):
        counts.append(count)
        return WarmUp([], count.copy())

    def schedule(parts):
        return Schedule(usual := choose_schedule(parts), Repeat(by_hand, usual))

    def make_endless(trace, draw):
        if draw.draw_idx == 29:
            counts[-1][0] = 10**15
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)

    with pm.Model():
        z = pm.Bernoulli("z", 0.3, shape=8)
        pm.Potential("term", 0.1 * (pt.argmax(z) if through_python else z[0]))
        step = scheduled(schedule, directions="count", sweeps=1, compile_kwargs=INTERPRETED)
        previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
        try:
            trace = sample(step, tune=0, callback=make_endless)
        finally:
            signal.signal(signal.SIGVTALRM, previous)
    assert trace.posterior.sizes["draw"] == 30
