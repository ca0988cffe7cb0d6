"""Splits and merges keep the law, and are accepted where they are needed.

Each comparison makes a few attempts from independent exact starts, so a correct kernel fails it
with probability `ALPHA` at most.
"""

import functools
import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc.dynamics import split_merge as kernels
from pymc_discrete_hmc.dynamics.component_fit import propose
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.grouping import find_components
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.calls import Call, repeated
from pymc_discrete_hmc.sampler.parts import Options, Parts
from pymc_discrete_hmc.updates import split_merge
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.split_merge import split_merges
from pymc_discrete_hmc.updates.tracker import Tracker
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    Law,
    enumerate_law,
    independent_p_value,
    normal_p_value,
)


class Case:
    """A model whose one discrete variable has `count` labels. `names` have a row for each."""

    def __init__(self, model, count, names=(), collapse=True):
        self.prepared = PreparedModel(model, model.discrete_value_vars, None, INTERPRETED)
        self.density = Parts(self.prepared, Options(collapse=collapse)).density
        self.variables = [model.rvs_to_values[model[name]] for name in names]
        elements = {
            v: np.arange(self.prepared.others[v].size).reshape(count, -1) for v in self.variables
        }
        lower = self.prepared.space.sites.lower
        self.group = Components(
            sites=np.arange(lower.size),
            lower=lower[0],
            count=count,
            parameters=[[(v, rows[k]) for v, rows in elements.items()] for k in range(count)],
            classes=np.arange(count),
            labels=frozenset(model.discrete_value_vars),
            holders=(),
        )


class Runner:
    """A chain that only splits and merges."""

    def __init__(self, case, attempts=1):
        self.variables = case.variables
        self.state = State(case.prepared.space, case.prepared.others)
        statistics = {"dhmc_cluster_moves": np.int64, "dhmc_collapsed": np.bool_}
        self.context = Context(self.state, np.random.default_rng(1), statistics, False, None)
        (update,) = split_merges([case.group], case.density, frozenset(case.variables))
        self.run = repeated(np.array([attempts]), update.start(self.context).run)

    @property
    def moves(self):
        return self.context.statistic("dhmc_cluster_moves").item()

    def go_to(self, labels, *values):
        self.state.sites[:] = labels
        for variable, value in zip(self.variables, values, strict=True):
            self.state.values[variable][...] = value
        self.state.touch()

    def ends(self, *starts):
        """The labels and each variable, after a run from each start."""
        held = [self.state.sites, *(self.state.values[v] for v in self.variables)]
        found = [np.empty_like(x) for x in starts]
        for k, start in enumerate(zip(*starts, strict=True)):
            self.go_to(*start)
            self.run()
            for array, value in zip(found, held, strict=True):
                array[k] = value
        assert (found[0] != starts[0]).any(axis=1).mean() > 0.2, "too few moves to test"
        return found


@functools.cache
def tied_labels(count):
    """An asymmetric chain of labels from 3 up, with states that are impossible and faulty."""
    size, rng = 8 - count, np.random.default_rng(count)
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 3, 2 + count, shape=size, initval=np.full(size, 3)) - 3
        fields = pt.constant(0.5 * rng.standard_normal((size, count)))
        links = pt.constant(0.5 * rng.standard_normal((count, count)) + 0.5 * np.eye(count))
        pm.Potential("ties", fields[np.arange(size), z].sum() + links[z[:-1], z[1:]].sum())
        pm.Potential("rule", pt.switch(pt.eq(z[0], 1) & pt.eq(z[2], 0), -np.inf, 0.0))
        pm.Potential("fault", pt.switch(pt.eq(z[1], 1) & pt.eq(z[3], count - 1), np.nan, 0.0))
    case = Case(model, count)
    return case, enumerate_law(model, case.prepared.point, {"z": range(3, 3 + count)})


def labels_p_value(count, starts=10_000):
    case, law = tied_labels(count)
    (ends,) = Runner(case, attempts=8).ends(law.draw(starts, np.random.default_rng(0)))
    assert law.numbers_of(ends).max() < len(law.states)
    return independent_p_value(law, ends)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_labels_keep_their_law(count):
    assert labels_p_value(count) > ALPHA


