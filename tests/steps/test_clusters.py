"""Mixtures with an unknown number of clusters, against enumeration and quadrature.

A correct sampler fails each comparison with probability `ALPHA`.
"""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import ChineseRestaurant, DiscreteHMC
from pymc_discrete_hmc.dynamics import companions, seating, vacancies
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.updates import proposed_parents
from pymc_discrete_hmc.updates import seating as seating_update
from pymc_discrete_hmc.updates.schedule import Schedule
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    batch_p_value,
    enumerate_law,
    logp_function,
    long_run_p_value,
    run_chain,
)
from tests.insides import chain_of, sampler_of, scheduled
from tests.kernels import recompiled
from tests.sampling import sample

Y = np.array([-1.1, -0.6, 0.9, 2.4])
STATES = np.array(list(itertools.product(range(4), repeat=4)))
SIZES = (STATES[..., None] == np.arange(4)).sum(axis=1)
CLUSTERS = np.count_nonzero(SIZES, axis=1)
GRID = np.linspace(-9, 4, 200)  # of the log of a hyperparameter


def p_value_of_labels():
    """The labels are not alike here, so it matters which empty one is offered."""
    with pm.Model() as model:
        z = ChineseRestaurant("z", 0.5 * pm.DiscreteUniform("k", 1, 5), 3, 4, discount=-0.5)
        pm.Normal("y", 0.7 * z, 1.0, observed=Y[1:])
        step = DiscreteHMC(rng=1)
    point = default_start(model)
    law = enumerate_law(model, point, {"k": range(1, 6), "z": range(4)})
    return long_run_p_value(law, run_chain(step, model, point, draws=8000), least=1 / 40)


def test_labels_and_the_number_of_components():
    assert p_value_of_labels() > ALPHA


@inlined
def always_the_first(count, rng):
    return 0


@pytest.mark.slow
def test_offering_always_the_same_empty_label_is_noticed(monkeypatch):
    monkeypatch.setattr(seating_update, "seat", recompiled(seating, below=always_the_first).seat)
    assert p_value_of_labels() < ALPHA


def p_value_of_following(tune):
    """Alone, so that no Gibbs sweep can mend its errors. The labels are not alike."""
    with pm.Model() as model:
        pm.Normal("y", 0.7 * ChineseRestaurant("z", 1.5, 4, 3), 1.0, observed=Y)

        def schedule(parts):
            members = parts.prepared.space.members
            return Schedule(seating_update.Following(parts.density, members, 6))

        step = scheduled(schedule, rng=1)
    point = default_start(model)
    states = run_chain(step, model, point, draws=12_000, tune=tune)
    return long_run_p_value(enumerate_law(model, point, {"z": range(3)}), states, least=1 / 40)


@pytest.mark.parametrize("tune", [0, 200])
def test_following_companions(tune):
    assert p_value_of_following(tune) > ALPHA


@inlined
def always_alike(x, old, item, label, own):
    return 1.0


@pytest.mark.slow
def test_taking_the_offers_for_symmetric_is_noticed(monkeypatch):
    broken = recompiled(companions, _chance_of=always_alike)
    monkeypatch.setattr(seating_update, "follow", broken.follow)
    assert p_value_of_following(200) < ALPHA


@pytest.mark.slow
def test_each_row_is_a_clustering_of_its_own():
    with pm.Model() as model:
        z = ChineseRestaurant("z", [0.5, 2.0], 2, 3, discount=0.3)
        pm.Normal("y", z.sum(axis=0), 1.5, observed=Y[2:])
        step = DiscreteHMC(rng=1)
    point = default_start(model)
    law = enumerate_law(model, point, {"z": range(3)})
    assert "No operation is recomputed" in step.explain()
    assert long_run_p_value(law, run_chain(step, model, point, draws=8000), least=1 / 40) > ALPHA


def restaurant_prior(alpha):
    """For each concentration and state."""
    weights = special.gamma(np.maximum(SIZES, 1)).prod(axis=1) / special.perm(4, CLUSTERS)
    return weights * alpha[:, None] ** CLUSTERS / special.poch(alpha[:, None], 4)


