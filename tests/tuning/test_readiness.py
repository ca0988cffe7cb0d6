"""Tuning ends early only where the chain has shown that it needs no more."""

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.tuning.calendar import Date, Draw, WarmUp
from pymc_discrete_hmc.tuning.readiness import Readiness
from pymc_discrete_hmc.updates.scan import LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Repeat, Schedule
from tests.insides import chain_of, scheduled
from tests.modes.targets import run

RNG = np.random.default_rng(0)
NOISE, COINS = RNG.normal(size=(400, 3)), RNG.integers(2, size=(400, 20))


def dates_when_ready(features=NOISE, sites=COINS, cost=1e5, divergences=()):
    readiness, dates = Readiness(has_nuts=True), []
    for date, (x, z) in enumerate(zip(features, sites, strict=True), 1):
        readiness.update(Draw(Date(date), z, z[:0], cost, x, x, date in divergences))
        dates += [date] * readiness.is_ready
    return dates


def test_independent_draws_are_ready_after_the_first_watched_window():
    assert dates_when_ready() == [200, 400]
    assert dates_when_ready(divergences=[150]) == [400]


@pytest.mark.parametrize(
    "trouble",
    [
        {"features": np.c_[NOISE, NOISE[:, 0].cumsum()]},
        {"sites": np.c_[COINS, np.arange(400) // 30 % 2]},
        {"cost": 1e7},
    ],
    ids=["a random walk", "a sticky site", "dear draws"],
)
def test_tuning_goes_on(trouble):
    assert dates_when_ready(**trouble) == []


@pytest.mark.parametrize("is_slow", [False, True])
def test_a_slow_log_density_shows_what_the_features_miss(is_slow):
    readiness, rng = Readiness(has_nuts=False), np.random.default_rng(0)
    features, noise = rng.normal(size=(200, 2)), rng.normal(size=200)
    for k, logp in enumerate(noise.cumsum() if is_slow else noise):
        readiness.update(Draw(Date(k + 1), np.zeros(3, int), None, 0, features[k], None, logp=logp))
    assert readiness.is_ready != is_slow


def test_an_easy_chain_stops_learning_and_still_moves():
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("rate", 2, 2), shape=8)
        pm.Normal("y", z, 1, observed=np.linspace(0, 1, 8))
    points, _, _ = run(step := DiscreteHMC(model=model), model, 0, 500, 20)
    assert chain_of(step)._progress.tuned in (200, 400)
    assert np.ptp([point["z"].sum() for point in points]) > 0


def test_burn_in_after_the_tuning_has_no_repeats():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=8).sum(), 2, observed=3)
    step, point, rounds = scheduled(four_sweeps, model=model, rng=0), default_start(model), []
    for draw in range(510):
        step.tune = draw < 500
        point, (stats,) = step.step(point)
        rounds.append(stats["dhmc_rounds"])
    assert (set(rounds[:200]), set(rounds[400:500]), set(rounds[500:])) == ({4}, {1}, {4})


def four_sweeps(parts):
    def rule(context, extra):
        extra[0] = 3
        return WarmUp([], np.zeros(1, int))

    sweep = LocalSweep(Scan(parts.density, parts.landmarks))
    return Schedule(Repeat(rule, sweep), sweep)
