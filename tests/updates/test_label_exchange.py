"""Exchanges of whole labels keep the law.

The models have no data, or few states, so starts are exact and independent. A correct update fails
each comparison with probability `ALPHA`.
"""

import dataclasses
import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_discrete_hmc.model.grouping import find_components
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.variables import choose_variables, continuous_variables
from pymc_discrete_hmc.sampler.parts import Options, Parts
from pymc_discrete_hmc.updates import label_exchange
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.label_exchange import LabelExchange, label_exchanges
from pymc_discrete_hmc.updates.tracker import Tracker
from tests.exactness import ALPHA, enumerate_law, independent_p_value

STARTS = 3000
CONCENTRATIONS, CENTRES = np.array([1.0, 2.0, 4.0]), np.array([-0.5, 0.0, 0.7])


class Bench:
    """One update alone, in a chain of its own."""

    def __init__(self, build, collapse=True):
        with pm.Model() as self.model:
            build()
        self.prepared = PreparedModel(self.model, choose_variables(self.model, None))
        self.density = Parts(self.prepared, Options(collapse=collapse)).density
        (self.components,) = find_components(self.prepared, self.density)
        self.movable = frozenset(continuous_variables(self.model))

    def start(self, update=None):
        update = update or LabelExchange(self.components, self.density, self.movable)
        state = State(self.prepared.space, self.prepared.others)
        statistics = {"dhmc_cluster_moves": np.int64, "dhmc_collapsed": np.bool_}
        context = Context(state, np.random.default_rng(1), statistics, False, None)
        return context, update.start(context).run


bench_of = functools.cache(Bench)


def accepted(context):
    return context.statistic("dhmc_cluster_moves").item()


def binary_centres():
    """Only sites change, and each component has one of its own."""
    centres = pm.Bernoulli("c", [0.2, 0.5, 0.7])
    z = pm.Categorical("z", [0.5, 0.3, 0.2], shape=3)
    pm.Normal("y", centres[z], 0.8, observed=[0.0, 0.2, 1.0])


@functools.cache
def law_of_binary_centres():
    bench = bench_of(binary_centres)
    return enumerate_law(bench.model, bench.prepared.point, {"c": range(2), "z": range(3)})


def p_value_on_sites():
    context, run = bench_of(binary_centres).start()
    law = law_of_binary_centres()
    states = law.draw(STARTS, np.random.default_rng(2))
    for sites in states:
        context.state.sites[:] = sites
        context.state.touch()
        run()
        sites[:] = context.state.sites
    assert accepted(context) > STARTS
    return independent_p_value(law, states)


def test_exchanges_of_sites_keep_the_law():
    assert p_value_on_sites() > ALPHA


def test_the_running_density_follows_the_exchanges():
    bench = bench_of(binary_centres)
    context, run = bench.start()
    for _ in range(50):
        run()
        expected = bench.density.reference(context.state.sites, []).logp
        assert Tracker.of(bench.density, context).logp.item() == pytest.approx(expected)
    assert context.cost > 0


def named_mixture():
    z = pm.Categorical("z", pm.Dirichlet("w", CONCENTRATIONS), shape=3)
    pm.Normal("y", pm.Normal("mu", CENTRES)[z])


def p_value_with_parameters(update=None):
    """Each quantity has a known law. Bonferroni's bound joins the tests."""
    bench, rng = bench_of(named_mixture, collapse=False), np.random.default_rng(3)
    context, run = bench.start(update)
    rows = []
    for _ in range(STARTS // 3):
        w, mu = rng.dirichlet(CONCENTRATIONS), rng.normal(CENTRES)
        z, logs = rng.choice(3, 3, p=w), np.log(w)
        point = {"w_simplex__": (logs - logs.mean())[:-1], "mu": mu, "z": z, "y": rng.normal(mu[z])}
        context.state.load(point)
        run()
        point = context.state.to_point()
        w = np.exp([*point["w_simplex__"], -point["w_simplex__"].sum()])
        w, mu, z = w / w.sum(), point["mu"], point["z"]
        rank = w[: z[0]].sum() + rng.random() * w[z[0]]
        gaps = (mu - np.roll(mu, 1) - CENTRES + np.roll(CENTRES, 1)) / np.sqrt(2)
        rows.append([*w, *(mu - CENTRES), *gaps, *(point["y"] - mu[z]), rank])
    assert accepted(context) > len(rows) / 4
    betas = [stats.beta(a, CONCENTRATIONS.sum() - a) for a in CONCENTRATIONS]
    laws = [*betas, *[stats.norm()] * 9, stats.uniform()]
    tests = zip(np.transpose(rows), laws, strict=True)
    return len(laws) * min(stats.kstest(x, law.cdf).pvalue for x, law in tests)


def test_exchanges_with_parameters_keep_the_law():
    assert p_value_with_parameters() > ALPHA


@pytest.mark.slow
def test_a_test_that_accepts_too_much_is_noticed(monkeypatch):
    bench_of(named_mixture, collapse=False).start()  # the compiled exchange keeps the true test
    accepts = label_exchange._accepts
    monkeypatch.setattr(label_exchange, "_accepts", lambda x, y, rng: accepts(x, y / 10, rng))
    assert p_value_with_parameters() < ALPHA


def test_a_map_that_is_not_its_own_inverse_is_noticed():
    class Forgetful:
        """It hands a parameter over, and forgets to take the other back."""

        def __init__(self, variable):
            self.variables = (variable,)

        def reorder(self, values, sources):
            x = values[self.variables[0]]
            x[:] = x[np.minimum(sources, np.arange(sources.size))]

    bench = bench_of(named_mixture, collapse=False)
    weights, means = bench.components.holders
    broken = dataclasses.replace(bench.components, holders=(weights, Forgetful(means.variable)))
    assert p_value_with_parameters(LabelExchange(broken, bench.density, bench.movable)) < ALPHA


def test_parameters_that_are_not_movable_stay():
    bench = bench_of(named_mixture, collapse=False)
    update = LabelExchange(bench.components, bench.density, frozenset())
    assert update.moves == bench.components.labels
    context, run = bench.start(update)
    context.state.load(bench.prepared.point)
    for _ in range(50):
        run()
    assert accepted(context)
    assert all(np.all(context.state.values[v] == x) for v, x in bench.prepared.others.items())


def test_a_tie_is_refused_and_a_symmetric_group_gets_no_update():
    bench = bench_of(binary_centres)
    symmetric = dataclasses.replace(bench.components, classes=np.zeros(3, np.int64))
    assert label_exchanges([symmetric], bench.density, frozenset()) == []
    rng = np.random.default_rng(0)
    assert not any(label_exchange._accepts(-1e4, x, rng) for x in (0.0, 1e-9, np.nan, np.inf))


def test_a_swapped_labelling_is_left_with_the_means_integrated_out():
    truth = np.repeat([0, 1], 100)

    def build():
        z = pm.Categorical("z", [0.5, 0.5], shape=200)
        y = np.random.default_rng(0).normal(2 * truth - 1)
        pm.Normal("y", pm.Normal("mu", pt.as_tensor([-1.0, 1.0]), 0.3)[z], observed=y)

    bench = Bench(build)
    (update,) = label_exchanges([bench.components], bench.density, frozenset())
    assert update.integrates == bench.movable
    context, run = bench.start(update)
    context.state.sites[:] = 1 - truth
    for _ in range(10):
        run()
    assert np.all(context.state.sites == truth)
    assert accepted(context) == 1