def stick_prior(alpha):
    later, alpha = 4 - SIZES.cumsum(axis=1), alpha[:, None, None]
    return (alpha * special.beta(1 + SIZES, alpha + later))[..., :-1].prod(axis=-1)


def likelihood(spread):
    """For each spread of the means and each state, with the means integrated out."""
    sums, variance = Y @ (STATES[..., None] == np.arange(4)), spread[:, None, None] ** 2
    shrunk = 1 + SIZES * variance
    return (np.exp(sums**2 * variance / shrunk / 2) / np.sqrt(shrunk)).prod(axis=-1)


def p_value_of_chain(step, model, name, table):
    """`table` has the weights of the states at `GRID`, but for their Gamma(2, 2) hyperprior."""
    table = table * stats.loggamma.pdf(GRID + np.log(2), 2)[:, None]
    by_grid, by_state = (table.sum(axis=k) / table.sum() for k in (1, 0))

    def of_labels(z):
        clusters = 1 + np.count_nonzero(np.diff(np.sort(z)), axis=1)
        return np.c_[clusters, z[:, 0] == z[:, 1], z[:, 2] == z[:, 3]]

    point, points = default_start(model), []
    for draw in range(3200):
        step.tune = draw < 200
        points.append(point := step.step(point)[0])
    logs, labels = (np.array([x[key] for x in points[200:]]) for key in (f"{name}_log__", "z"))
    expected = np.r_[by_grid @ GRID, by_grid @ GRID**2, by_state @ of_labels(STATES)]
    return batch_p_value(np.c_[logs, logs**2, of_labels(labels)], expected, batches=100)


def restaurant(alpha):
    return ChineseRestaurant("z", alpha, 4, 4)


def sticks(alpha):
    return pm.Categorical("z", pm.StickBreakingWeights("w", alpha, 3), shape=4)


@pytest.mark.parametrize(
    ("labels", "prior"),
    [(restaurant, restaurant_prior), pytest.param(sticks, stick_prior, marks=pytest.mark.slow)],
)
def test_a_random_concentration(labels, prior):
    with pm.Model() as model:
        z = labels(pm.Gamma("alpha", 2, 2))
        pm.Normal("y", pm.Normal("mu", 0, 2, shape=4)[z], 1, observed=Y)
        step = DiscreteHMC(continuous=True, rng=1)
    assert "NUTS" not in step.explain()
    table = prior(np.exp(GRID)) * likelihood(np.array([2.0]))
    assert p_value_of_chain(step, model, "alpha", table) > ALPHA


def p_value_of_scaled_sticks():
    """The prior of each state is an average over many sticks, whose own error is negligible."""
    with pm.Model() as model:
        v = pm.Beta("v", 1, pm.Gamma("alpha", 2, 2), shape=4)
        w = v * pt.concatenate([[1], pt.cumprod(1 - v)[:-1]])
        z = pm.Categorical("z", w / w.sum(), shape=4)
        pm.Normal("y", pm.Normal("mu", 0, 2, shape=4)[z], 1, observed=Y)
        step = DiscreteHMC(continuous=True, rng=1)
    assert "nearly conjugate" in step.explain() and "NUTS" not in step.explain()
    uniforms, prior = stats.qmc.Sobol(4, seed=0).random(2**12), []
    sizes, kinds = np.unique(SIZES, axis=0, return_inverse=True)
    for alpha in np.exp(GRID):
        rests = uniforms ** (1 / alpha)
        w = (1 - rests) * np.c_[np.ones(len(rests)), rests.cumprod(axis=1)[:, :-1]]
        w = w / w.sum(axis=1, keepdims=True)
        prior.append(np.exp(np.log(w + 1e-300) @ sizes.T).mean(axis=0)[kinds.ravel()])
    return p_value_of_chain(step, model, "alpha", np.array(prior) * likelihood(np.array([2.0])))


@pytest.mark.slow
def test_sticks_that_are_scaled_to_a_sum_of_one():
    assert p_value_of_scaled_sticks() > ALPHA


@routine
def never_refusing(logp, log_proposal, level, is_refused):
    is_refused[0] = not abs(logp[0]) < np.inf


