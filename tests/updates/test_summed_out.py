"""NUTS with sites summed out, and their redraw, in whole chains.

A correct sampler fails each comparison of laws with probability `ALPHA`.
"""

import copy
import itertools

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc.gradients.circuit.nodes import IMPOSSIBLE, ZERO
from pymc_discrete_hmc.gradients.summing import choice, marginal
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.gradients.summing.tables import Table, tables_of
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.sampler import gradient_parts
from pymc_discrete_hmc.steps.recording import PROBABILITY
from pymc_discrete_hmc.tuning.windows import WindowTuner
from pymc_discrete_hmc.updates import summed_out
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.scan import LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Schedule
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    batch_p_value,
    enumerate_law,
    independent_p_value,
    logp_function,
)
from tests.insides import chain_of, remembered, scheduled

GRID = np.linspace(-7, 7, 701)[:, None]
Y = np.array([0.4, 2.0, -0.5])


def summed(parts):
    summation = parts.gradients.summation(parts.prepared.owned)
    scan = [LocalSweep(Scan(parts.density, parts.landmarks))]
    if not summation:
        return Schedule(
            *scan, Nuts(parts.gradients.given_sites(parts.uncollapsed), parts.options.nuts)
        )
    is_whole = not (summation.summable.reasons or summation.summable.windows.size)
    nuts = [Nuts(CompiledGradient(summation), parts.options.nuts)] if summation.moves else []
    return Schedule(*([] if is_whole else scan), *nuts, RedrawSites(summation))


def stale(parts):
    """The sites are drawn given the values from before NUTS."""
    *scan, nuts, redraw = summed(parts).updates
    nuts.integrates = frozenset()
    return Schedule(*scan, redraw, nuts)


def step_for(build, schedule=summed, **options):
    defaults = {"continuous": True, "collapse": False, "compile_kwargs": INTERPRETED, "rng": 1}
    with pm.Model() as model:
        build()
        return model, scheduled(schedule, **defaults | options), default_start(model)


def run(step, point, draws, tune=150):
    """The points and statistics after warm-up, and all warnings."""
    found = []
    for k in range(tune + draws):
        if k == tune:
            step.stop_tuning()
        point, (statistics,) = step.step(point)
        found.append((point, statistics))
    warnings = [x["warning"].message for _, x in found if x["warning"]]
    return *zip(*found[tune:], strict=True), warnings


def chain():
    z, a = pm.Bernoulli("z", 0.4, shape=3), pm.Normal("a")
    pm.Potential("sticky", 0.8 * pt.eq(z[1:], z[:-1]))
    pm.Normal("y", 2 * a * z, observed=Y)


def law_of_chain():
    """The states, and the log density of each at each `a` of the grid."""
    z = np.array(list(itertools.product([0, 1], repeat=3)))
    prior = stats.bernoulli.logpmf(z, 0.4).sum(1) + 0.8 * (z[:, 1:] == z[:, :-1]).sum(1)
    return z, prior + stats.norm.logpdf(Y, 2 * GRID[..., None] * z).sum(2) - GRID**2 / 2


def counts():
    a = pm.Normal("a")
    z = pm.Poisson("z", 3 * pt.exp(a / 2), shape=2, initval=np.array([3, 3]))
    pm.Binomial("y", z, 0.3, observed=[0, 2])


def law_of_counts():
    z = np.array(list(itertools.product(range(40), repeat=2)))
    prior = stats.poisson.logpmf(z, 3 * np.exp(GRID[..., None] / 2)).sum(2) - GRID**2 / 2
    return z, prior + stats.binom.logpmf([0, 2], z, 0.3).sum(1)


def quadrature_p_value(points, z, logps):
    """Of the means of `a`, its square, the sites, and their products with `a`."""
    weights = special.softmax(logps)
    moments = [(weights * GRID**k).sum(0) for k in range(3)]
    expected = np.r_[moments[1].sum(), moments[2].sum(), moments[0] @ z, moments[1] @ z]
    a, sites = (np.array([point[name] for point in points]) for name in "az")
    return batch_p_value(np.c_[a, a**2, sites, a[:, None] * sites], expected, batches=100)


