"""The step with conjugate parents integrated out."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import find_rng_nodes
from pymc.step_methods.compound import CompoundStep
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC, Permutation
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from tests.collapse.models import FAMILIES
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    Law,
    batch_p_value,
    enumerate_law,
    logp_function,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    in_rounds,
    scheduled,
)
from tests.sampling import sample

Y = np.array([-1.0, 0.2, 1.7, 2.2])


def mixture(y=Y):
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.array([2.0, 1.0])), shape=len(y))
        pm.Normal("y", pm.Normal("mu", [0.0, 1.0], 1.5)[z], 1.0, observed=y)
    return model


def mixture_closed_form():
    """The labels' law, and for each state the means of the first weight and the first centre."""
    states, logps, means = np.array(list(itertools.product(range(2), repeat=4))), [], []
    for z in states:
        evidence = stats.multivariate_normal(z, np.eye(4) + 1.5**2 * (z[:, None] == z)).logpdf(Y)
        logps.append(special.betaln(6 - z.sum(), 1 + z.sum()) + evidence)
        means.append([(6 - z.sum()) / 7, Y[z == 0].sum() / (4 - z.sum() + 1.5**-2)])
    return Law(states, special.softmax(logps)), np.array(means)


def assert_mixture_is_exact(step, model, draws, ours):
    point, rows, logp = perturbed_point(model), [], logp_function(model)
    for draw in range(200 + draws):
        if draw == 200:
            step.stop_tuning()
        point, found = step.step(point)
        rows.append([*point["z"], special.expit(2 * point["w_simplex__"][0]), point["mu"][0]])
    if step is ours:
        np.testing.assert_allclose(found[0]["dhmc_logp"], logp(point), rtol=1e-6)
    (law, means), (z, parents) = mixture_closed_form(), np.split(np.array(rows[200:]), [4], axis=1)
    assert long_run_p_value(law, z, least=1 / 20) > ALPHA
    # What the labels leave unexplained has mean zero, also when they are held fixed.
    residuals = parents - means[law.numbers_of(z)]
    assert batch_p_value(np.hstack([residuals, residuals * z[:, [2]]]), 0.0) > ALPHA
    return found[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_conditional", "has_second_step"),
    [(False, False), (True, False), (False, True), (True, True)],
)
def test_labels_and_parents_match_the_closed_form(is_conditional, has_second_step):
    with mixture() as model:
        ours = scheduled(in_rounds, rng=1) if is_conditional else DiscreteHMC(rng=1)
        assert set(ours.vars) == set(model.value_vars)
        step = (
            CompoundStep([ours, pm.NUTS([model["w"], model["mu"]], rng=2)])
            if has_second_step
            else ours
        )
    found = assert_mixture_is_exact(step, model, 4000, ours)
    assert found["dhmc_collapsed"] != is_conditional
    assert found["dhmc_rounds"] > 1 or not is_conditional


@pytest.mark.slow
def test_automatic_assignment_adds_nuts_and_stays_exact():
    y = np.array([0.0, 2.0])
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", [0.0, 1.0], 1.0)[Permutation("x", 2)], 1.0, observed=y)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        trace = pm.sample(800, tune=30, chains=1, compile_kwargs=INTERPRETED, **options)
    assert trace.sample_stats["dhmc_collapsed"].all() and "energy" in trace.sample_stats
    swapped = special.expit(-1.0)
    series = np.column_stack([trace.posterior["x"][0, :, 0], trace.posterior["mu"][0, :, 0]])
    assert batch_p_value(series, [swapped, swapped], batches=80) > ALPHA


def test_the_trace_has_every_variable_and_nuts_has_nothing_to_tune():
    with mixture():
        step = DiscreteHMC()
        trace = sample(step)
        with pytest.raises(ValueError, match=r"target_accept|nuts"):
            sample(step, target_accept=0.9)
    assert "Collapsed, and drawn exactly: 'mu'" in step.explain()
    assert "energy" not in trace.sample_stats
    np.testing.assert_allclose(trace.posterior["w"].sum("w_dim_0"), 1)
    assert trace.posterior["mu"].std("draw").min() > 0