@pytest.mark.slow
def test_taking_the_nearly_conjugate_law_for_the_true_one_is_noticed(monkeypatch):
    monkeypatch.setattr(proposed_parents, "judge", never_refusing)
    assert p_value_of_scaled_sticks() < ALPHA


def p_value_of_a_shared_spread():
    with pm.Model() as model:
        mu = pm.LogNormal("mu", 0, pm.Gamma("spread", 2, 2), shape=4)  # so that it is not collapsed
        pm.Normal("y", pt.log(mu)[restaurant(1.0)], 1, observed=Y)
        step = DiscreteHMC(continuous=True, rng=1)
    assert "'mu' of empty components can then follow it" in step.explain()
    table = restaurant_prior(np.ones(1)) * likelihood(np.exp(GRID))
    return p_value_of_chain(step, model, "spread", table)


def test_empty_components_follow_their_hyperparameter():
    assert p_value_of_a_shared_spread() > ALPHA


@routine
def scaling_every_element(x, log_jacobian):
    for k in range(x.values.size):
        log_jacobian[0] += np.log(x.scale[k])
        if x.sizes[x.labels[k]] == 0:
            x.values[k] = x.location[k] + x.scale[k] * x.noise[k]


@pytest.mark.slow
def test_a_wrong_jacobian_is_noticed(monkeypatch):
    monkeypatch.setattr(vacancies, "write_values", scaling_every_element)
    assert p_value_of_a_shared_spread() < ALPHA


def test_a_sweep_does_not_try_every_empty_label():
    with pm.Model() as model:
        ChineseRestaurant("z", 1.0, 4, 100)
        step = DiscreteHMC(rng=1)
    step.step(default_start(model))
    context = chain_of(step).context
    sweep = next(
        x for x in sampler_of(step).schedule.walk() if isinstance(x, seating_update.Seating)
    )
    context.tally[:] = 0
    context.parts[sweep].run()
    assert 4 <= context.tally[..., seating.RATIOS].sum() <= 4 * 3


def test_items_are_seldom_offered_a_cluster_that_is_far_away():
    """Only the turns of the openings and of the group of all items cost a ratio: 2 in 9."""
    with pm.Model() as model:
        z, y = ChineseRestaurant("z", 0.01, 60, 10), np.repeat(20.0 * np.arange(6), 10)
        pm.Normal("y", pm.Normal("mu", 50, 50, shape=10)[z], observed=y)
        step = DiscreteHMC(continuous=True, rng=1)
    run_chain(step, model, default_start(model), draws=1, tune=100)
    context, updates = chain_of(step).context, sampler_of(step).schedule.walk()
    sweeps = next(x for x in updates if isinstance(x, seating_update.Following))
    context.tally[:] = 0
    context.parts[sweeps].run()
    assert 0 < context.tally[..., seating.RATIOS].sum() < 60 * sweeps.sweeps / 3


@pytest.mark.parametrize(
    ("arguments", "count"), [((3.0, 4, 2), 1), ((3.0, 4, 4), 0), ((2, 4, 2, -1), 0)]
)
def test_a_chain_warns_once_of_a_cap_that_binds(arguments, count, chain_warnings):
    with pm.Model():
        ChineseRestaurant("z", *arguments)
        sample()
    assert len(chain_warnings()) == count
    assert all("'z' has reached its `max_clusters` of 2" in x for x in chain_warnings())


@pytest.mark.slow
def test_plain_sampling_picks_the_step():
    with pm.Model():
        z = restaurant(pm.Gamma("alpha", 2, 2))
        pm.Normal("y", pt.arange(4)[z], 1, observed=Y)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        idata = pm.sample(10, tune=50, chains=1, compile_kwargs=INTERPRETED, **options)
    assert idata.sample_stats["dhmc_ratios"].min() > 0


def test_a_concentration_that_no_other_step_moves_stays_fixed():
    with pm.Model() as model:
        restaurant(pm.Gamma("alpha", 2, 2))
        step = DiscreteHMC(rng=1)
    point = default_start(model)
    for start, is_moved in [(point["alpha_log__"], False), (np.array(0.5), True)]:
        point = {**point, "alpha_log__": start}
        for _ in range(50):
            point, _ = step.step(point)
        assert (point["alpha_log__"] != start) == is_moved


