"""From PyMC's default start, a chain finds the dominant mode or says that there are rivals."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.starts.guide import RIVALS
from tests.insides import chain_of, scanning
from tests.modes.targets import far_shifts, magnet, rival_sets, run
from tests.sampling import sample

slow = pytest.mark.slow


def chains(model, count=4, tune=110, draws=20, make=DiscreteHMC, **options):
    step = make(model=model, **options)
    return [run(step, model, seed, tune, draws) for seed in range(count)]


def mean_of(points, name):
    return np.mean([point[name] for point in points], axis=0)


def grouped_rows():
    """The first collapsed sweep from all zeros gives the labelling that the priors rule out."""
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(-1, 1, 800), rng.normal(1, 1, 800)]
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.5], shape=1600)
        pm.Normal("y", pm.Normal("mu", [-1.0, 1.0], 0.3)[z], 1, observed=y)
    return model


def test_the_order_of_the_rows_does_not_choose_the_mode():
    for points, _, warnings in chains(grouped_rows(), tune=30):
        assert mean_of(points, "mu") == pytest.approx([-1, 1], abs=0.2)
        assert warnings == []


@slow
def test_other_steps_variables_are_taken_to_the_dominant_mode():
    """The mode at the default start has 1e-9 of the weight."""
    with far_shifts(lambda: pm.Logistic("shift", -3, 0.4)).model:
        posterior = sample(draws=20, tune=40, chains=3).posterior
    assert (posterior["z"] == 1).all()


@slow
def test_blocks_of_unequal_size_are_all_found():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.arange(6), [24, 18, 14, 11, 9, 7])
    i, j = np.triu_indices(truth.size, 1)
    edges = rng.random(i.size) < np.where(truth[i] == truth[j], 0.8, 0.04)
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(6)), shape=truth.size)
        rates = pm.Beta("rates", 1, 1, shape=(6, 6))
        pm.Bernoulli("y", rates[pt.minimum(z[i], z[j]), pt.maximum(z[i], z[j])], observed=edges)
    ends = [points[-1]["z"] for points, _, _ in chains(model, tune=10, draws=1)]
    for labels in ends:
        assert np.array_equal(labels[:, None] == labels, truth[:, None] == truth)
        assert np.array_equal(labels, ends[0])


@pytest.mark.parametrize("build", [magnet, pytest.param(rival_sets, marks=slow)])
def test_rival_modes_are_never_missed_in_silence(build):
    target = build()
    for points, _, warnings in chains(target.model, tune=150, make=scanning):
        assert np.ptp([int(target.in_mode(point)) for point in points]) == 0
        assert len(warnings) == 1 and RIVALS in warnings[0]


def test_chains_part_where_the_posterior_does():
    """Twenty chains all choose one of two equal modes with a probability of about 1e-5."""
    target = magnet(field=0.0)
    found = chains(target.model, 20, tune=1, draws=1, make=scanning)
    assert {bool(target.in_mode(points[0])) for points, _, _ in found} == {False, True}


def test_a_negligible_mode_is_dropped_and_is_no_rival():
    target = magnet(field=-0.05)
    assert target.weight < 1e-3
    for points, _, warnings in chains(target.model, make=scanning):
        assert not target.in_mode(points[-1]) and warnings == []


def test_modes_that_the_chain_crosses_are_no_rivals():
    """The slowest chains cross once in 60 draws, and so miss 500 with a probability of 2e-4."""
    found = chains(magnet(12).model, draws=900, make=scanning)
    assert all(warnings == [] for _, _, warnings in found)


def test_a_mode_s_weight_counts_its_entropy():
    target = magnet(field=0.0)
    step = scanning(model=target.model)
    run(step, target.model, 0, 1, 1)
    found = chain_of(step).new_explorer().run(default_start(target.model), 600)
    assert found.score == pytest.approx(target.log_evidence - np.log(2), abs=1.0)


def symmetric_mixture(scale):
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat([-5.0, 0.0, 5.0], 30), 1)
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=90)
        pm.Normal("y", pm.Normal("mu", 0, 1000, shape=3)[z], scale(z), observed=y)
    return model


@pytest.mark.parametrize(
    "scale", [lambda z: 1.0, pytest.param(lambda z: pm.HalfNormal("s", 2, shape=3)[z], marks=slow)]
)
def test_chains_share_one_labelling_under_a_vague_prior(scale):
    found = chains(symmetric_mixture(scale), continuous=True)
    means = np.array([mean_of(points, "mu") for points, _, _ in found])
    assert np.ptp(means, axis=0).max() < 1
    assert np.sort(means[0]) == pytest.approx([-5, 0, 5], abs=0.7)
    assert all(warnings == [] for _, _, warnings in found)


@slow
def test_a_common_labelling_keeps_to_a_bound_that_only_the_posterior_meets():
    y = np.random.default_rng(0).normal(np.repeat([1e6, 0.0], 20), 1)
    with pm.Model() as model:
        mu, z = pm.Normal("mu", 0, 1e6, shape=2), pm.Categorical("z", [0.5, 0.5], shape=40)
        pm.Potential("bound", pt.switch(mu[0] < 5e5, 0, -np.inf))
        pm.Normal("y", mu[z], observed=y)
    for points, _, _ in chains(model, 2, tune=300, continuous=True):
        assert mean_of(points, "mu") == pytest.approx([0, 1e6], abs=2)


@slow
def test_the_order_of_latent_features_makes_no_rival():
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, (30, 2)) @ rng.normal(0, 2, (2, 6)) + rng.normal(0, 0.5, (30, 6))
    with pm.Model() as model:
        features = pm.Bernoulli("z", 0.5, shape=(30, 2))
        pm.Normal("y", features @ pm.Normal("A", 0, 2, shape=(2, 6)), 0.5, observed=y)
    assert all(warnings == [] for _, _, warnings in chains(model, 2, continuous=True))


@pytest.mark.parametrize("start", [0.0, 0.001], ids=["default", "given"])
def test_a_start_where_every_site_is_in_doubt_gives_way_to_a_far_heavier_mode(start):
    """The well at 0.8 is heavier by 39 in logs. One try in about four falls into it."""
    with pm.Model() as model:
        gap = pm.Flat("gap")
        pm.Potential("wells", pt.logaddexp(-2e4 * gap**2, -2e4 * (gap - 0.8) ** 2))
        signs = 2 * pm.Bernoulli("z", 0.5, shape=30) - 1
        pm.Normal("y", 2.5 * gap * signs, observed=np.resize([2.0, -2.0], 30))
    step, point = DiscreteHMC(model=model, continuous=True), default_start(model)
    point["gap"] = np.array(start)
    ends = [run(step, model, seed, 30, 1, point)[0][-1]["gap"] for seed in range(10)]
    assert np.sum(np.array(ends) > 0.4) >= 5


def test_a_start_that_the_user_gave_is_kept():
    target = magnet(field=-0.05)
    step = scanning(model=target.model)
    start = {"z": (np.arange(100) > 0).astype(np.int64)}
    points, _, warnings = run(step, target.model, 0, 110, 5, start)
    assert target.in_mode(points[-1]) and warnings == []


def test_an_initval_is_kept_even_if_it_is_the_default():
    with pm.Model() as model:
        total = 2 * pm.Bernoulli("z", 0.5, shape=100, initval=np.ones(100, int)).sum() - 100
        pm.Potential("energy", 0.009 * total**2 - 0.05 * total)
    ((points, _, _),) = chains(model, 1, make=scanning)
    assert points[-1]["z"].mean() > 0.5


def test_tries_keep_to_the_constraints():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=30)
        pm.Potential("five", pt.switch(pt.eq(z.sum(), 5), z @ np.linspace(0, 3, 30), -np.inf))
    for points, _, warnings in chains(model, 2):
        assert all(point["z"].sum() == 5 for point in points) and warnings == []


@slow
def test_thousands_of_indicators_start_sparse():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2000))
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("rate", 1, 1), shape=2000)
        y = 2 * X[:, :3].sum(axis=1) + rng.normal(size=60)
        pm.Normal("y", X @ (z * pm.Normal("b", 0, 2, shape=2000)), 1.0, observed=y)
    for points, _, _ in chains(model, 2, tune=5, draws=5):
        assert points[-1]["z"][:3].all() and points[-1]["z"].sum() < 20


def test_a_variable_that_no_step_moves_is_left_alone():
    model = far_shifts().model
    ((points, _, _),) = chains(model, 1, tune=30)
    assert all(point["shift"] == 0 for point in points)


def test_a_chain_that_is_saved_before_its_verdict_still_gives_it():
    model = magnet().model
    step = scanning(model=model)
    step.setup_chain(np.random.default_rng(0), 110, 1)
    point, _ = step.step(default_start(model))
    other = scanning(model=model)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    messages = []
    for turn in range(110):
        other.tune = turn < 105
        point, (record,) = other.step(point)
        messages += [record["warning"].message] if record["warning"] else []
    assert len(messages) == 1 and RIVALS in messages[0]
