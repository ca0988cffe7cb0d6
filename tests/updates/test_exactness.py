"""Every update of every schedule keeps the joint law.

The models have no data, so their prior gives exact starts. Any update that `choose_schedule` gives
one of them is tested alone, with the settings that warm-up has left it. A correct one fails with
probability `ALPHA` at most.
"""

import functools
import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_discrete_hmc import ChineseRestaurant, DiscreteHMC, EventDrivenDiscreteHMC, PlackettLuce
from pymc_discrete_hmc.sampler.alternation import cluster_moves
from pymc_discrete_hmc.sampler.clusters import clustering
from pymc_discrete_hmc.tempering.update import Tempering
from pymc_discrete_hmc.updates import whitened
from pymc_discrete_hmc.updates.conjugate import DrawParents, OverrelaxParents
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.scan import LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import InOrder, Schedule
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from pymc_discrete_hmc.updates.update import Update
from tests.exactness import ALPHA, INTERPRETED, logp_function
from tests.insides import chain_of, in_rounds, sampler_of, scanning, scheduled

STARTS, BATCHES = 2000, 100  # batches allow for the momentum, which one start leaves to the next


def mixture():
    z = pm.Categorical("z", pm.Dirichlet("w", [2.0, 3.0]), shape=16)
    pm.Normal("y", pm.Normal("mu", [0.0, 1.0])[z], pm.HalfNormal("sigma", shape=2)[z])
    return scheduled(in_rounds, rng=1)


def selection():
    z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=16)
    effects = z * pm.StudentT("a", 3, 0.5, shape=16) + z * pm.Laplace("b", 0, 2, shape=16)
    pm.Logistic("y", effects.reshape((4, 4)).sum(axis=1), 1.0)
    return DiscreteHMC(directions="count", sweeps=2, rng=1)


def regression():
    """Groups, a shared scale that NUTS moves, and heavy tails in the prior and the likelihood."""
    X = np.random.default_rng(0).normal(size=(6, 1)) + np.eye(6, 4)
    z, scale = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=3), pm.LogNormal("scale", 0, 0.5)
    a, b = pm.Normal("a", 1, 2), pm.Laplace("b", 0.3, scale, shape=4)
    pm.StudentT("y", 4, a + X @ (z[[0, 0, 1, 2]] * b))
    return DiscreteHMC([z, scale, a, b], max_treedepth=3, rng=1)


def counts_and_orderings():
    k, x = pm.Poisson("k", 40.0, shape=2), PlackettLuce("x", [0.0, 0.5, -0.4])
    pm.Normal("y", k[0] - k[1] + 3 * x[0], 4.0)
    return DiscreteHMC(directions=k.sum(), sweeps=1, rng=1)


def small_mixture(parents):
    def schedule(parts):
        return Schedule(LocalSweep(Scan(parts.density, parts.landmarks)), parents(parts))

    z = pm.Bernoulli("z", 0.4, shape=3)
    pm.Normal("y", pm.Normal("mu", [0.0, 1.0])[z], 0.5)
    return functools.partial(scheduled, schedule, rng=1)


def slices():
    def sliced(parts):
        return SliceSweep(
            parts.prepared.model.rvs_to_values[parts.prepared.model["mu"]], parts.density
        )

    return small_mixture(sliced)(collapse=False)


def owned_scale():
    def schedule(parts):
        nuts = Nuts(parts.gradients.given_sites(parts.prepared.owned), parts.options.nuts)
        return Schedule(LocalSweep(Scan(parts.density, parts.landmarks)), nuts)

    z = pm.Bernoulli("z", 0.4, shape=3)
    pm.Logistic("y", 2.0 * z.sum(), pm.HalfNormal("scale"))
    options = {"compile_kwargs": INTERPRETED, "max_treedepth": 2, "rng": 1}
    return scheduled(schedule, continuous=True, **options)


def summed_out():
    """Part of the model is summed, and a count of it within a window."""

    def schedule(parts):
        summation = parts.gradients.summation(parts.prepared.owned)
        nuts = Nuts(CompiledGradient(summation), parts.options.nuts)
        sweep = LocalSweep(Scan(parts.density, parts.landmarks))
        return Schedule(sweep, nuts, RedrawSites(summation))

    z, x = pm.Bernoulli("z", 0.4, shape=2), PlackettLuce("x", [0.0, 0.5])
    k = pm.Poisson("k", 1 + 3 * z[0])
    pm.Logistic("y", k * z[1] + x[0], scale := pm.HalfNormal("scale"))
    options = {"compile_kwargs": INTERPRETED, "max_treedepth": 3, "rng": 1}
    return scheduled(schedule, [z, x, k, scale], **options)


def clusters():
    def schedule(parts):
        return Schedule(
            *cluster_moves(parts, frozenset()), DrawParents(parts.collapse.conditionals)
        )

    z = pm.Categorical("z", pm.Dirichlet("w", [0.5, 1.0, 2.0]), shape=5)
    pm.Normal("y", pm.Normal("mu", [0.0, 0.5, 1.0])[z], 0.7)
    return scheduled(schedule, rng=1)