def test_a_tuned_chain_has_the_law_of_quadrature():
    model, step, start = step_for(chain, record_probabilities=True)
    points, statistics, warnings = run(step, start, 5000)
    assert not warnings
    assert quadrature_p_value(points, *law_of_chain()) > ALPHA
    z, logps = law_of_chain()
    recorded = [row[PROBABILITY + "z"] for row in statistics]
    assert batch_p_value(recorded, special.softmax(logps).sum(0) @ z, batches=100) > ALPHA
    logps = list(map(logp_function(model), points[:200]))
    assert [row["dhmc_logp"] for row in statistics[:200]] == pytest.approx(logps)


def test_a_stale_redraw_is_noticed():
    _, step, start = step_for(chain, stale)
    assert quadrature_p_value(run(step, start, 5000)[0], *law_of_chain()) < ALPHA


@pytest.fixture
def narrow_windows(monkeypatch):
    windows = np.array([1, 3]), np.array([3, 2])
    monkeypatch.setattr(summed_out, "ever_narrower", lambda *_: [windows])


def test_windows_that_miss_much_of_the_mass_truncate_nothing(narrow_windows):
    model, step, start = step_for(counts)
    points, statistics, warnings = run(step, start, 10_000)
    assert not warnings
    assert 0.3 < np.mean([3 <= point["z"][1] < 5 for point in points]) < 0.7
    assert quadrature_p_value(points, *law_of_counts()) > ALPHA
    logps = list(map(logp_function(model), points[:200]))
    assert [row["dhmc_logp"] for row in statistics[:200]] == pytest.approx(logps)


@pytest.mark.slow
def test_windows_without_their_guards_are_noticed(narrow_windows, monkeypatch):
    def unguarded(labels, circuit, nodes=Labels.nodes):
        values, guards = nodes(labels, circuit)
        guards[:] = ZERO
        guards[(labels.firsts + labels.width)[labels.width > 0]] = IMPOSSIBLE
        return values, guards

    monkeypatch.setattr(Labels, "nodes", unguarded)
    with pytest.warns(UserWarning, match="compiled gradients and sums are not used"):
        step_for(counts)
    monkeypatch.setattr(gradient_parts, "check", lambda *_: None)
    monkeypatch.setattr(summed_out, "audit", lambda *_: None)
    _, step, start = step_for(counts)
    assert quadrature_p_value(run(step, start, 3000)[0], *law_of_counts()) < ALPHA


@pytest.mark.slow
def test_tuned_windows_are_exact_and_are_saved():
    _, step, start = step_for(counts)
    unused = cloudpickle.dumps(step)
    points, _, _ = run(step, start, 5000)
    assert quadrature_p_value(points, *law_of_counts()) > ALPHA
    tuner = remembered(step, WindowTuner)
    assert np.mean([point["z"] < tuner.lower + tuner.width for point in points]) > 0.98
    other = cloudpickle.loads(unused)
    other.sampling_state = copy.deepcopy(step.sampling_state)
    first, second = ([p["a"] for p in run(x, points[-1], 20, 0)[0]] for x in (step, other))
    assert first == second


@pytest.mark.slow
def test_windows_are_narrowed_until_their_tables_fit(monkeypatch):
    _, step, start = step_for(counts)
    monkeypatch.setattr(choice, "_MOST_ENTRIES", 30)
    run(step, start, 1)
    (linked,) = (x for x in chain_of(step).context.parts.values() if hasattr(x, "marginal"))
    assert 0 < linked.marginal.labels.width.sum() < remembered(step, WindowTuner).width.sum()


def test_block_draws_are_independent_and_cross_walls():
    def network():
        a, b = pm.Bernoulli("a", 0.2), pm.Categorical("b", [0.7, 0.2, 0.1], shape=2)
        c = pm.Bernoulli("c", pt.maximum(a, pt.eq(b[0], b[1] + 1)))
        pm.Bernoulli("y", pt.switch(pm.Bernoulli("d", c), 0.9, 0.2), observed=1)

    model, step, start = step_for(network, continuous=False)
    law = enumerate_law(model, start, dict.fromkeys("acd", range(2)) | {"b": range(3)})
    points, _, warnings = run(step, start, 4000, 0)
    states = [np.r_[point["a"], point["b"], point["c"], point["d"]] for point in points]
    assert not warnings
    assert independent_p_value(law, states) > ALPHA


