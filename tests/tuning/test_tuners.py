"""Each tuner alone, on arrays whose right answer is known."""

import numpy as np
import pytest
from scipy import signal

from pymc_discrete_hmc.dynamics.arrays import EXCHANGE_PAIRS, OCTAVES, UNCERTAIN_SITES
from pymc_discrete_hmc.dynamics.sites import INTEGERS, LABELS, PERMUTATION, Sites
from pymc_discrete_hmc.dynamics.tally import JUMPS, NEAR, PAIRED, POSSIBLE, RATIOS
from pymc_discrete_hmc.tuning.calendar import Date, Draw, Tuner, WarmUp
from pymc_discrete_hmc.tuning.choice import BASELINE, CHALLENGER, ChoiceTuner
from pymc_discrete_hmc.tuning.combinations import Combinations
from pymc_discrete_hmc.tuning.directions import DirectionTuner
from pymc_discrete_hmc.tuning.exchanges import ExchangeSearch
from pymc_discrete_hmc.tuning.moves import MoveTuner, plain_settings
from pymc_discrete_hmc.tuning.passes import PassTuner
from pymc_discrete_hmc.tuning.payoff import Payoff
from pymc_discrete_hmc.tuning.repeats import RepeatTuner
from pymc_discrete_hmc.tuning.swaps import SwapTuner

NO_SITES, NO_FEATURES = np.zeros(0, int), np.zeros(0)


def one_variable(kind, size, upper):
    return Sites(
        *np.array([[kind], [0], [size], [size]]), np.zeros(size, int), np.full(size, upper)
    )


def draw_at(number, sites=NO_SITES, events=(), cost=1.0, features=NO_FEATURES, steps=NO_FEATURES):
    tally = np.zeros((1, 4, 4), int)
    for family, event, count in events:
        tally[0, family, event] = count
    return Draw(Date(number), sites, tally, cost, features, steps)


def autoregress(x, correlation, rng):
    return correlation * x + np.sqrt(1 - correlation**2) * rng.normal(size=x.shape)


def test_the_calendar():
    dates = list(map(Date, range(1, 1001)))
    assert [x.draws for x in dates if x.ends_window] == [12, 25, 50, 100, 200, 400, 800]
    late = [*range(7, 13), *range(19, 26), *range(38, 51)]
    assert [x.draws for x in dates[:50] if x.is_late] == late


def test_a_warm_up_dates_only_the_draws_that_it_sees():
    class Diary(Tuner):
        def update(self, draw):
            seen.append(draw.date.draws)

    seen, warm_up = [], WarmUp([Diary()], np.zeros(1, int))
    for number in (5, 9):
        warm_up.update(draw_at(number))
    assert seen == [1, 2]


def chosen(correlations, costs, seed, tune=1000, margin=1.0, jumps=50):
    """And how many draws the loser got. The second feature mixes at once under both."""
    rng, x, draws = np.random.default_rng(seed), np.zeros(2), [0, 0]
    tuner = ChoiceTuner(np.zeros(2, int), margin)
    for number in range(1, tune + 1):
        way = tuner.chosen
        old, x = x, autoregress(x, np.array([correlations[way], 0.0]), rng)
        tuner.update(draw_at(number, NO_SITES, [(NEAR, JUMPS, jumps)], costs[way], x, x - old))
        draws[way] += 1
    tuner.finish()
    return tuner.chosen, draws[1 - tuner.chosen]


@pytest.mark.parametrize(
    ("correlations", "costs", "options", "winner", "most_wasted"),
    [
        ((0.2, 0.2), (10, 1), {}, CHALLENGER, 100),
        ((0.2, 0.2), (10, 1), {"tune": 160}, CHALLENGER, 100),
        ((0.2, 0.2), (10, 1), {"tune": 60}, BASELINE, 10),
        ((0.2, 0.2), (10, 1), {"jumps": 0}, BASELINE, 50),
        ((0.2, 0.2), (1.5, 1), {"margin": 3.0}, BASELINE, 400),
        ((0.2, 0.95), (10, 1), {}, BASELINE, 200),  # its 0.026 samples a unit against 0.067
        ((0.9, 0.9), (3, 1), {}, CHALLENGER, 300),
    ],
)
def test_the_choice_is_right_for_every_seed(correlations, costs, options, winner, most_wasted):
    for seed in range(12):
        way, wasted = chosen(correlations, costs, seed, **options)
        assert way == winner and wasted <= most_wasted


@pytest.mark.parametrize(
    ("correlation", "first", "least", "most"),
    [(0.0, 1, 1, 1), (0.75, 1, 4, 8), (0.0, 6, 1, 1), (0.75, 6, 4, 7), (0.99, 6, 16, 16)],
)
def test_repeats_bring_the_correlation_down(correlation, first, least, most):
    rng, x, extra = np.random.default_rng(0), np.zeros(1), np.zeros(1, int)
    tuner = RepeatTuner(extra, first, 16)
    for number in range(1, 1001):
        old, x = x, autoregress(x, correlation ** (1 + extra[0]), rng)
        tuner.update(draw_at(number, features=x, steps=x - old))
        assert first > 1 or extra[0] == 0
    tuner.finish()
    assert least <= 1 + extra[0] <= most


@pytest.mark.parametrize(("chance_to_flip", "has_passes"), [(0.05, True), (0.5, False)])
def test_passes_go_to_the_few_sites_that_change_slowly(chance_to_flip, has_passes):
    rng, sites, state = np.random.default_rng(0), one_variable(LABELS, 640, 1), np.zeros(640, int)
    settings, passes = plain_settings(sites), np.zeros(1, int)
    tuner = PassTuner(sites, state, settings, passes, has_redraws=False)
    for number in range(1, 401):
        state[[3, 70, 500]] ^= rng.random(3) < chance_to_flip
        tuner.update(draw_at(number, state))
    assert list(settings.uncertain_sites[: settings.lengths[UNCERTAIN_SITES]]) == [3, 70, 500]
    assert (passes[0] > 0) == has_passes