def lines_and_their_noise():
    z, x = pm.Bernoulli("z", 0.4, shape=4), np.array([-1.0, 0.0, 0.5, 2.0])
    a, b = (pm.Normal(name, [0.0, 1.0]) for name in "ab")
    tau = pm.Gamma("tau", 3, 2)
    pm.Normal("y", a[z] + b[z] * x, tau=tau)
    return scanning([z, a, b, tau], rng=1)


def restaurant():
    z = ChineseRestaurant("z", pm.DiscreteUniform("k", 1, 4), 5, 4, discount=-1)
    mean = pm.Normal("mean", 0, pm.HalfNormal("spread"), shape=4)
    pm.Logistic("y", mean[z], pm.InverseGamma("scale", 3, pm.Gamma("rate", 3, 2), shape=4)[z])
    latent = pm.modelcontext(None).free_RVs[:-1]
    return scheduled(lambda parts: Schedule(*clustering(parts)), latent, rng=1)


def scaled_sticks():
    v = pm.Beta("v", 1, pm.Gamma("alpha", 6, 2), shape=3)
    w = v * pm.math.concatenate([[1], pm.math.cumprod(1 - v)[:-1]])
    pm.Categorical("z", w / w.sum(), shape=5)
    latent = pm.modelcontext(None).free_RVs
    return scheduled(lambda parts: Schedule(*clustering(parts)), latent, rng=1)


def process():
    pm.Normal("y", pt.sum(pm.Bernoulli("z", [0.2, 0.5, 0.7])))
    return EventDrivenDiscreteHMC(directions="site", duration=1, refresh_rate=1, rng=1)


MODELS = [
    mixture,
    selection,
    regression,
    counts_and_orderings,
    slices,
    owned_scale,
    summed_out,
    clusters,
    lines_and_their_noise,
    restaurant,
    scaled_sticks,
    process,
]


def exact_points(model):
    values = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in model.free_RVs
    ]
    draws = pm.draw(values, STARTS, random_seed=2, **INTERPRETED)
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    return [dict(zip(names, row, strict=True)) for row in zip(*draws, strict=True)]


def features(sampler, state):
    """Each term of the log density, and each variable's mean, first element and its size."""
    reference = sampler.written
    reading = reference(state.sites, [state.values[v] for v in reference.density.others])
    summaries = [(x.mean(), x.flat[0], abs(x.flat[0])) for x in state.values.values()]
    return [reading.logp, *(term.sum() for term in reading.terms), *np.ravel(summaries)]


def p_value_of_equal_laws(before, after):
    """By each feature's paired ranks, with Bonferroni's bound."""
    ranks = stats.rankdata(np.vstack([before, after]), axis=0)
    changes = (ranks[STARTS:] - ranks[:STARTS]).reshape(BATCHES, -1, ranks.shape[1]).mean(axis=1)
    changes = changes[:, changes.any(axis=0)]
    assert changes.size, "the update has changed nothing"
    return stats.ttest_1samp(changes, 0.0).pvalue.min() * changes.shape[1]


def p_values(build):
    """For each update in the schedule. One that integrates is followed by the redraws it needs."""
    with pm.Model() as model:
        step = build()
    points, logp = exact_points(model), logp_function(model)
    for point in points[:120]:
        point, (found,) = step.step(point)
    assert found["dhmc_logp"] == pytest.approx(logp(point), rel=1e-6)
    sampler, chain = sampler_of(step), chain_of(step)
    updates = [x for x in dict.fromkeys(sampler.schedule.walk()) if not isinstance(x, InOrder)]

    def features_after(*calls):
        for point in points:
            chain.state.load(point)
            for call in calls:
                call()
            yield features(sampler, chain.state)

    before, found = list(features_after()), {}
    for update in updates:
        redraws = [x for x in updates if x.redraws & update.integrates]
        calls = [chain.context.parts[x].run for x in (update, *redraws)]
        found[update] = p_value_of_equal_laws(before, list(features_after(*calls)))
    return found


p_values_of = functools.cache(p_values)


def concrete_kinds(base):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("pymc_discrete_hmc") and not issubclass(kind, InOrder):
            yield from [] if inspect.isabstract(kind) else [kind]
            yield from concrete_kinds(kind)


@pytest.mark.slow
def test_every_kind_of_update_keeps_the_law():
    """A new kind needs a model here whose schedule has it. Tempering needs data, so it has tests
    of its own."""
    found = {update: p for build in MODELS for update, p in p_values_of(build).items()}
    assert {type(update) for update in found} == set(concrete_kinds(Update)) - {Tempering}
    assert [update.describe() for update, p in found.items() if not p > ALPHA] == []


def failing(build):
    return {type(update).__name__ for update, p in p_values(build).items() if p < ALPHA}


def test_a_step_from_stale_parents_is_noticed():
    class Pretender(OverrelaxParents):
        def __init__(self, parts):
            super().__init__(parts.collapse.conditionals)
            self.redraws = DrawParents(parts.collapse.conditionals).redraws

    assert failing(lambda: small_mixture(Pretender)()) == {"LocalSweep"}


@pytest.mark.slow
def test_unused_coefficients_that_nuts_leaves_stale_are_noticed(monkeypatch):
    monkeypatch.setattr(whitened, "redraw_unused", lambda effects, rng: None)
    assert failing(regression) == {"Nuts"}
