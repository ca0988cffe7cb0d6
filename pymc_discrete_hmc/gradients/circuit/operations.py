"""The operations of a circuit, with their values and slopes. Every number is a double."""

import math
from typing import cast

import numpy as np

from pymc_discrete_hmc.native.cache import inlined, routine


def whole_numbers(start: int, stop: int) -> list[int]:
    """As NumPy's integers, since Numba compiles a callee again for each literal of Python's."""
    return cast(list[int], list(np.arange(start, stop)))


(
    # These have no value of their own to compute.
    CONSTANT,
    INPUT,
    LIST,
    BLOCK,  # of a constant that says which kind, and then all that it reads
    RESULT,  # of a block and a constant place
    # From here to `TAKE`, a loop can do several at once.
    SUM,
    ALL,  # of truth values, which are 0 or 1
    DOT,  # of pairs: the sum of their products
    LOG_DOT,  # of pairs: the log of the sum of the exponentials of their sums. NaN adds nothing
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    LESS,
    AT_MOST,
    EQUAL,
    SELECT,
    NEGATE,
    ABSOLUTE,
    ROOT,
    EXP,
    LOG,
    LOG1P,
    SOFTPLUS,
    SIGMOID,
    TAKE,  # of a list and a place in it, which is clamped
    POWER,
    EXPM1,
    LOG_GAMMA,
    ERF,
    ERFC,
    ERFCX,
    I0E,  # Bessel's I0, over the exponential of its argument's size
    SIN,
    COS,
    ARCTAN,
    TANH,
    FLOOR,
) = whole_numbers(0, 38)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


@inlined
def arity(op: int) -> int:
    """Of an operation from `ADD` on."""
    if op == SELECT:
        return 3
    return 2 if op <= EQUAL or op in (TAKE, POWER) else 1


@inlined
def has_slope(op: int) -> bool:
    return not (LESS <= op <= EQUAL or op in (ALL, FLOOR))


@inlined
def value_of(op: int, a: float, b: float) -> float:
    """For one or two arguments."""
    if op == ADD:
        return a + b
    if op == SUBTRACT:
        return a - b
    if op == MULTIPLY:
        return a * b
    if op == DIVIDE:
        return a / b
    if op == LESS:
        return 1.0 if a < b else 0.0
    if op == AT_MOST:
        return 1.0 if a <= b else 0.0
    if op == EQUAL:
        return 1.0 if a == b else 0.0
    return -a if op == NEGATE else _function(op, a, b)


@routine
def _function(op: int, a: float, b: float) -> float:
    if op == ABSOLUTE:
        return abs(a)
    if op == ROOT:
        return math.sqrt(a)
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == SOFTPLUS:
        return (a if a > 0 else 0.0) + math.log1p(math.exp(-abs(a)))
    if op == SIGMOID:
        return _sigmoid(a)
    if op == POWER:
        return a**b
    if op == EXPM1:
        return math.expm1(a)
    if op == LOG_GAMMA:
        return math.lgamma(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == ERFCX:
        return _erfcx(a)
    if op == I0E:
        return _scaled_bessel(0.0, abs(a))
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == ARCTAN:
        return math.atan(a)
    return math.tanh(a) if op == TANH else np.floor(a)


@inlined
def slopes_of(op: int, a: float, b: float, value: float) -> tuple[float, float]:
    """In `a` and in `b`."""
    if op == ADD:
        return 1.0, 1.0
    if op == SUBTRACT:
        return 1.0, -1.0
    if op == MULTIPLY:
        return b, a
    if op == DIVIDE:
        return 1 / b, -value / b
    if op == POWER:
        return b * a ** (b - 1), value * math.log(a) if value else 0.0
    return -1.0 if op == NEGATE else _slope(op, a, value), 0.0


@routine
def _slope(op: int, a: float, value: float) -> float:
    if op == ABSOLUTE:
        return -1.0 if a < 0 else 1.0
    if op == ROOT:
        return 0.5 / value
    if op == EXP:
        return value
    if op == LOG:
        return 1 / a
    if op == LOG1P:
        return 1 / (1 + a)
    if op == SOFTPLUS:
        return _sigmoid(a)
    if op == SIGMOID:
        return value * _sigmoid(-a)
    if op == EXPM1:
        return math.exp(a)
    if op == LOG_GAMMA:
        return _digamma(a)
    if op == ERF:
        return _TWO_OVER_ROOT_PI * math.exp(-a * a)
    if op == ERFC:
        return -_TWO_OVER_ROOT_PI * math.exp(-a * a)
    if op == ERFCX:  # far out, the exact form cancels
        return 2 * a * value - _TWO_OVER_ROOT_PI if a < 1e4 else -value / a
    if op == I0E:
        return (_scaled_bessel(1.0, abs(a)) - value) * np.sign(a)
    if op == SIN:
        return math.cos(a)
    if op == COS:
        return -math.sin(a)
    return 1 / (1 + a * a) if op == ARCTAN else 1 - value * value


@inlined
def _sigmoid(x: float) -> float:
    decay = math.exp(-abs(x))
    return (1.0 if x > 0 else decay) / (1 + decay)


@inlined
def _erfcx(x: float) -> float:
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    u = 0.5 / (x * x)
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    return 0.5 * _TWO_OVER_ROOT_PI * series / x


@inlined
def _scaled_bessel(order: float, x: float) -> float:
    """The modified one of order 0 or 1, by its power series, or far out by the asymptotic one."""
    total = term = 1.0
    k = 0
    while abs(term) > 1e-17 * total:
        k += 1
        if x < 25:
            term *= x * x / (4 * k * (k + order))
        else:
            term *= ((2 * k - 1) ** 2 - 4 * order) / (8 * k * x)
        total += term
    if x < 25:
        return total * math.exp(-x) * (x / 2 if order else 1.0)
    return total / math.sqrt(2 * math.pi * x)


@inlined
def _digamma(x: float) -> float:
    """By reflection, recurrence and then Stirling's series."""
    total = 0.0
    if x <= 0:
        total = -math.pi / math.tan(math.pi * x)
        x = 1 - x
    while x < 8:
        total -= 1 / x
        x += 1
    u = 1 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - series
