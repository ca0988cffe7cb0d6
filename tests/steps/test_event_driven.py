"""The event-driven step as a user meets it. `tests/dynamics/process` covers all its options."""

import functools
import math
import signal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import special, stats

from pymc_discrete_hmc import EventDrivenDiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from tests.exactness import (
    ALPHA,
    batch_p_value,
    long_run_p_value,
    normal_p_value,
    run_chain,
)
from tests.process_cases import EDGE_NUMBERS, EDGES, arguments, small

pytestmark = pytest.mark.slow

UNCOMPILED = {"mode": "FAST_COMPILE"}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "compile_kwargs": UNCOMPILED}


def step_on(space, directions="site", **options):
    options = {"duration": 8, "refresh_rate": 0.4, "rng": 0, **options}
    return EventDrivenDiscreteHMC(**{**arguments(space, directions), **options})


def statistics_of(step, model, draws, point=None):
    point, rows = point or default_start(model), []
    for _ in range(draws):
        point, (row,) = step.step(point)
        rows.append({**row, **point})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


@pytest.mark.parametrize(
    ("space", "directions", "options"),
    [
        ("hypercube", "count", {"stratified": True, "momentum": "laplace", "persistence": 0.5}),
        ("labels", "label_pairs", {"balance": lambda t: math.sqrt(t), "refresh": "exponential"}),
        ("lattice", "label_pairs", {"balance": "min"}),
        ("graph", "numbers", {"stratified": True}),
        ("graph", "site", {}),
        ("graph", (1, 0, 1, 0, 0, 0, 0, 0), {"extra_rate": 0.5, "stratified": True}),
        ("mixed", "site", {"duration": 20}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_draws_have_the_targets_law(space, directions, options):
    model, law, _ = small(space)
    step = step_on(space, directions, **options)
    states = run_chain(step, model, default_start(model), draws=6000)
    assert long_run_p_value(law, states, least=1 / 16) > ALPHA


@functools.cache
def hierarchy():
    with pm.Model() as model:
        level = pm.Normal("level", 0.5, 0.5)
        pm.Poisson("n", pt.exp(level), shape=2)
        pm.Bernoulli("z", logit_p=pm.Data("tilt", 1.0) * level)
    return model


def test_rates_follow_the_variables_of_other_steps():
    """Given the others, a fresh exact draw of the state must stay exact."""
    rng, model = np.random.default_rng(0), hierarchy()
    step = EventDrivenDiscreteHMC(directions="site", duration=5, refresh_rate=5, model=model, rng=1)
    scores = []
    for level in rng.normal(0, 1.5, 4000):
        mean, chance = np.exp(level), special.expit(level)
        point = {
            "level": np.array(level),
            "n": rng.poisson(mean, 2),
            "z": rng.binomial(1, [chance])[0],
        }
        point, _ = step.step(point)
        gaps = np.append((point["n"] - mean) / np.sqrt(mean), point["z"] - chance)
        scores.append([*gaps, *(gaps * level)])
    assert batch_p_value(scores, 0) > ALPHA


def test_an_unmoved_state_is_surveyed_again_when_other_variables_change():
    model = hierarchy()
    step = EventDrivenDiscreteHMC(directions="site", duration=1e-9, refresh_rate=0, model=model)
    point = default_start(model)
    ratios = [step.step({**point, "level": np.array(x)})[1][0]["dhmc_ratios"] for x in (0.0, 0, 1)]
    assert ratios == [5, 0, 5]


def test_same_seed_gives_same_draws_beside_another_step(caplog):
    with hierarchy():
        ours = EventDrivenDiscreteHMC(
            directions="site",
            duration=3,
            refresh_rate=0.2,
            balance=lambda t: min(1, t),
            record_momentum=True,
        )
        slices = pm.Slice([hierarchy()["level"]], tune=False, compile_kwargs=UNCOMPILED)
        runs = [
            pm.sample(20, tune=0, chains=2, step=[ours, slices], random_seed=1, **options, **QUIET)
            for options in (
                {"cores": 1},
                {"cores": 2, "mp_ctx": "fork"},
                {"cores": 2, "mp_ctx": "spawn"},
            )
        ]
    assert "Could not pickle" not in caplog.text
    momentum = runs[0].sample_stats["dhmc_momentum"].values
    assert momentum.shape == (2, 20, 3) and momentum.dtype == float
    assert not np.array_equal(momentum[0], momentum[1])
    np.testing.assert_allclose(
        runs[0].sample_stats["dhmc_kinetic_energy"], (momentum**2).sum(2) / 2
    )
    for run in runs[1:]:
        np.testing.assert_array_equal(run.posterior["n"], runs[0].posterior["n"])
        np.testing.assert_array_equal(run.sample_stats["dhmc_momentum"], momentum)


def test_a_jump_costs_one_pass_and_the_statistics_are_true():
    model, law, _ = small("hypercube")
    rows = statistics_of(step_on("hypercube", duration=2), model, 200)
    assert rows["dhmc_jumps"].sum() > 50 and "dhmc_momentum" not in rows
    np.testing.assert_array_equal(rows["dhmc_ratios"][1:], 4 * rows["dhmc_jumps"][1:])
    constant = rows["dhmc_logp"] - np.log(law.probabilities[law.numbers_of(rows["x"])])
    assert np.ptp(constant) < 1e-6


@functools.cache
def flat():
    """Far from its ends the drift is 0, so only a refresh changes the momentum."""
    with pm.Model() as model:
        pm.DiscreteUniform("x", -(10**6), 10**6)
    return model


def momenta_on_flat(draws, **options):
    options = {"directions": "site", "duration": 1, "record_momentum": True, "rng": 0, **options}
    step = EventDrivenDiscreteHMC(model=flat(), **options)
    return statistics_of(step, flat(), draws)["dhmc_momentum"][:, 0]


def test_momentum_and_refresh_clock_carry_across_draws_and_jumps():
    changes = np.flatnonzero(np.diff(momenta_on_flat(40, duration=4, refresh_rate=1 / 16)))
    np.testing.assert_array_equal(changes, np.arange(3, 39, 4))
    assert np.ptp(momenta_on_flat(40, refresh_rate=0)) == 0


def test_exponential_refresh_has_its_rate():
    changed = np.diff(momenta_on_flat(2001, refresh_rate=0.5, refresh="exponential")) != 0
    assert stats.binomtest(changed.sum(), 2000, 1 - math.exp(-0.5)).pvalue > ALPHA


def test_persistence_is_the_share_that_is_kept():
    p = momenta_on_flat(2001, refresh_rate=1, persistence=0.8)
    assert normal_p_value((p[1:] - 0.8 * p[:-1]) / 0.6) > ALPHA
    p = momenta_on_flat(2001, refresh_rate=1, persistence=0.8, momentum="laplace")
    assert stats.binomtest(np.sum(np.diff(p) == 0), 2000, 0.8).pvalue > ALPHA


@pytest.mark.parametrize(("momentum", "speed"), [("gaussian", abs), ("laplace", lambda p: 1)])
def test_jumps_come_on_the_papers_clock(momentum, speed):
    options = {"duration": 20_000, "refresh_rate": 0, "extra_rate": 0.25, "momentum": momentum}
    step = EventDrivenDiscreteHMC(
        directions="site", record_momentum=True, model=flat(), rng=0, **options
    )
    (row,) = step.step(default_start(flat()))[1]
    law = stats.poisson(20_000 * (speed(row["dhmc_momentum"][0]) / 2 + 0.25))
    assert ALPHA / 2 < law.cdf(row["dhmc_jumps"]) < 1 - ALPHA / 2


def test_runaway_jumps_are_an_error():
    step = step_on("hypercube", duration=1e12, refresh_rate=0, extra_rate=1)
    with pytest.raises(SamplingError, match=r"'x' jumps so often.*`duration`"):
        step.step(default_start(small("hypercube").model))


def test_overflowing_rates_are_an_error_and_barker_is_the_cure():
    model = hierarchy()
    point = {"level": np.array(-3000.0), "n": np.zeros(2, int), "z": np.array(1)}
    options = {"directions": "site", "duration": 200, "refresh_rate": 1, "model": model, "rng": 0}
    with pytest.raises(SamplingError, match=r"rate of 'z' overflowed.*barker"):
        EventDrivenDiscreteHMC(balance="sqrt", **options).step(point)
    for balance in ("barker", lambda t: 2 * t / (1 + t)):
        assert EventDrivenDiscreteHMC(balance=balance, **options).step(point)[0]["z"] == 0


def test_an_interrupt_stops_a_draw_and_the_step_can_go_on():
    calls = []

    def interrupting(t):
        calls.append(t)
        if len(calls) == 150:  # the checks of the function take fewer
            signal.raise_signal(signal.SIGINT)
        return np.sqrt(t)

    step = step_on("hypercube", duration=1000, balance=interrupting)
    point = default_start(small("hypercube").model)
    # A background job starts with SIGINT ignored, and then Python installs no handler.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            step.step(point)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == 150
    assert step.step(point)[1][0]["dhmc_jumps"] > 0


def test_new_data_are_used():
    model = hierarchy()
    step = EventDrivenDiscreteHMC(
        directions="site", duration=50, refresh_rate=1, model=model, rng=0
    )
    try:
        for tilt in (-100.0, 100.0, -100.0):  # before the chain starts, and then within it
            pm.set_data({"tilt": tilt}, model=model)
            assert np.all(statistics_of(step, model, 30)["z"][10:] == (tilt > 0))
    finally:
        pm.set_data({"tilt": 1.0}, model=model)


@pytest.mark.parametrize(
    ("space", "expression", "message"),
    [
        ("hypercube", lambda x: x[:3].sum(), r"'x'\[3\] changes"),
        ("lattice", lambda x: x[1] + pt.maximum(x[0], -1), r"'x'\[0\] goes from -[12] to -[12]"),
        ("permutation", lambda x: pt.argsort(x)[0], r"items [123] and [123] of 'x' swap"),
    ],
)
def test_directions_that_leave_states_unreachable_are_refused(space, expression, message):
    model, law, _ = small(space)
    options = {"directions": expression(model["x"]), "model": model, "rng": 0}
    with pytest.raises(ValueError, match=f"unreachable.*{message}.*extra_rate"):
        EventDrivenDiscreteHMC(duration=8, refresh_rate=0.4, **options)
    step = EventDrivenDiscreteHMC(duration=8, refresh_rate=0.4, extra_rate=0.5, **options)
    states = run_chain(step, model, default_start(model), draws=4000)
    assert long_run_p_value(law, states, least=1 / 16) > ALPHA


def test_directions_may_skip_pinned_sites_and_be_zero_at_some_states():
    with pm.Model() as model:
        x = pm.Bernoulli("x", [0.5, 0.5, 0.5, 1.0])
        step = EventDrivenDiscreteHMC(
            directions=x[0] + x[0] * x[1] + x[1] * x[2], duration=8, refresh_rate=0.4, rng=0
        )
    assert len(np.unique(run_chain(step, model, default_start(model), 500), axis=0)) == 8


def test_directions_that_are_not_finite_are_an_error():
    model = small("lattice").model
    with pytest.raises(SamplingError, match="'x' changed the directions by NaN or infinity"):
        EventDrivenDiscreteHMC(
            directions=pt.log(model["x"] + 2), duration=1, refresh_rate=1, model=model
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "`duration` must be"),
        ({"duration": np.inf}, "`duration` must be"),
        ({"refresh_rate": -1}, "`refresh_rate` must be"),
        ({"refresh_rate": 1e9}, "would refresh the momentum more than"),
        ({"refresh": "often"}, "`refresh` must be 'periodic' or 'exponential'"),
        ({"persistence": 1}, "`persistence` must be"),
        ({"momentum": "normal"}, "`momentum` must be"),
        ({"extra_rate": np.nan}, "`extra_rate` must be"),
        ({"record_momentum": "yes"}, "`record_momentum` must be"),
        ({"directions": "auto"}, "`directions` must be"),
        ({"stratified": True}, "one-dimensional direction.*'x' have dimension 4"),
        ({"balance": "max"}, "`balance` must be"),
        ({"balance": lambda t: t}, r"G\(t\) = t G\(1/t\)"),
        ({"balance": lambda t: -math.sqrt(t)}, "must be positive"),
        ({"balance": lambda: 1}, "must take a positive number"),
        ({"edges": [(0, 1)]}, "one scalar Categorical"),
    ],
)
def test_bad_options_are_refused(options, message):
    given = {**arguments("hypercube", "site"), "duration": 1, "refresh_rate": 1, **options}
    with pytest.raises(ValueError, match=message):
        EventDrivenDiscreteHMC(**given)


@pytest.mark.parametrize(
    ("edges", "directions", "message"),
    [
        ([0, 1], "site", "must list pairs"),
        ([(0, 1), (1, 0)], "site", "more than once"),
        ([(2, 2)], "site", "to itself"),
        ([(0, 6)], "site", "node 6, but 'x' has the values 0 to 5"),
        (EDGES, [1, 2], "for each of the 8 edges"),
        (EDGES, EDGE_NUMBERS * np.inf, "must be finite"),
        ([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], "site", "joins the values 0 and 4 of 'x'"),
        (EDGES, [1, 1, 1, 1, 1, 1, 0, 1], "value 5 of 'x' is unreachable.*extra_rate"),
    ],
)
def test_bad_graphs_are_refused(edges, directions, message):
    with pytest.raises(ValueError, match=message), small("graph").model:
        EventDrivenDiscreteHMC(edges=edges, directions=directions, duration=1, refresh_rate=1)


def test_explain_names_the_moves():
    text = step_on("mixed").explain()
    assert "order: 3 sites, moved by swaps" in text and "Neighbours: up to 9," in text