@pytest.mark.slow
def test_a_batch_of_markov_chains_matches_enumeration():
    """Without an `initval`, `model.initial_point` itself fails on a batch."""
    extras = pytest.importorskip("pymc_extras.distributions")

    def build():
        moves, first = np.array([[0.8, 0.2], [0.35, 0.65]]), pm.Categorical.dist([0.3, 0.7])
        start = np.zeros((2, 3), int)
        z = extras.DiscreteMarkovChain("z", P=moves, init_dist=first, shape=(2, 3), initval=start)
        pm.Normal("y", z, 1.2, observed=[Y, 1 - Y])

    model, step, start = step_for(build, continuous=False)
    law = enumerate_law(model, start, {"z": range(2)})
    points, _, warnings = run(step, start, 4000, 0)
    assert not warnings and "Draw all of 'z' exactly" in step.explain()
    assert independent_p_value(law, [point["z"].ravel() for point in points]) > ALPHA


@pytest.mark.slow
def test_sums_follow_live_data_and_other_steps():
    def build():
        z, shift = pm.Bernoulli("z", 0.4, shape=3), pm.Normal("shift")
        pm.Normal("y", pm.Normal("a") * z + shift, observed=pm.Data("data", Y))

    with pm.Model() as model:
        build()
        step = scheduled(summed, [model["z"], model["a"]], collapse=False, rng=1)
    point, logp, rng = default_start(model), logp_function(model), np.random.default_rng(0)
    for k in range(30):
        if k % 2:
            point = point | {"shift": np.array(rng.normal())}
        elif k > 8:
            pm.set_data({"data": rng.normal(size=3)}, model=model)
        point, (statistics,) = step.step(point)
        assert not statistics["warning"]
        assert statistics["dhmc_logp"] == pytest.approx(logp(point))
    assert "with 'z' summed out" in step.explain()


@pytest.mark.slow
@pytest.mark.parametrize("is_guarded", [True, False])
def test_nan_is_reported_unless_a_condition_rules_it_out(is_guarded):
    def build():
        room = pm.Normal("a", 1.5, 0.05) - pm.Categorical("z", [0.2, 0.3, 0.5], shape=2)
        pm.Potential("y", pm.logp(pm.Exponential.dist(room), 1.0) if is_guarded else pt.log(room))

    _, step, start = step_for(build)
    points, _, warnings = run(step, start | {"z": np.array([0, 0])}, 50, 20)
    assert {int(point["z"].max()) for point in points} == {0, 1}
    assert ["NaN or plus infinity at some values of 'z'" in x for x in warnings] == (
        [] if is_guarded else [True]
    )


@pytest.mark.slow
def test_a_far_start_raises_no_alarm():
    def build():
        z = pm.Bernoulli("z", 0.5, shape=20)
        pm.Potential("sticky", 0.8 * pt.eq(z[1:], z[:-1]))
        pm.Normal("y", pm.Normal("a", 0, 1e7) + 1e-9 * z, observed=1e7 + np.arange(20.0))

    _, step, start = step_for(build)
    point, _ = step.step(start)
    chain_of(step).state.load(start)
    for audit in chain_of(step).context.audits:
        audit()
    points, _, warnings = run(step, point, 10, 200)
    assert not warnings
    assert points[-1]["a"] == pytest.approx(1e7, abs=20)


@pytest.mark.slow
def test_a_wrong_table_is_loud_at_the_build_or_in_an_audit(monkeypatch):
    def reversed_tables(*arguments):
        tables, has_faults = tables_of(*arguments)
        return [Table(sites, entries[::-1]) for sites, entries in tables], has_faults

    monkeypatch.setattr(marginal, "tables_of", reversed_tables)
    with pytest.warns(UserWarning, match="sums are not used, because they do not match"):
        assert "summed out" not in step_for(chain)[1].explain()
    monkeypatch.setattr(gradient_parts, "check", lambda *_: None)
    model, step, start = step_for(chain)
    (*_, point), (*_, statistics), (warning,) = run(step, start, 3, 0)
    assert "sums are not used, because they failed a check while sampling" in warning
    assert statistics["dhmc_logp"] == pytest.approx(logp_function(model)(point))