@pytest.mark.parametrize("stage", ["weigh_choice", "weigh_split"])
def test_a_missing_term_is_noticed(stage, monkeypatch):
    monkeypatch.setattr(kernels, stage, lambda clustering: None)
    assert labels_p_value(3, starts=3000) < ALPHA


WEIGHTS, CENTRES = np.array([0.5, 0.3, 0.2]), np.array([-0.5, 0.0, 1.0])
ROWS = np.array([[-1.0, 0.3], [-0.6, -0.4], [0.9, 0.5], [1.4, -0.2]])
STATES = np.array(list(itertools.product(range(3), repeat=len(ROWS))))


def log_evidence(y, centre, scale):
    """Of normal rows of one mean, whose prior is normal with deviation 1."""
    gaps, variance = y - centre, scale**2
    squares = (gaps @ gaps - gaps.sum() ** 2 / (variance + y.size)) / variance
    return -(squares + y.size * np.log(2 * np.pi * variance) + np.log1p(y.size / variance)) / 2


@functools.cache
def free_means():
    with pm.Model() as model:
        z = pm.Categorical("z", WEIGHTS, shape=len(ROWS))
        pm.Normal("y", pm.Normal("mu", CENTRES[:, None], shape=(3, 2))[z], 1.0, observed=ROWS)
    return Case(model, 3, ["mu"], collapse=False)


def means_p_value(starts=2500):
    """Against the closed form, by Bonferroni's bound."""
    logps = [
        sum(log_evidence(y[z == k], CENTRES[k], 1.0) for k in range(3) for y in ROWS.T)
        for z in STATES
    ]
    law = Law(STATES, special.softmax(logps + np.log(WEIGHTS)[STATES].sum(axis=1)))

    def conditional(labels):
        belongs = labels[:, None, :] == np.arange(3)[:, None]
        precision = 1 + belongs.sum(axis=2, keepdims=True)
        return (CENTRES[:, None] + belongs @ ROWS) / precision, precision**-0.5

    rng = np.random.default_rng(0)
    labels = law.draw(starts, rng)
    labels, means = Runner(free_means(), attempts=6).ends(labels, rng.normal(*conditional(labels)))
    centre, deviation = conditional(labels)
    residuals = ((means - centre) / deviation).reshape(starts, -1)
    return 2 * min(independent_p_value(law, labels), normal_p_value(residuals))


@pytest.mark.slow
def test_labels_and_parameters_keep_their_law():
    assert means_p_value() > ALPHA


@pytest.mark.slow
def test_a_missing_density_of_the_parameters_is_noticed(monkeypatch):
    def unweighed(fit, is_drawn):
        if is_drawn not in calls:
            calls[is_drawn] = Call(propose, fit._replace(log_proposal=np.zeros(1)), is_drawn)
        calls[is_drawn]()

    calls = {}
    monkeypatch.setattr(split_merge, "propose", unweighed)
    assert means_p_value() < ALPHA


@pytest.mark.slow
def test_scales_keep_their_law_beside_collapsed_means():
    """Against quadrature over each log scale, whose prior is cut off."""
    y, starts, rng = ROWS[:, 0], 2000, np.random.default_rng(0)
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", 5 * WEIGHTS), shape=y.size)
        log_scale = pm.Normal("log_scale", -0.5, 0.7, shape=3)
        pm.Potential("cut", pt.switch(log_scale < 0.5, 0.0, -np.inf))
        pm.Normal("y", pm.Normal("mu", CENTRES)[z], pt.exp(log_scale)[z], observed=y)
    case = Case(model, 3, ["log_scale"])
    assert len(case.density.integrates) == 2

    edges = np.linspace(-5.0, 0.5, 2001)
    grid = (edges[1:] + edges[:-1]) / 2
    logps = [[log_evidence(y[z == k], CENTRES[k], np.exp(grid)) for k in range(3)] for z in STATES]
    masses = np.cumsum(np.exp(logps) * stats.norm.pdf(grid, -0.5, 0.7), axis=2)
    sizes = (STATES[:, :, None] == np.arange(3)).sum(axis=1)
    totals = np.log(masses[..., -1]) + special.gammaln(5 * WEIGHTS + sizes)
    law = Law(STATES, special.softmax(totals.sum(axis=1)))
    shares = np.pad(masses / masses[..., -1:], [(0, 0), (0, 0), (1, 0)])

    labels = law.draw(starts, rng)
    values = [
        [np.interp(rng.random(), x, edges) for x in shares[k]] for k in law.numbers_of(labels)
    ]
    labels, values = Runner(case, attempts=6).ends(labels, np.array(values))
    pairs = zip(law.numbers_of(labels), values, strict=True)
    ranks = [[np.interp(row[k], edges, shares[state, k]) for k in range(3)] for state, row in pairs]
    assert 2 * min(independent_p_value(law, labels), normal_p_value(special.ndtri(ranks))) > ALPHA


