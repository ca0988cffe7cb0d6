"""A chain is held to the model as written, and a correct model raises no alarm."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.collapse import normal, search
from pymc_discrete_hmc.dynamics import slices
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, repeated
from pymc_discrete_hmc.ratios.nodes.moments import RunningMoments
from pymc_discrete_hmc.sampler.audit import AuditCalendar
from pymc_discrete_hmc.sampler.configure import choose_schedule
from pymc_discrete_hmc.updates.schedule import Schedule
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update
from tests.exactness import ALPHA, INTERPRETED, logp_function, perturbed_point
from tests.insides import (
    scheduled,
)
from tests.kernels import recompiled
from tests.sampling import sample
from tests.steps.test_collapsing import assert_mixture_is_exact, mixture


def messages(step, point, draws):
    found = []
    for _ in range(draws):
        point, (record,) = step.step(point)
        found += [record["warning"].message] if record["warning"] else []
    return point, found


@pytest.fixture
def wrong_family(monkeypatch):
    """The marginal and the conditional agree with each other, and the trials miss the fault."""
    residual = normal.residual
    monkeypatch.setattr(normal, "residual", lambda *arguments: 1.5 * residual(*arguments))
    for name in ("check_block", "check_together"):
        monkeypatch.setattr(search, name, lambda *_: None)


def test_after_a_wrong_collapse_the_written_model_is_sampled_with_its_parents(wrong_family):
    with mixture() as model:
        step = DiscreteHMC(rng=1, compile_kwargs=INTERPRETED)
    assert set(step.vars) == set(model.value_vars)
    _, (warning,) = messages(step, perturbed_point(model), 3)
    assert "failed a check while sampling" in warning and "'mu'" in warning
    assert "slice sampling" in step.explain()
    assert not assert_mixture_is_exact(step, model, 2000, step)["dhmc_collapsed"]


def test_a_failed_audit_stays_in_the_statistics(wrong_family):
    with mixture() as model:
        step = DiscreteHMC(rng=1, compile_kwargs=INTERPRETED)
    point, (_,) = messages(step, perturbed_point(model), 3)
    assert step.step(point)[1][0]["dhmc_has_warned"]


class Drifting(Update):
    """Moves a parent without a word, once it is switched on."""

    is_on = False

    def __init__(self, parents):
        self._parent = parents.values[0]

    def start(self, context):
        def run():
            context.state.values[self._parent][...] += 0.5 * Drifting.is_on

        return Kernel(Call(run))

    def describe(self):
        return []


def test_a_fault_that_shows_late_is_caught_soon(monkeypatch):
    def schedule(parts):
        parents = parts.collapse.conditionals
        return Schedule(choose_schedule(parts), *([Drifting(parents)] if parents else []))

    with mixture() as model:
        step = scheduled(schedule, rng=1, compile_kwargs=INTERPRETED)
    point, early = messages(step, perturbed_point(model), 4100)
    monkeypatch.setattr(Drifting, "is_on", True)
    _, late = messages(step, point, 3000)  # an audit costs as much as some twenty of these draws
    assert not early and len(late) == 1 and "failed a check while sampling" in late[0]


def test_a_wrong_rule_for_a_marginal_leaves_the_parents_to_nuts(monkeypatch):
    monkeypatch.setattr(RunningMoments, "differs", lambda *_: "False")
    with mixture(), pytest.warns(UserWarning, match="collapsed ratios are not used"):
        step = DiscreteHMC(compile_kwargs=INTERPRETED)
    assert [v.name for v in step.vars] == ["z"]
    assert "Ratios: compiled, and incremental" in step.explain()


@pytest.mark.parametrize("audit_cost", [0.3, 3.0])
def test_audits_go_on_within_their_budget(audit_cost):
    calendar = AuditCalendar()
    audited = np.flatnonzero([calendar.is_due(1.0, audit_cost) for _ in range(20_000)])
    assert audited[0] == 0 and np.sum(audited < 2000) * audit_cost < 0.02 * 2000
    assert np.diff(audited[audited > 5000]).max() <= 201 * audit_cost


def two_modes(x):
    return np.logaddexp(-0.5 * (x / 0.05) ** 2 + np.log(20), -0.5 * (x - 4) ** 2)


def p_value_of_slices(scale, kernels=slices):
    """From exact starts. The narrow mode is where doubling needs its test."""
    rng = np.random.default_rng(0)
    starts = np.where(rng.random(3000) < 0.5, rng.normal(0, 0.05, 3000), rng.normal(4, 1, 3000))
    x, logp = np.zeros(1), np.zeros(1)
    evaluate = Call(lambda: logp.fill(two_modes(x.item() / scale)))
    arrays = slices.Slices(x, evaluate.cell, logp, np.ones(1), np.zeros(1))
    sweeps = repeated(np.array([4]), Call(kernels.sweep_slices, arrays, rng))
    for k, start in enumerate(starts):
        x[0] = scale * start
        evaluate()
        sweeps()
        starts[k] = x[0] / scale
    cdf = lambda x: (stats.norm.cdf(x, 0, 0.05) + stats.norm.cdf(x, 4)) / 2  # noqa: E731
    return stats.kstest(starts, cdf).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_slices_keep_the_law_at_any_scale(scale):
    assert p_value_of_slices(scale) > ALPHA


@routine
def always_leads_back(slices, k, level, start, x, low, high):
    return True


def test_doubling_without_its_test_is_noticed():
    assert p_value_of_slices(1e3, recompiled(slices, leads_back=always_leads_back)) < ALPHA


def a_far_start():
    z = pm.Bernoulli("z", 0.5, shape=6)
    pm.Potential("cap", -1e12 * pm.math.maximum(z.sum() - 2, 0))
    pm.Normal("y", z * 1.0, 1, observed=np.arange(6) / 3)


def unknown_trials():
    pm.Binomial("y", pm.DiscreteUniform("n", 1, 500), pm.Beta("p", 1, 1), observed=[16, 18, 27])


def a_negative_exposure():
    exposure = pm.DiscreteUniform("n", -9, 9, initval=3) + 0.5
    pm.Poisson("y", pm.Gamma("rate", 2, 1) * exposure, observed=[0, 0, 1])


def few_digits():
    z = pm.Bernoulli("z", 0.5, shape=4)
    mean = 1e8 + pm.Normal("mu", 0, 1e-4, shape=2)[z]
    pm.Normal("y", mean, 1e-4, observed=1e8 + 1e-4 * np.arange(4))


def all_seen():
    present = pm.Bernoulli("present", pm.Beta("share", 1, 1))
    z = pm.Bernoulli("z", 0.6 * present, shape=3)
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 1, 1), observed=[[1, 0], [0, 1], [1, 1]])


def seen_only_at_the_end():
    alive = 1
    for time in range(3):
        alive = pm.Bernoulli(f"alive{time}", 0.7 * alive, shape=2)
        pm.Bernoulli(f"y{time}", 0.4 * alive, observed=[time == 2] * 2)


def certain():
    pm.Normal("y", 100 * pm.Bernoulli("z", 0.5), observed=100)


CORRECT = [a_far_start, unknown_trials, a_negative_exposure, few_digits]
CORRECT += [all_seen, seen_only_at_the_end, certain]


@pytest.mark.parametrize("body", CORRECT)
def test_a_correct_model_raises_no_alarm(body, chain_warnings):
    with pm.Model():
        body()
        step = DiscreteHMC(compile_kwargs=INTERPRETED)
        sample(step)
    assert not chain_warnings()
    assert "Ratios: compiled, and incremental" in step.explain()


def test_the_log_density_is_right_at_once_after_a_far_start():
    with pm.Model() as model:
        a_far_start()
        point, (found,) = DiscreteHMC(rng=1).step({"z": np.ones(6, int)})
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point), abs=1e-9)


def test_a_site_that_a_continuous_variable_holds_is_stuck_and_not_fixed():
    with pm.Model() as model:
        is_tied = pt.eq(pm.Bernoulli("z", 0.5), pm.Normal("x", 1.0) > 0)
        pm.Potential("tie", pt.switch(is_tied, 0.0, -np.inf))
        step = DiscreteHMC(rng=1)
    step.stop_tuning()
    _, (warning,) = messages(step, perturbed_point(model), 12)
    assert "'z' never moved" in warning


@pytest.mark.parametrize(("log_scale", "is_shrunk"), [(-20.0, True), (-4.0, False)])
def test_a_component_on_tied_values_is_named_with_its_cure(log_scale, is_shrunk):
    y = np.random.default_rng(0).normal(size=(40, 2)).round(1)
    y[:6, 0] = 1.35
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.5], shape=40)
        scales = pt.exp(pm.Normal("log_scale", 0, 10, shape=(2, 2)))
        roots = scales[:, :, None] * np.array([[1.0, 0], [0.3, 1]])
        pm.MvNormal("y", pm.Normal("mu", 0, 2, shape=(2, 2))[z], chol=roots[z], observed=y)
        step = DiscreteHMC(rng=1)
    point = {"z": (np.arange(40) < 6) * 1, "log_scale": np.array([[0, 0], [log_scale, 0]])}
    point, (found,) = step.step(point | {"mu": np.zeros((2, 2))})
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point), abs=1e-4)
    assert bool(found["warning"]) == is_shrunk
    for part in ["label 1 of 'z'", "equal 1.35 in column 0", "'log_scale' a prior"] * is_shrunk:
        assert part in found["warning"].message


def test_ties_are_watched_behind_a_switch_and_under_heavy_tails():
    with pm.Model():
        z, scales = pm.Categorical("z", np.ones(3) / 3, shape=6), pm.LogNormal("s", 0, 9, shape=2)
        pm.StudentT("y", 30, sigma=pt.switch(z < 2, scales[z], 5.0), observed=[0, 0, 0, 1, 2, 90])
        step = DiscreteHMC(rng=1)
    point = {"z": np.array([0, 0, 0, 1, 1, 2]), "s_log__": np.array([-12.0, 0])}
    assert "shrunk onto tied values" in messages(step, point, 1)[1][0]


def test_one_of_two_equal_modes_is_not_taken_for_certain(chain_warnings):
    with pm.Model():
        k = pm.DiscreteUniform("k", 0, 2000)
        pm.Normal("y", abs(k - 1437), 0.1, observed=437.0)
        sample()
    assert "rival modes" in " ".join(chain_warnings())


class Meddling(SiteUpdate):
    """Does something to the tracker, in the place of a move."""

    def __init__(self, density, act):
        super().__init__(density)
        self._act = act

    def start(self, context):
        tracker = Tracker.of(self.density, context)
        return Kernel(tracker.moving(Call(self._act, tracker)))

    def describe(self):
        return []


def test_a_wrong_ratio_is_seen_though_a_later_update_restarts_the_target():
    def schedule(parts):
        wrong = Meddling(parts.density, lambda tracker: tracker.logp_change.fill(5.0))
        mu = parts.prepared.model.rvs_to_values[parts.prepared.model["mu"]]
        return Schedule(wrong, SliceSweep(mu, parts.density))

    with mixture() as model:
        step = scheduled(schedule, collapse=False, compile_kwargs=INTERPRETED)
    _, (warning,) = messages(step, perturbed_point(model), 1)
    assert "failed a check while sampling" in warning


def test_a_draw_that_is_interrupted_half_way_leaves_no_trace():
    def interrupt(tracker):
        if pending:
            tracker.target.move([0], [1 - tracker.target.state[0]])
            raise pending.pop()

    def schedule(parts):
        return Schedule(Meddling(parts.density, interrupt), choose_schedule(parts))

    pending, model = [], mixture()
    step = scheduled(schedule, model=model, rng=1)
    point, _ = messages(step, perturbed_point(model), 2)
    pending.append(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        step.step(point)
    point, (found,) = step.step(point)
    assert found["dhmc_logp"] == pytest.approx(logp_function(model)(point))
