"""Each operation's value and slope, interpreted and in a loop, and what is folded or settled."""

import itertools

import numpy as np
import pytest
from scipy import special

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import ONE, ZERO
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.lowering.functions import FUNCTIONS
from pymc_discrete_hmc.gradients.running.plan import Plan
from tests.gradients.circuits import ALL_LOOPS, NO_LOOPS, function_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ORDINARY = np.array([1e-3, 0.3, 0.9, 1.7, 8.5, 26.2])
EXTREME = [5e-324, 1e-310, 1e-200, 1e-17, 1 - 1e-16, 1, 2, 690, 720, 1e5, 1e17, 1e200, np.inf]
NUMBERS = np.array([*ORDINARY, *-ORDINARY, *EXTREME, *np.negative(EXTREME), 0, np.nan])


def log_dot(*xs):
    sums = np.add(xs[::2], xs[1::2])
    return special.logsumexp(np.where(np.isnan(sums), -np.inf, sums), axis=0)


# By name: the number of arguments, and the function.
OPERATIONS = {
    "ADD": (2, np.add), "SUBTRACT": (2, np.subtract), "MULTIPLY": (2, np.multiply),
    "DIVIDE": (2, np.divide), "LESS": (2, np.less), "AT_MOST": (2, np.less_equal),
    "EQUAL": (2, np.equal), "POWER": (2, np.power), "SELECT": (3, np.where),
    "NEGATE": (1, np.negative), "ABSOLUTE": (1, np.abs), "ROOT": (1, np.sqrt), "EXP": (1, np.exp),
    "LOG": (1, np.log), "LOG1P": (1, np.log1p), "SOFTPLUS": (1, lambda x: np.logaddexp(0, x)),
    "SIGMOID": (1, special.expit), "EXPM1": (1, np.expm1), "ERF": (1, special.erf),
    "LOG_GAMMA": (1, lambda x: np.where(x == -np.inf, np.inf, special.gammaln(x))),
    "ERFC": (1, special.erfc), "ERFCX": (1, special.erfcx), "SIN": (1, np.sin), "COS": (1, np.cos),
    "ARCTAN": (1, np.arctan), "TANH": (1, np.tanh), "FLOOR": (1, np.floor), "I0E": (1, special.i0e),
    "SUM": (3, lambda a, b, c: a + b + c), "DOT": (4, lambda a, b, c, d: a * b + c * d),
    "LOG_DOT": (4, log_dot), "LOG_DOT 3": (6, log_dot),
    **{name: (1 + (name == "ArcTan2"), getattr(np, name.lower())) for name in FUNCTIONS},
}  # fmt: skip


def rows_of(numbers, count):
    if count > 2:
        return np.random.default_rng(0).choice(numbers, (400, count)).T
    return np.array(list(itertools.product(numbers, repeat=count))).T


def apply(circuit, name, nodes):
    if name in FUNCTIONS:
        return FUNCTIONS[name](circuit, *nodes)
    return circuit.apply(getattr(o, name.split()[0]), *nodes)


def run(name, arguments, use):
    circuit = Circuit(np.full(arguments.size, -np.inf), np.full(arguments.size, np.inf))
    results = apply(circuit, name, circuit.inputs.reshape(arguments.shape))
    plan = Plan(circuit, Terms.of(results), circuit.inputs, results, use)
    _, slopes, values = function_of(plan)(arguments.ravel())
    return values, slopes.reshape(arguments.shape)


@pytest.mark.parametrize("use", [NO_LOOPS, ALL_LOOPS])
@pytest.mark.parametrize("name", OPERATIONS)
def test_values_and_slopes(name, use):
    count, function = OPERATIONS[name]
    arguments = rows_of(NUMBERS, count)
    found, expected = run(name, arguments, use)[0], function(*arguments) * 1.0
    is_tested = np.full(found.shape, True)
    if "DOT" in name:  # a fused product does not overflow, and plus infinity is no log density
        is_tested = (expected != np.inf) & ~np.any(abs(arguments) == 1e200, axis=0)
    elif name == "ArcTan2":
        is_tested = ~np.isinf(arguments).all(axis=0) & ~np.isnan(arguments).any(axis=0)
    elif name == "LOG_GAMMA":  # SciPy's overflows
        is_tested = abs(arguments[0]) > 1e-300
    atol = 1e-13 if "DOT" in name or name == "LOG_GAMMA" else 1e-300
    np.testing.assert_allclose(found[is_tested], expected[is_tested], rtol=1e-12, atol=atol)

    arguments = rows_of([*ORDINARY, *-1.1 * ORDINARY], count)
    for k, slopes in enumerate(run(name, arguments, use)[1]):
        step = 1e-6 * np.eye(count)[:, k, None] * arguments
        ends = [function(*(arguments + shift)) * 1.0 for shift in (step, -step)]
        change = 0 * slopes if name in ("LESS", "AT_MOST", "EQUAL") else (ends[0] - ends[1]) / 2
        errors = abs(slopes * step[k] - change)
        is_close = errors <= 1e-5 * abs(change) + 1e-14 * (1 + abs(ends[0]))
        assert is_close[np.isfinite(change)].all()


@pytest.mark.parametrize("name", [name for name in OPERATIONS if OPERATIONS[name][0] < 4])
def test_bounds_hold(name):
    count, function = OPERATIONS[name]
    ends = np.random.default_rng(0).choice([-3, -1, -0.5, 0, 0.5, 1, 4], (2, count, 300))
    low, high = np.sort(ends, axis=0)
    circuit = Circuit(low.ravel(), high.ravel())
    results = apply(circuit, name, circuit.inputs.reshape(low.shape))
    least, most = circuit.nodes.low[results], circuit.nodes.high[results]
    for shares in itertools.product([0, 0.4, 1], repeat=count):
        arguments = low + (high - low) * np.c_[list(shares)]
        values = function(*arguments)
        assert not np.any((values < least) | (values > most))
        assert np.isnan(least[np.isnan(values) & arguments.any(axis=0)]).all()


def test_bounds_settle_a_check_unless_it_may_meet_nan():
    c = Circuit(np.array([-np.inf]), np.array([np.inf]))
    (x,) = c.inputs
    assert c.apply(o.AT_MOST, ZERO, c.apply(o.ROOT, c.apply(o.EXP, x))) == ONE
    for doubtful in (c.apply(o.ROOT, x), c.apply(o.SIGMOID, c.apply(o.LOG, x))):
        assert not c.are_constant(c.apply(o.AT_MOST, ZERO, doubtful))


def test_nan_adds_nothing_to_a_folded_sum_either():
    c = Circuit(np.zeros(0), np.zeros(0))
    assert c.pairs(o.LOG_DOT, c.constant([np.nan, 1.0]), ZERO) == ONE


def test_nodes_are_found_again_after_the_arrays_have_grown():
    c = Circuit(np.zeros(1), np.ones(1))
    first, again = (c.apply(o.ADD, c.inputs, c.constant(range(20_000))) for _ in range(2))
    np.testing.assert_array_equal(first, again)