def attempts_to_reach(runner, truth, *start, most=500):
    """Until the clusters are the true ones, but for a few items."""
    runner.go_to(*start)
    for attempts in range(1, most + 1):
        runner.run()
        table = stats.contingency.crosstab(truth, runner.state.sites).count
        if min(table.max(axis=0).sum(), table.max(axis=1).sum()) > 0.95 * truth.size:
            return attempts
    return most


BLOCKS = np.repeat(np.arange(6), [30, 24, 18, 18, 12, 10])


@pytest.fixture(scope="module")
def block_model():
    i, j = np.triu_indices(BLOCKS.size, 1)
    edges = np.random.default_rng(0).random(i.size) < np.where(BLOCKS[i] == BLOCKS[j], 0.8, 0.05)
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(6)), shape=BLOCKS.size)
        rates = pm.Beta("rates", 1, 1, shape=(6, 6))
        pm.Bernoulli("y", rates[pt.minimum(z[i], z[j]), pt.maximum(z[i], z[j])], observed=edges)
    return Case(model, 6)


@pytest.mark.parametrize("strays", [0, 1, 14], ids=["empty", "one stray", "another split"])
def test_merged_blocks_are_parted(block_model, strays):
    start = np.where(BLOCKS == 3, 2, BLOCKS)
    start[:strays] = 3
    runner = Runner(block_model)
    assert np.median([attempts_to_reach(runner, BLOCKS, start) for _ in range(5)]) < 60
    assert runner.moves >= 5 and runner.context.cost[0] > 0


def test_clusters_that_are_apart_keep_their_names(block_model):
    """Two of them are of one size, and so could swap. The target follows the state throughout."""
    runner = Runner(block_model, attempts=400)
    runner.go_to(BLOCKS)
    runner.run()
    assert (runner.state.sites == BLOCKS).all() and runner.moves == 0
    tracker = Tracker.of(block_model.density, runner.context)
    assert (tracker.target.state == BLOCKS).all()
    assert tracker.logp[0] == pytest.approx(block_model.density.reference(BLOCKS, []).logp)


GROUPS = np.repeat(np.arange(3), [60, 40, 25])


@pytest.fixture(scope="module")
def student_mixture():
    """Far from the scale on which the fit starts."""
    y = 100 * (10.0 * GROUPS + np.random.default_rng(0).standard_t(5, GROUPS.size))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=y.size)
        mu, scale = pm.Normal("mu", 0, 2000, shape=3), pm.HalfNormal("scale", 500, shape=3)
        pm.StudentT("y", nu=5, mu=mu[z], sigma=scale[z], observed=y)
    return Case(model, 3, ["mu", "scale"])


def test_a_split_finds_parameters_for_an_empty_component(student_mixture):
    start = np.minimum(GROUPS, 1), [0.0, 1350.0, -3000.0], np.log([100.0, 480.0, 300.0])
    runner = Runner(student_mixture)
    assert np.median([attempts_to_reach(runner, GROUPS, *start) for _ in range(9)]) < 30


def test_only_movable_parameters_are_moved(student_mixture):
    case = student_mixture
    groups, (mu, scale) = find_components(case.prepared, case.density), case.variables
    (both,) = split_merges(groups, case.density, frozenset([mu, scale]))
    (neither,) = split_merges(groups, case.density, frozenset([mu]))
    assert both.moves - neither.moves == {mu, scale}
    assert neither.moves == set(case.prepared.sampled)
    assert both.integrates == neither.integrates == case.density.integrates
    assert split_merges([free_means().group], free_means().density, frozenset()) == []