def test_collapsing_can_be_declined():
    with mixture() as model:
        assert len(DiscreteHMC(collapse=False).vars) == 1
        step = DiscreteHMC(directions=model["mu"][model["z"]].sum())
    assert len(step.vars) == 1 and "because the directions use 'mu'" in step.explain()


def test_near_misses_are_left_to_nuts_and_sampled_exactly():
    with pm.Model() as model:
        z, ordered = pm.Bernoulli("z", 0.4, shape=4), pm.distributions.transforms.ordered
        parents = [
            pm.Normal("ordered", [0.0, 1.0], transform=ordered),
            pm.TruncatedNormal("truncated", [0.0, 1.0], lower=-0.5),
            pm.Normal("penalised", [0.0, 1.0]),
            pm.Normal("reused", [0.0, 1.0]),
            pt.tanh(pm.Normal("linked", [0.0, 1.0])),
        ]
        pm.Potential("penalty", -(model["penalised"] ** 4))
        pm.StudentT("other", 3, mu=model["reused"], observed=[0.0, 0.0])
        for k, parent in enumerate(parents):
            pm.Normal(f"y{k}", parent[z], 3.0, observed=Y)
        step = DiscreteHMC(rng=1)
    assert [v.name for v in step.vars] == ["z"]
    assert step.explain().count("is not collapsed") == 5
    point = perturbed_point(model)
    law = enumerate_law(model, point, {"z": range(2)})
    assert long_run_p_value(law, run_chain(step, model, point, draws=8000)) > ALPHA


def simulator(outputs, given):
    """Draws of `outputs` by NumPy, given the values of some random variables."""
    seeds, rng = find_rng_nodes(outputs), np.random.default_rng(3)
    program = Program([*given, *seeds], outputs, Facts({}))
    return lambda *values: program(*values, *rng.spawn(len(seeds)))


def features(values):
    """Bounded functions of each variable, and of its tie with the next."""
    flat = [np.tanh(np.ravel(x)[:3]) for x in values]
    ties = [a[0] * b[0] for a, b in itertools.pairwise(flat)]
    return np.concatenate([*flat, *map(np.square, flat), ties])


@pytest.mark.slow
@pytest.mark.parametrize("build", FAMILIES)
def test_geweke_with_a_hyperparameter_under_nuts(build):
    with build() as model:
        ours = DiscreteHMC(rng=1)
        depths = {"max_treedepth": 2, "early_max_treedepth": 2}
        nuts = pm.NUTS([model["hyper"]], rng=2, compile_kwargs=dict(INTERPRETED), **depths)
        step = CompoundStep([ours, nuts])
    assert set(step.vars) == set(model.value_vars)
    natural = Program(model.value_vars, model.replace_rvs_by_values(model.free_RVs), Facts({}))
    draw_data = simulator(model.observed_RVs, model.free_RVs)
    draw_all = simulator([*model.free_RVs, *model.observed_RVs], [])
    point, chain = perturbed_point(model), []
    values = natural(*(point[v.name] for v in model.value_vars))
    count = 45 if build.__name__ == "spike_and_slab" else 20  # its data hold the chain back most
    for draw in range(50 * (count + 1)):
        if draw == 50:
            step.stop_tuning()
        (observed,) = draw_data(*values)
        pm.set_data({"data": observed}, model)
        point, _ = step.step(point)
        values = natural(*(point[v.name] for v in model.value_vars))
        chain.append(features([*values, observed]))
    batches = np.reshape(chain[50:], (count, 50, -1)).mean(axis=1)
    prior = np.array([features(draw_all()) for _ in range(1000)])

    def p_value(shift):
        found = stats.ttest_ind(batches + shift * prior.std(axis=0), prior, equal_var=False).pvalue
        return found.min() * found.size

    assert p_value(0.0) > ALPHA
    assert p_value(0.3) < ALPHA, "the test must have the power to see a bias"