def test_scales_settle_where_two_visits_in_three_move():
    rng, sites, moved = np.random.default_rng(0), one_variable(INTEGERS, 2, 10**9), np.zeros(2, int)
    settings, spreads = plain_settings(sites), np.array([20.0, 1e5])
    tuner = MoveTuner(sites, np.zeros(2, int), settings, moved)
    for number in range(1, 1001):
        moved += rng.random(2) < 1 / (1 + 0.5 * (settings.scale / spreads) ** 2)
        tuner.update(draw_at(number))
    np.testing.assert_allclose(np.log(settings.scale / spreads), 0, atol=0.5)


@pytest.mark.parametrize(("single_jumps", "pairs"), [(0, 320), (100, 10)])
def test_paired_moves_take_over_where_single_ones_are_impossible(single_jumps, pairs):
    sites, zeros = one_variable(LABELS, 320, 1), np.zeros(320, int)
    tuner = MoveTuner(sites, zeros, plain_settings(sites), zeros)
    singles = [(NEAR, JUMPS, single_jumps), (NEAR, POSSIBLE, single_jumps)]
    for number in range(1, 51):
        tuner.update(draw_at(number, events=[*singles, (PAIRED, RATIOS, 80), (PAIRED, JUMPS, 20)]))
    assert tuner.settings.pairs[0] == pairs


def test_swaps_favour_the_distance_that_moves_furthest_and_keep_the_others():
    sites, swaps = one_variable(PERMUTATION, 64, 63), np.zeros((1, OCTAVES, 2))
    settings = plain_settings(sites)
    tuner = SwapTuner(sites, settings, swaps)
    for number in range(1, 20):
        swaps[0, :6] += [1, 100]
        swaps[0, 3, 0] += 1000
        tuner.update(draw_at(number))
    chances = np.diff(settings.octaves[0], prepend=0)
    assert settings.stride[0] == 8 and chances[3] > 0.6
    assert chances[:6].min() > 0.03 and not chances[6:].any()


def test_only_likely_exchanges_with_a_tie_are_kept():
    sites = one_variable(LABELS, 4, 1)
    search = ExchangeSearch(sites, settings := plain_settings(sites))
    assert search.next_search(np.array([0, 0, 1, 0]), np.random.default_rng(0)) == (2, slice(0, 4))
    for _ in range(2):
        search.add(2, 0, np.array([-1.0, -20.0, -np.inf, -1.0]), np.array([5.0, 5.0, 0.0, 0.1]))
    assert settings.exchange_pairs[: settings.lengths[EXCHANGE_PAIRS]].tolist() == [[0, 2]]


@pytest.mark.parametrize("time", [1.0, 100.0])
def test_the_slow_combination_and_its_time_are_found_from_surveys(time):
    """Both have mobility 1. Their sum relaxes in `time` sweeps, and their difference in 1."""
    rng, times = np.random.default_rng(0), np.array([time, 1.0])
    axes = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    tuner = DirectionTuner(np.ones(2, bool), np.arange(2), 0, None, False)
    for number in range(1, 801):
        if tuner.wants_survey(Date(number)):
            before = rng.normal(size=2)
            after = autoregress(before, np.exp(-1 / times), rng)
            tuner.survey.drift[:] = axes @ (-after / np.sqrt(times))
            tuner.survey.mobility[:] += 1
            tuner.survey.joint_mobility[:] += np.eye(2)
            tuner.add_survey(*(axes @ (x * np.sqrt(times)) for x in (before, after)), (100, 100))
        tuner.update(draw_at(number))
    basis = tuner.course.directions.basis
    assert basis.shape[1] == (time > 1) == (tuner.sweeps > 0)
    if time > 1:
        assert abs(basis[:, 0] @ axes[0]) > 0.99 and 0.7 * time < tuner.course.time < 1.4 * time


@pytest.mark.parametrize(("path", "pays"), [([0, 5, 10, 10.1], True), ([0, 1, 0, 5], False)])
def test_a_trajectory_pays_and_grows_if_it_keeps_going(path, pays):
    payoff = Payoff(np.array([100.0]), 1)
    payoff.add(np.array(path, float)[:, None], 4, 400, 100)
    assert (payoff.gain > 1) == (payoff.take_stretch() > 1) == pays


def test_the_combination_that_wanders_is_learnt():
    rng = np.random.default_rng(0)
    signs, learner = rng.choice([-1, 1], 200), Combinations(200, None)
    for level in signal.lfilter([0.05], [1, -0.99], rng.normal(size=512)):
        learner.add((rng.random(200) < 0.5 + 0.5 * signs * np.tanh(level)).astype(int))
    assert abs(np.corrcoef(learner.leading()[:, 0], signs)[0, 1]) > 0.9


@pytest.mark.parametrize(("period", "winner"), [(1000, CHALLENGER), (3, BASELINE)])
def test_a_challenger_with_a_head_start_wins_unless_it_diverges(period, winner):
    tuner, rng, x = ChoiceTuner(np.zeros(2, int), 1.0, head_start=20), np.random.default_rng(0), 0
    for number in range(1, 500):
        is_challenged, last = tuner.chosen == CHALLENGER, x
        x = autoregress(np.atleast_1d(x), 0.1 if is_challenged else 0.9, rng)
        draw = draw_at(number, features=x, steps=x - last)
        tuner.update(draw._replace(has_diverged=is_challenged and number % period == 0))
    tuner.finish()
    assert tuner.chosen == winner
