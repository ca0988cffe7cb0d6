import numpy as np

from pymc_discrete_hmc.limits import MAX_VALUE
from pymc_discrete_hmc.tuning.calendar import Date, Draw
from pymc_discrete_hmc.tuning.windows import WindowTuner, ever_narrower


def tuned(draws, least=0, most=MAX_VALUE):
    count = draws.shape[1]
    tuner = WindowTuner(np.arange(count), np.full(count, least), np.full(count, most))
    for k, sites in enumerate(draws, start=1):
        tuner.update(Draw(Date(k), sites, None, 0.0, None, None))
    tuner.finish()
    return tuner


def share_inside(tuner, draws):
    return np.mean((draws >= tuner.lower) & (draws < tuner.lower + tuner.width), axis=0)


def test_windows_hold_their_sites_and_seldom_change():
    draws = np.random.default_rng(0).poisson([0.5, 8, 300], (3000, 3))
    tuner = tuned(draws[:1000])
    assert np.all(share_inside(tuner, draws[1000:]) > 0.99)
    assert np.all(tuner.width < 3 * np.ptp(draws, axis=0))
    assert tuner.changes <= 4


def test_a_far_start_is_forgotten():
    draws = np.random.default_rng(0).poisson(5, (500, 2))
    draws[:60] += np.arange(120, 0, -2)[:, None]
    tuner = tuned(draws)
    assert np.all(share_inside(tuner, draws[200:]) > 0.99) and np.all(tuner.width < 30)


def test_windows_stay_within_the_support():
    tuner = tuned(np.random.default_rng(0).integers(-30, 31, (200, 2)), -30, 30)
    assert tuner.lower.tolist() == [-30, -30] and tuner.width.tolist() == [61, 61]


def test_a_site_that_ranges_too_far_has_no_window():
    draws = np.random.default_rng(0).integers(0, [10, MAX_VALUE], (400, 2))
    tuner = tuned(draws, -MAX_VALUE)
    assert share_inside(tuner, draws).tolist() == [1, 0] and tuner.width[1] == 0


def test_narrower_windows_are_the_middles_of_the_widest():
    found = [np.r_[x].tolist() for x in ever_narrower(np.array([10, 0, 7]), np.array([8, 3, 0]))]
    assert found[:2] == [[10, 0, 7, 8, 3, 0], [11, 0, 7, 6, 3, 0]]
    assert found[-1] == [13, 0, 7, 2, 2, 0]
