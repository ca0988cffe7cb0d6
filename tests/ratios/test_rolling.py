"""Models with a variable for each time or node: short code, and the model's own log density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from benchmarks import many_variables
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.terms import model_density, terms_of
from pymc_discrete_hmc.model.trials import proposals
from pymc_discrete_hmc.model.variables import choose_variables, default_start
from pymc_discrete_hmc.ratios.check import Reference, find_mismatch
from pymc_discrete_hmc.ratios.compiler import compile_ratios, compile_violations
from pymc_discrete_hmc.ratios.graph import evaluate
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import model_terms
from pymc_discrete_hmc.ratios.rolling.roller import rolled
from pymc_discrete_hmc.spaces.space import Space
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    enumerate_law,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import sampler_of, target_of

MOVES = many_variables.MOVES


def network(count):
    """Nodes of two kinds in turn, each with a table of its own and up to three parents."""
    rng, nodes, sizes = np.random.default_rng(count), [], []
    for k in range(count):
        parents = rng.choice(k, min(k, rng.integers(4)), replace=False)
        sizes.append(2 + k % 2)
        table = rng.dirichlet(np.ones(sizes[-1]), [sizes[j] for j in parents])
        row = pt.as_tensor(table)[tuple(nodes[j] for j in parents)]
        nodes.append(pm.Categorical(f"z{k}", row) if k % 2 else pm.Bernoulli(f"z{k}", row[1]))


def mixture(count):
    """Independent sites of two kinds in turn."""
    w, means = pm.Dirichlet("w", np.ones(3)), pm.Normal("means", shape=3)
    for k in range(count):
        pm.Normal(f"y{k}", means[pm.Categorical(f"z{k}", w)], observed=np.sin(k))
        pm.Poisson(f"n{k}", 1 + pm.Bernoulli(f"u{k}", 0.3, shape=2), observed=[k % 3, 1])


def counts(count):
    """Limits that differ, states that are impossible, and an index behind a switch."""
    rate, table = pm.Gamma("rate", 3, 1), pt.as_tensor([0.1, -0.4, 0.8])
    for k in range(count):
        total = pm.Poisson(f"total{k}", rate, initval=3)
        seen = pm.Binomial(f"seen{k}", total, 0.4, initval=1)
        capped = pm.DiscreteUniform(f"capped{k}", 0, 32 + k % 5, initval=1)
        mean = pt.switch(seen < 3, table[seen], 0.0) + 0.1 * capped
        pm.StudentT(f"y{k}", nu=4, mu=mean, observed=pm.Data(f"data{k}", np.cos(k)))


def sums(count):
    """Python's sum, a product, and a stack in which variables repeat among other things."""
    weights = pm.Normal("weights", shape=count)
    z = [pm.Bernoulli(f"z{k}", 0.4) for k in range(count)]
    pm.Normal("sum", sum(weights[k] * x for k, x in enumerate(z)), observed=1.0)
    pm.Normal("product", pt.mul(*(1 - 0.1 * x for x in z)), observed=0.5)
    mixed = pt.stack([x for k in range(count) for x in (z[k], 0.5, z[k // 2] * z[k])])
    pm.Normal("stack", mixed, observed=np.sin(np.arange(3 * count)))


def panels(count):
    """A short vector for each time, read and written in several ways."""
    rng, before = np.random.default_rng(0), pt.as_tensor([0, 1, 2, 0])
    cube, level = pt.as_tensor(rng.normal(size=(3, 2, 3))), pm.Normal("level")
    for t in range(count):
        z = pm.Categorical(f"z{t}", pt.as_tensor(MOVES)[before])
        level = 0.5 * level + 0.1 * t
        tally = pt.zeros(3)[z].inc(1.0)
        pm.Normal(f"a{t}", cube[z, :, before], observed=rng.normal(size=(4, 2)))
        pm.Normal(f"b{t}", cube[:, 1, z[::-2]] + level, observed=rng.normal(size=(3, 2)))
        pm.Normal(f"c{t}", rng.normal(size=(2, 3)) @ tally, observed=rng.normal(size=2))
        pm.Potential(f"d{t}", -0.1 * pt.concatenate([z[1:], before[t % 4].set(2)]).cumsum().max())
        pm.Categorical(f"e{t}", logit_p=tally, observed=t % 3)
        before = z


def one_vector(count):
    """The loop is only over the terms. The check is not at the top of its term."""
    z = pm.Poisson("z", 2, shape=count, initval=np.ones(count, int))
    for t in range(1, count):
        either = pm.logp(pm.Normal.dist(z[t - 1], z[t] - 0.5), 0.3)
        pm.Potential(f"link{t}", pt.maximum(either, -3.0))


def weighted(count):
    """The idiom `a * z + b * (1 - z)`, whose range alone does not show it to be at most 1."""
    z = pm.Bernoulli("z0", 0.5)
    for t in range(1, count):
        z = pm.Bernoulli(f"z{t}", 0.9 * z + 0.3 * (1 - z))
        pm.Bernoulli(f"y{t}", logit_p=2 * z - 1, observed=t % 2)


def removals(count):
    """Running totals, of a scalar and of a vector."""
    left, heights = 40, np.zeros(2)
    for t in range(count):
        caught = pm.Binomial(f"caught{t}", left, 0.05, initval=0)
        left = left - caught
        heights = pm.Bernoulli(f"rise{t}", 0.3, shape=2) + heights + np.array([0.1, -0.2])
        pm.Normal(f"y{t}", heights + 0.1 * left, observed=[t, 4.0])


def feedback(count):
    """A total whose steps read it is no cumulative sum."""
    level = 1.0
    for t in range(count):
        level = level + 0.1 * level * pm.Bernoulli(f"z{t}", 0.3)
        pm.Normal(f"y{t}", level, observed=1.5)


def as_scalars(form):
    return lambda count: form(count, as_vector=False)


IRREGULAR = (network, mixture, counts, sums, panels, one_vector, weighted, removals, feedback)
MODELS = {build.__name__: build for build in IRREGULAR}
MODELS |= {name: as_scalars(form) for name, form in many_variables.FORMS.items()}


def model_of(build, count):
    with pm.Model() as model:
        build(count)
    return model


def prepared(model):
    """The density at a point away from the start, its space, and the state."""
    point = perturbed_point(model)
    space = Space(model, {v: point[v.name].shape for v in choose_variables(model, None)})
    density = model_density(model, terms_of(model), space, point, (), INTERPRETED, ())
    return density, space, space.state_of(point)


def assert_follows_the_model(target, model, density, space, state):
    """Along moves of up to three sites in any variables, against PyMC's graph in one piece."""
    rng, others = np.random.default_rng(1), list(density.others.values())
    program = Program(density.inputs, [model.logp()], density.facts())
    reference = Reference(density)

    def logp(x):
        try:
            return float(program(*density.split(x), *others)[0])
        except IndexError:  # behind a switch, where only the density knows that it is harmless
            return reference(x, others).logp

    target.condition_on(others)
    current = logp(state)
    assert target.restart(state) == pytest.approx(current, rel=1e-6)
    for _ in range(50):
        sites, moved = rng.choice(state.size, rng.integers(1, 4), replace=False), state.copy()
        moved[sites] = rng.integers(0, np.minimum(space.sites.upper[sites], 4) + 1)
        ratio, new = target.move(sites, moved[sites]), logp(moved)
        assert ratio == pytest.approx(new - current, abs=1e-5)
        if np.isfinite(new) and rng.random() < 0.7:
            state, current = moved, new
        else:
            target.discard()
        np.testing.assert_array_equal(target.state, state)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "panels")) for x in MODELS]
)
def test_rolled_ratios_are_the_models_own(name):
    model = model_of(MODELS[name], 30 if name == "network" else 10)
    density, space, state = prepared(model)
    assert rolled(density) is not None
    target = compile_ratios(density)
    assert not target.blueprint.fallbacks
    assert_follows_the_model(target, model, density, space, state)


