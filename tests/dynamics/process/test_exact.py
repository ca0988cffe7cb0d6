"""Exactness of the event-driven kernel, for every space and every combination of options.

Each test shares `ALPHA` among its comparisons, so a correct kernel fails it with that probability.
"""

import itertools

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_discrete_hmc.dynamics.process.arrays import UNTIL_REFRESH
from pymc_discrete_hmc.dynamics.process.exact import run_exact
from pymc_discrete_hmc.dynamics.process.rates import run_survey
from pymc_discrete_hmc.dynamics.tally import JUMPS
from pymc_discrete_hmc.native.buffer import STATE, run_init
from tests.exactness import ALPHA, Law, batch_p_value, independent_p_value, long_run_p_value
from tests.process_cases import BALANCES, CASES, chain_for, mean_balance, small

pytestmark = pytest.mark.slow

REFRESHES = {
    "periodic": {"refresh_rate": 0.45},
    "exponential": {"refresh_rate": 0.45, "is_exponential": True},
    "partial": {"refresh_rate": 0.9, "persistence": 0.6},
    "off": {"refresh_rate": 0.0},
}
SOUND, AT_JUMPS, NO_DRIFT, WRONG_SIGN = range(4)

# These two differ from the rest only in their rates, which `test_rates` checks exactly.
SIMULATED = [
    c for c in CASES if c[:2] not in (("hypercube", "expression"), ("mixed", "expression"))
]


@numba.njit
def simulate(process, states, momenta, clocks, restarts, duration, fault, rng):
    """Run from each of the first `restarts` rows, then on from the last. Results replace rows."""
    size = states.shape[1]
    for row in range(len(states)):
        if row < restarts:
            for i in range(size):
                process.buffer[STATE + i] = states[row, i]
            for i in range(process.momentum.size):
                process.momentum[i] = momenta[row, i]
            process.running[UNTIL_REFRESH] = clocks[row]
            run_init(process.buffer)
            run_survey(process)
        if fault in (SOUND, AT_JUMPS):
            run_exact(process, duration, rng)
            jumps = process.tally[0, JUMPS]
            while fault == AT_JUMPS and process.tally[0, JUMPS] == jumps:
                run_exact(process, 0.1, rng)
        else:
            for _ in range(20):  # the kernel repairs the drift at each jump, so keep spoiling it
                run_survey(process)
                for i in range(process.momentum.size):
                    process.exits.drift[i] *= 0.0 if fault == NO_DRIFT else -1.0
                run_exact(process, duration / 20, rng)
        for i in range(size):
            states[row, i] = process.buffer[STATE + i]
        for i in range(process.momentum.size):
            momenta[row, i] = process.momentum[i]


def run(case, options, rng, count, restarts, duration, fault):
    law = small(case[0]).law
    _, chain = chain_for(case, rng, **options)
    rho = stats.laplace if options.get("is_laplace") else stats.norm
    states = law.draw(count, rng) if restarts > 1 else np.tile(law.states[0], (count, 1))
    momenta = rho.rvs(size=(count, chain.process.momentum.size), random_state=rng)
    rate = options["refresh_rate"]
    clocks = rng.random(count) / rate if rate else np.full(count, np.inf)
    simulate(chain.process, states, momenta, clocks, restarts, duration, fault, rng)
    assert chain.process.tally[:, JUMPS].sum() > count / 4
    return law, states, rho.cdf(momenta)


def invariance_p_value(case, options, rng, count=8000, fault=SOUND):
    """Independent starts from the joint law: the ends must have it too."""
    law, states, levels = run(case, options, rng, count, count, 3.0, fault)
    # The state jointly with the sign of the momentum, which must be independent of it.
    signs = np.repeat([[0], [1]], len(law.states), axis=0)
    joint = Law(np.hstack([np.tile(law.states, (2, 1)), signs]), np.tile(law.probabilities, 2) / 2)
    values = [independent_p_value(joint, np.column_stack([states, levels[:, 0] > 0.5]))]
    bins = [np.bincount((column * 10).astype(int), minlength=10) for column in levels.T]
    values += list(stats.chisquare(np.transpose(bins)).pvalue)
    return min(values) * len(values)


def long_run_p_values(case, options, rng, count=8000, fault=SOUND):
    """One chain from a fixed start: its states, and the spread of its momentum."""
    law, states, levels = run(case, options, rng, count, 1, 10.0, fault)
    is_central = np.mean(np.abs(levels - 0.5) < 0.25, axis=1)
    return long_run_p_value(law, states, least=1 / 16), batch_p_value(is_central, 0.5)


def combinations(case, refreshes, balances):
    for is_laplace, balance, stratified, refresh in itertools.product(
        (False, True), balances, sorted({False, case[2]}), refreshes
    ):
        yield {
            "is_laplace": is_laplace,
            "balance": balance,
            "stratified": stratified,
            **REFRESHES[refresh],
        }
    for is_laplace in (False, True):
        yield {"is_laplace": is_laplace, "extra_rate": 0.5, **REFRESHES["periodic"]}


@pytest.mark.parametrize("case", SIMULATED, ids=str)
def test_joint_law_is_invariant(case):
    rng, listed = np.random.default_rng(1), list(combinations(case, REFRESHES, BALANCES))
    for options in listed:
        # A user's function runs in Python. `test_rates` shows that its rates are right.
        count = 600 if options.get("balance") is mean_balance else 8000
        assert invariance_p_value(case, options, rng, count) > ALPHA / len(listed), options


@pytest.mark.parametrize("case", SIMULATED, ids=str)
def test_one_chain_reaches_the_joint_law(case):
    rng, refreshes = np.random.default_rng(2), ("periodic", "exponential", "partial")
    listed = list(combinations(case, refreshes, ("barker", "sqrt", "min")))
    for options in listed:
        assert min(long_run_p_values(case, options, rng)) > ALPHA / (2 * len(listed)), options


@pytest.mark.parametrize("case", [CASES[0], CASES[10]], ids=str)
def test_one_chain_reaches_the_joint_law_with_a_users_balance(case):
    options = {"balance": mean_balance, **REFRESHES["periodic"]}
    assert min(long_run_p_values(case, options, np.random.default_rng(3))) > ALPHA / 2


@pytest.mark.parametrize("fault", [AT_JUMPS, NO_DRIFT, WRONG_SIGN])
@pytest.mark.parametrize("is_laplace", [False, True])
@pytest.mark.parametrize("case", [CASES[k] for k in (0, 4, 7, 8, 10)], ids=str)
def test_the_tests_fail_on_a_broken_sampler(case, is_laplace, fault):
    rng, options = np.random.default_rng(4), {"is_laplace": is_laplace, **REFRESHES["periodic"]}
    assert invariance_p_value(case, options, rng, fault=fault) < ALPHA / 100
    # These orderings are all left at much the same rate, and one chain is too short to tell.
    if (case[0], fault) != ("permutation", AT_JUMPS):
        assert min(long_run_p_values(case, options, rng, fault=fault)) < ALPHA / 100
