"""The NUTS kernel keeps known laws. A correct one fails a comparison with probability `ALPHA`."""

import math
import signal

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_discrete_hmc.dynamics import nuts
from pymc_discrete_hmc.native.calls import Call
from tests.exactness import ALPHA, normal_p_value
from tests.surfaces import HALF_NORMAL, LOG_EXPONENTIAL, NORMAL, Lone, Mixed, correlated

LAWS = {NORMAL: stats.norm, LOG_EXPONENTIAL: stats.gumbel_l, HALF_NORMAL: stats.halfnorm}


def untuned(density, step_size, is_dense=False, **options):
    chain = Lone(density, density.mixer.sum(axis=1), **options).tune(0)
    integrator = chain.adaptation.integrator
    integrator.step_size[0], integrator.is_dense[0] = step_size, is_dense
    integrator.scale[:] = np.linspace(0.5, 0.8, chain.x.size)
    integrator.factor[:] = correlated(chain.x.size, 0.5)
    return chain


def p_value(kind, is_dense=False, **options):
    """After four transitions from exact starts, with steps that are long enough to err."""
    density, law = Mixed(kind, correlated(3, 0.7)), LAWS[kind]
    chain = untuned(density, 0.9, is_dense, repeats=4, **options)
    starts = law.rvs(size=(8000, 3), random_state=0) @ density.mixer.T
    ends = starts.copy()
    for x in ends:
        chain.x[:] = x
        chain.move()
        x[:] = chain.x
    assert np.mean(ends != starts) > 0.5
    u = stats.norm.ppf(law.cdf(ends @ density.whitener.T))
    radii = stats.norm.ppf(stats.chi2(3).cdf((u**2).sum(axis=1)))
    return normal_p_value(np.column_stack([u, u.sum(axis=1) / math.sqrt(3), radii]))


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("kind", LAWS)
def test_the_law_is_kept(kind, is_dense):
    assert p_value(kind, is_dense) > ALPHA


def test_the_law_is_kept_where_the_depth_ends_the_trajectory():
    assert p_value(LOG_EXPONENTIAL, max_treedepth=2) > ALPHA


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "broken"),
    [("_prefers", lambda new, old, rng: True), ("_log_sum", lambda a, b: max(a, b) + 3.0)],
)
def test_wrong_weights_are_noticed(monkeypatch, name, broken):
    monkeypatch.setattr(nuts, name, numba.njit(broken))
    for caller in ("_grow", "transition"):  # afresh, and not from the cache
        function = getattr(nuts, caller).py_func
        monkeypatch.setattr(nuts, caller, numba.njit(error_model="numpy", _nrt=False)(function))
    assert p_value(LOG_EXPONENTIAL) < ALPHA


def test_a_trajectory_ends_after_about_half_a_turn():
    """At a step that nearly divides the period, only the checks across subtrees see the turn."""
    chain = untuned(Mixed(NORMAL, np.eye(100)), 0.1)
    chain.adaptation.integrator.scale[:] = 1.0
    _, found = chain.run(100)
    assert set(found["dhmc_n_steps"]) <= {31, 63}
    assert np.all(found["dhmc_n_steps"] == 2 ** found["dhmc_tree_depth"] - 1)
    assert not found["dhmc_reached_max_treedepth"].any()


def test_the_statistics_of_several_transitions():
    chain = untuned(Mixed(NORMAL, np.eye(4)), 1e-4, repeats=3, max_treedepth=2)
    _, found = chain.run(1)
    assert (found["dhmc_n_steps"], found["dhmc_tree_depth"]) == (9, 2)
    assert found["dhmc_reached_max_treedepth"] and found["dhmc_acceptance_rate"] > 0.999
    assert chain.context.cost == 100 * (9 + 3)


@pytest.mark.parametrize("kind", [NORMAL, LOG_EXPONENTIAL, HALF_NORMAL])
def test_a_wild_step_diverges_and_stays(kind):
    chain = untuned(Mixed(kind, np.eye(4)), 1e6, repeats=2)
    draws, found = chain.run(3)
    assert np.all(draws == 1)
    assert found["dhmc_diverging"].all() and list(found["dhmc_divergences"]) == [1, 2, 3]


def test_an_impossible_start_stays_and_diverges():
    draws, found = Lone(Mixed(HALF_NORMAL, np.eye(1)), [-1.0]).run(2)
    assert np.all(draws == -1) and np.all(found["dhmc_diverging"])


def test_an_error_of_the_density_passes_through():
    class Failing(Mixed):
        def link(self, context):
            return super().link(context)._replace(evaluate=Call(lambda: 1 / 0))

    with pytest.raises(ZeroDivisionError):
        Lone(Failing(NORMAL, np.eye(1)), [0.0]).move()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal")
def test_ctrl_c_ends_a_long_trajectory():
    chain = untuned(Mixed(NORMAL, np.eye(2)), 1e-12, max_treedepth=26)
    handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            chain.move()
    finally:
        signal.signal(signal.SIGVTALRM, handler)
    assert chain.context.statistic("dhmc_n_steps") == 0  # it was not heard only at the end