@pytest.mark.parametrize("name", ["summed", "chain", "labels", "sums", "removals"])
def test_code_does_not_grow_with_the_variables(name):
    densities = [prepared(model_of(MODELS[name], count))[0] for count in (18, 27)]
    few, many = (compile_ratios(density).blueprint for density in densities)
    assert many.source.count("\n") <= 1.1 * few.source.count("\n")


def test_each_variable_keeps_its_own_table_of_weights():
    model = model_of(mixture, 9)
    density, space, state = prepared(model)
    density.wants_label_table = True
    target = compile_ratios(density)
    assert_follows_the_model(target, model, density, space, state)
    target.restart(state)
    for member, view in zip(space.members, target.blueprint.weights, strict=True):
        weights, site = view.array(target.buffer), member.span.stop - 1
        assert weights.shape == (member.support.upper + 1, member.size)
        label = (state[site] + 1) % len(weights)
        expected = weights[label, -1] - weights[state[site], -1]
        assert target.move([site], [label]) == pytest.approx(expected)
        target.discard()


def test_violations_are_counted_for_each_variable():
    density, space, state = prepared(model_of(counts, 9))
    guide = compile_violations(density)
    guide.condition_on(list(density.others.values()))
    assert guide.restart(state) == 0
    seen = [member.first for member in space.members if member.name.startswith("seen")]
    one = guide.move(seen[:1], [9])
    assert one < 0 and guide.move(seen[1:4], [9] * 3) == 3 * one


