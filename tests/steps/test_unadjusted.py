"""The unadjusted step: each scheme is the one described, and its error shrinks with the step."""

import functools
import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from scipy import linalg, stats

from pymc_discrete_hmc import UnadjustedDiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.process.update import ProcessChain
from tests.dynamics.process.test_rates import read_generator
from tests.exactness import ALPHA, INTERPRETED, Law, independent_p_value, run_chain
from tests.insides import (
    sampler_of,
    target_of,
)
from tests.process_cases import arguments, small

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:UnadjustedDiscreteHMC is biased"),
]


def step_on(space, directions="site", **options):
    options = {"step_size": 0.5, "n_steps": 1, "refresh_rate": 0.4, "rng": 0, **options}
    return UnadjustedDiscreteHMC(**arguments(space, directions), **options)


def single_steps(step, state, momentum, count=3000):
    """Where one step from this state and momentum leads, again and again."""
    (update,), target, ends = sampler_of(step).schedule.updates, target_of(step), []
    chain = ProcessChain(target, update.design, step.rng)
    chain.compile(update.simulation.kernel.function, update.simulation.length)
    for _ in range(count):
        target.restart(state)
        chain.process.momentum[:] = momentum
        chain.draw([])
        ends.append((target.state.copy(), chain.process.momentum.copy()))
    return map(np.array, zip(*ends, strict=True))


def assert_law(states, probabilities, ends):
    law = Law(states[probabilities > 1e-12], probabilities[probabilities > 1e-12])
    assert law.numbers_of(ends).max() < len(law.states)
    assert independent_p_value(law, ends) > ALPHA


@pytest.mark.parametrize("integrator", ["euler", "leapfrog"])
@pytest.mark.parametrize("space", ["hypercube", "lattice", "permutation"])
def test_without_leaps_a_step_is_the_exponential_of_the_frozen_generator(space, integrator):
    (_, law, _), size, x = small(space), 2.0, 5
    rates, directions, drifts = read_generator((space, "site", False))
    p = np.array([1.5, -1.0, 0.7, -2.0])[: drifts.shape[1]]
    frozen = p + size / 2 * drifts[x] if integrator == "leapfrog" else p
    jumps = rates * np.maximum(directions @ frozen, 0)
    expected = linalg.expm(size * (jumps - np.diag(jumps.sum(axis=1))))[x]
    step = step_on(space, step_size=size, refresh_rate=0, integrator=integrator, tau_leap=False)
    ends, momenta = single_steps(step, law.states[x], p)
    assert_law(law.states, expected, ends)
    last = drifts[law.numbers_of(ends) if integrator == "leapfrog" else [x] * len(ends)]
    np.testing.assert_allclose(momenta, p + size / 2 * (drifts[x] + last), atol=1e-12)


def leaps_from(space, directions, state, p, size):
    """The states, the jump rates from `state` to each, and the ends of Euler leaps from it."""
    _, law, _ = small(space)
    rates, sigma, _ = read_generator((space, directions, False))
    step = step_on(space, directions, step_size=size, refresh_rate=0, integrator="euler")
    ends, _ = single_steps(step, np.array(state), p)
    return law, rates * np.maximum(sigma @ p, 0), ends


def test_labels_leap_independently_and_a_clash_drops_one_move_at_random():
    size, start = 2.5, (1, 1)
    law, jumps, ends = leaps_from("labels", "label_pairs", start, np.array([-1.0, 0.3, 0.8]), size)
    number = lambda state: law.numbers_of([state])[0]  # noqa: E731
    by_site = []
    for neighbours in ([(0, 1), (1, 1), (2, 1)], [(1, 0), (1, 1), (1, 2)]):
        rates = jumps[number(start), law.numbers_of(neighbours)]
        stays = np.exp(-size * rates.sum())
        by_site.append((1 - stays) * rates / rates.sum() + [0, stays, 0])
    table = np.outer(*by_site)
    table[[0, 1], [1, 2]] += table[0, 2] / 2  # (0, 2) is impossible
    assert_law(law.states, table[tuple(law.states.T)], ends)


def test_integers_leap_by_poisson_counts_and_stop_at_the_edge():
    law, jumps, ends = leaps_from("lattice", "site", (-2, 2), np.array([2.0, -1.5]), 3.0)
    x, right, down = law.numbers_of([(-2, 2), (-1, 2), (-2, 1)])

    def capped(rate, most):
        return np.diff([0, *stats.poisson.cdf(np.arange(most), 3.0 * rate), 1])

    table = np.outer(capped(jumps[x, right], 3), capped(jumps[x, down], 2))
    assert_law(law.states, table[law.states[:, 0] + 2, 2 - law.states[:, 1]], ends)


def test_permutations_leap_at_even_positions_and_then_at_odd_ones():
    size, start = 1.5, np.arange(4)
    law, jumps, ends = leaps_from("permutation", "site", start, np.arange(4.0), size)

    def leap(state, positions):
        swapped = [np.r_[:i, i + 1, i, i + 2 : 4] for i in positions]
        rates = jumps[law.numbers_of([state])[0], law.numbers_of(state[swapped])]
        for made in itertools.product([False, True], repeat=len(positions)):
            after = functools.reduce(np.take, itertools.compress(swapped, made), state)
            yield after, np.prod(np.abs(np.array(made) - np.exp(-size * rates)))

    expected = np.zeros(24)
    for middle, first in leap(start, (0, 2)):
        for end, second in leap(middle, (1,)):
            expected[law.numbers_of([end])] += first * second
    assert_law(law.states, expected, ends)