def test_a_slice_does_not_leap_to_where_the_density_is_rounding_error():
    """That is from `log(nu) = 35` on. The prior puts 1e-8 beyond 20, and 4 items say little."""
    with pm.Model() as model:
        mu = pm.StudentT("mu", pm.HalfCauchy("nu", 5), shape=30)
        pm.Normal("y", mu[ChineseRestaurant("z", 1.0, 4, 30)], observed=Y)
        step = DiscreteHMC(continuous=True, rng=1)
    assert "'nu_log__' by slice sampling" in step.explain()
    point = default_start(model)
    for _ in range(300):
        point, _ = step.step(point)
        assert point["nu_log__"] < 20


@pytest.mark.slow
def test_empty_components_that_have_items_of_known_label_keep_moving():
    with pm.Model() as model:
        labels = pt.concatenate([restaurant(1.0), np.full(20, 3)])
        mu = pm.Normal("mu", 0, 100, shape=4)
        pm.Logistic("y", mu[labels], 0.5, observed=np.r_[Y, 30 + np.linspace(-1, 1, 20)])
        step = DiscreteHMC(continuous=True, rng=1)
    point, means = default_start(model), []
    for _ in range(200):
        point, _ = step.step(point)
        means.append(point["mu"])
    assert np.all(np.mean(abs(np.diff(means[100:], axis=0)) > 1e-9, axis=0) > 0.5)


def logp_of_sticks(point, alpha):
    """In logs throughout. PyMC's own is off by up to 0.7 where a weight is subnormal."""
    logs = special.log_softmax(np.append(point["w_simplex__"], -point["w_simplex__"].sum()))
    remainders = np.logaddexp.accumulate(logs[::-1])[1:]
    prior = (logs.size - 1) * np.log(alpha) + (alpha - 1) * logs[-1] - remainders.sum()
    return prior + np.log(logs.size) + logs.sum() + logs[point["z"]].sum()


def test_other_steps_are_not_handed_weights_that_have_underflowed():
    with pm.Model() as model:
        pm.Categorical("z", pm.StickBreakingWeights("w", 0.01, 7), shape=4)
        step = DiscreteHMC(rng=1, compile_kwargs=INTERPRETED)
    logp, messages = logp_function(model), {}
    point = default_start(model) | {"w_simplex__": np.zeros(7)}
    for draw in range(80):
        step.tune = draw < 40
        point, (found,) = step.step(point | {"w_simplex__": point["w_simplex__"] + 1e-9})
        assert np.isfinite(logp(point))
        assert found["dhmc_logp"] == pytest.approx(logp_of_sticks(point, 0.01), abs=1e-6)
        messages |= {draw: found["warning"].message} if found["warning"] else {}
    (draw,) = (k for k, message in messages.items() if "A draw of 'w' underflowed" in message)
    assert draw >= 40


@pytest.mark.parametrize(("median", "count"), [(0.03, 1), (3.0, 0)])
def test_a_chain_warns_once_of_empty_components_that_overflow(median, count, chain_warnings):
    """At a `nu` of 0.01, one draw in 35 has a square beyond the largest double."""
    with pm.Model():
        m = pm.HalfStudentT("m", pm.LogNormal("nu", np.log(median)), sigma=1, shape=30)
        pm.Normal("y", pt.arctan(m)[ChineseRestaurant("z", 1.0, 4, 30)], 100, observed=Y)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        pm.sample(500, tune=100, chains=1, step=DiscreteHMC(continuous=True), **options)
    assert sum("overflows" in x and "'nu'" in x for x in chain_warnings()) == count


def test_the_probability_of_a_switch_in_the_prior_is_recorded_in_every_draw():
    with pm.Model() as model:
        restaurant(pt.switch(pm.Bernoulli("g", 0.4), 4.0, 0.3))
        step = DiscreteHMC(record_probabilities=True, rng=1)
    point, recorded = default_start(model), []
    for _ in range(200):
        point, (statistics,) = step.step(point)
        recorded.append(statistics["dhmc_probability_g"])
    assert np.mean(abs(np.diff(recorded)) > 1e-9) > 0.25  # at most 1 in 8, if the scan is rare