def test_a_tie_is_broken_as_the_model_breaks_it():
    with pm.Model() as model:
        z = [pm.Bernoulli(f"z{k}", 0.5) for k in range(9)]
        pm.Potential(
            "limit", pt.switch(sum(0.1 * (k % 3 + 1) * x for k, x in enumerate(z)) <= 0.6, 0, -2)
        )
    density, space, state = prepared(model)
    target, logp = compile_ratios(density), model.compile_logp(**INTERPRETED)
    target.condition_on([])
    for number in range(512):
        state = number >> np.arange(9) & 1
        assert target.restart(state) == pytest.approx(logp(space.values_of(state)))


@pytest.mark.parametrize("name", ["continuous", "counts", "removals"])
def test_terms_in_pieces_are_pymcs_terms(name):
    model = model_of(MODELS[name], 12)
    with model:  # a transform that depends on a parent, and an observed parent
        inner = pm.Uniform("inner", 0, pm.Exponential("outer", 1))
        pm.Poisson("child", inner + pm.HalfNormal("given", observed=0.7))
    start = perturbed_point(model)
    point = {v: start[v.name] for v in model.value_vars}
    own = model.logp([*model.basic_RVs, *model.potentials], sum=False)
    found, expected = (
        Program(list(point), terms, Facts(point))(*point.values())
        for terms in (model_terms(model), own)
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_array_equal(a, b)


def test_the_check_runs_a_few_nodes_for_each_move(monkeypatch):
    density, space, state = prepared(model_of(MODELS["chain"], 40))
    target, calls, step_for = compile_ratios(density), [], evaluate.step_for

    def counted(node):
        step = step_for(node)
        return lambda *values: calls.append(node) or step(*values)

    monkeypatch.setattr(evaluate, "step_for", counted)
    moves = proposals(space.sites, np.random.default_rng(0))
    assert find_mismatch(target, Reference(density), state, [], moves) is None
    assert len(calls) < 0.1 * len(moves) * len(set(calls))


@pytest.mark.parametrize("wrong", [0, 7, 11])
def test_the_check_finds_one_wrong_term_among_many(wrong):
    def build(count, error=0.0):
        for k in range(count):
            pm.Potential(f"p{k}", (0.3 + error * (k == wrong)) * pm.Bernoulli(f"z{k}", 0.3))

    density, space, state = prepared(model_of(build, 12))
    target = compile_ratios(prepared(model_of(lambda count: build(count, 0.01), 12))[0])
    moves = proposals(space.sites, np.random.default_rng(0))
    assert "a log ratio" in find_mismatch(target, Reference(density), state, [], moves)


@pytest.mark.slow
def test_a_rolled_chain_matches_enumeration():
    model = model_of(MODELS["stacked"], 9)
    point = default_start(model)
    law = enumerate_law(model, point, {v.name: range(2) for v in model.value_vars})
    step = DiscreteHMC(model=model, rng=1, compile_kwargs=INTERPRETED)
    assert long_run_p_value(law, run_chain(step, model, point)) > ALPHA


def scaled_means(count):
    """Laws of several shapes, which read the means through factors, offsets and switches."""
    means, sigma = pm.Normal("means", shape=2), pm.HalfNormal("sigma")
    for k in range(count):
        z = pm.Bernoulli(f"z{k}", 0.4)
        mean = [means[z], 0.5 * k * means[z] + 1, pt.switch(z, means[0], 0.3)][k % 3]
        pm.Normal(f"y{k}", mean, sigma if k % 2 else 2.0, observed=np.sin(np.arange(1 + k % 2) + k))


@pytest.mark.parametrize(
    ("build", "collapsed"), [(MODELS["conjugate"], 2), (scaled_means, 1), (mixture, 0)]
)
def test_a_chain_keeps_the_models_log_density(build, collapsed):
    model = model_of(build, 10)
    step = DiscreteHMC(model=model, rng=1, collapse=collapsed > 0)
    assert step.explain().count("Collapsed, and drawn exactly") == collapsed
    point, logp = perturbed_point(model), Program(model.value_vars, [model.logp()])
    for _ in range(20):
        point, (stats,) = step.step(point)
        (expected,) = logp(*(point[v.name] for v in model.value_vars))
        assert stats["dhmc_logp"] == pytest.approx(expected) and not stats["warning"]


def factors_of_one():
    for k in range(20):
        z = pm.DiscreteUniform(f"z{k}", 0, 5, initval=1)
        p = np.array([1.0, 0.9])[k % 2] * pm.math.sigmoid(10.0 * z + 0.1)
        pm.Potential(f"y{k}", pt.log(1 - p))
    return {"z0": 5}, -50.1 + np.log1p(np.exp(10.1))


def factors_of_zero():
    for k in range(20):
        p, y = 0.5 * pm.Bernoulli(f"z{k}", 0.5, initval=1), float(k % 2)
        pm.Potential(f"y{k}", y * pt.log(p) + (1 - y) * pt.log(1 - p))
    return {"z0": 0}, np.log(2)


def capped_if(total):
    """Ten tenths, added in order, come to less than 1."""
    for k in range(10):
        pm.Normal(f"y{k}", pm.Bernoulli(f"z{k}", 0.5), observed=k / 10)
    n = pm.DiscreteUniform("zn", 0, 200, initval=40)
    pm.Potential("cap", pt.switch((n > 115) & (total >= 1.0), -50.0, 0.0))
    return {"zn": 150}, 0.0


def tied_data():
    tenths = pm.Data("tenths", np.full(10, 0.1))
    return capped_if(sum(tenths[k] for k in range(10)))


def tied_integers_of_another_step():
    counts = pm.Poisson("counts", 1, shape=10, initval=np.ones(10, int))
    tenths = np.float64(0.1) * counts
    return capped_if(sum(tenths[k] for k in range(10)))


@pytest.mark.parametrize(
    "build", [factors_of_one, factors_of_zero, tied_data, tied_integers_of_another_step]
)
def test_a_state_that_no_check_reaches_has_the_models_density(build):
    with pm.Model() as model:
        changes, log_ratio = build()
        step = DiscreteHMC(
            [v for v in model.free_RVs if v.name[0] == "z"], compile_kwargs=INTERPRETED
        )
    target, space, start = target_of(step), sampler_of(step).space, default_start(model)
    before, after = (target.restart(space.state_of(x)) for x in (start, start | changes))
    assert after - before == pytest.approx(log_ratio)
    assert sampler_of(step).density.failure is None


def test_large_matrix_products_are_not_spread_out():
    X = np.ones((250, 1000))
    with pm.Model() as model:
        B = pm.Normal("B", shape=(20, 1000))
        for k in range(20):
            pm.Normal(f"y{k}", pm.Bernoulli(f"z{k}", 0.5) * pt.dot(X, B[k]), observed=np.zeros(250))
    prepared = PreparedModel(model, model.discrete_value_vars)
    shorter = rolled(prepared.graph_of(prepared.terms))
    facts, nodes = shorter.facts(), evaluate.nodes_behind(shorter.terms, lambda v: False)
    arrays = [x for node in nodes for x in node.outputs if facts.is_fixed(x)]
    assert max(map(facts.size, arrays)) <= X.size