@pytest.mark.parametrize(
    ("space", "directions", "options"),
    [
        ("hypercube", "count", {"stratified": True, "integrator": "euler"}),
        ("hypercube", "site", {"tau_leap": False}),
        ("labels", "label_pairs", {"balance": "sqrt"}),
        ("lattice", "site", {"integrator": "euler", "tau_leap": False}),
        ("permutation", "site", {}),
        ("mixed", "site", {}),
    ],
)
def test_error_shrinks_with_the_step_size(space, directions, options):
    model, law, _ = small(space)
    values = []
    for size in (32, 0.1):
        lengths = {"step_size": size, "n_steps": round(64 / size), "refresh_rate": 0.25}
        step = step_on(space, directions, **lengths, **options)
        states = run_chain(step, model, default_start(model), draws=1500, tune=5)
        assert law.numbers_of(states).max() < len(law.states)
        values.append(independent_p_value(law, states))  # a draw holds some 25 jumps
    assert values[0] < ALPHA / 100 and values[1] > ALPHA


@functools.cache
def linear():
    """Its log density is linear in each site, so the gradient gives the true ratios."""
    with pm.Model() as model:
        x = pm.Bernoulli("x", [0.3, 0.6, 0.5])
        pm.Potential("ties", pm.Normal("strength", 1.1) * x[0] * x[1] - 0.9 * x[1] * x[2])
    return model


@pytest.mark.parametrize("tau_leap", [True, False])
def test_an_exact_gradient_gives_the_same_draws_for_fewer_ratios(tau_leap):
    runs, ratios = [], []
    for gradient in (False, True):
        options = {"step_size": 0.5, "n_steps": 4, "refresh_rate": 0.4, "tau_leap": tau_leap}
        step = UnadjustedDiscreteHMC(
            directions="site",
            gradient=gradient,
            model=linear(),
            rng=0,
            compile_kwargs=INTERPRETED,
            **options,
        )
        point, states = default_start(linear()), []
        ratios.append(0)
        for _ in range(200):
            point, (row,) = step.step(point)
            states.append(point["x"])
            ratios[-1] += row["dhmc_ratios"]
        runs.append(states)
    np.testing.assert_array_equal(*runs)
    assert len(np.unique(runs[0], axis=0)) == 8 and 0 < ratios[1] < ratios[0] / 2


@pytest.mark.parametrize("tau_leap", [True, False])
@pytest.mark.parametrize("directions", ["site", "expression"])
def test_a_gradient_never_leads_to_an_impossible_state(directions, tau_leap):
    model, law, _ = small("hypercube")
    options = {"gradient": True, "tau_leap": tau_leap, "compile_kwargs": INTERPRETED}
    step = step_on("hypercube", directions, step_size=4, **options)
    numbers = law.numbers_of(run_chain(step, model, default_start(model), draws=300, tune=0))
    assert numbers.max() < len(law.states) and len(set(numbers)) > 10


def test_it_says_once_that_it_is_biased_and_is_reproducible():
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    with warnings.catch_warnings(record=True) as caught, small("hypercube").model:
        warnings.simplefilter("always")
        step = step_on("hypercube", gradient=True, record_momentum=True, compile_kwargs=INTERPRETED)
        runs = [
            pm.sample(30, tune=0, chains=2, cores=cores, step=step, random_seed=1, **quiet)
            for cores in (1, 2)
        ]
    assert sum("is biased" in str(warning.message) for warning in caught) == 1
    np.testing.assert_array_equal(*(run.sample_stats["dhmc_momentum"] for run in runs))
    assert "biased" in step.explain()


def test_refreshes_are_periodic_across_draws():
    with pm.Model() as model:
        pm.DiscreteUniform("x", -(10**6), 10**6)  # no drift
        step = UnadjustedDiscreteHMC(directions="site", step_size=0.1, n_steps=2, refresh_rate=1)
    point = default_start(model)
    energies = [step.step(point)[1][0]["dhmc_kinetic_energy"] for _ in range(50)]
    np.testing.assert_array_equal(np.flatnonzero(np.diff(energies)), np.arange(4, 49, 5))


@pytest.mark.parametrize(("tau_leap", "message"), [(True, "overflowed"), (False, "so often")])
def test_an_absurd_step_is_an_error(tau_leap, message):
    with pm.Model() as model:
        pm.DiscreteUniform("x", -(10**6), 10**6)
        step = UnadjustedDiscreteHMC(
            directions="site", step_size=1e30, n_steps=1, refresh_rate=0, tau_leap=tau_leap, rng=0
        )
    with pytest.raises(SamplingError, match=message):
        step.step(default_start(model))


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ("hypercube", {"step_size": -1}, "`step_size` must be"),
        ("hypercube", {"n_steps": 2.5}, "`n_steps` must be"),
        ("hypercube", {"integrator": "rk4"}, "`integrator` must be"),
        ("hypercube", {"tau_leap": None}, "`tau_leap` must be"),
        ("labels", {"gradient": True}, "no gradient with respect to 'x'.*gradient=False"),
        ("permutation", {"gradient": True}, "no gradient.*'x' is a permutation"),
    ],
)
def test_bad_options_are_refused(space, options, message):
    with pytest.raises(ValueError, match=message):
        step_on(space, **options)
