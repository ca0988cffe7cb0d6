"""The operations that fit in a loop: each one's value, and how a slope passes back through it."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.running import lanes
from pymc_discrete_hmc.gradients.running.lanes import Lanes

# From the slope in the value, and an argument's place, to the slope in that argument.
Back = Callable[[Lanes, int], Lanes]
Result = tuple[Lanes, Back]


def scaled(slope: Lanes, factor: Lanes) -> Lanes:
    """No slope passes through a branch that is not taken, although its factor may be NaN."""
    return (slope * factor).where(slope.is_true(), 0)


def _added(terms: Sequence[Lanes]) -> Lanes:
    return functools.reduce(operator.add, terms)


def _of_one(
    function: Callable[[Lanes], Lanes], derivative: Callable[[Lanes, Lanes], Lanes]
) -> Callable[[Lanes], Result]:
    def formula(x: Lanes) -> Result:
        value = function(x)
        return value, lambda slope, _: scaled(slope, derivative(x, value))

    return formula


def _negate(x: Lanes) -> Result:
    return -x, lambda slope, _: -slope


def _all(*tests: Lanes) -> Result:
    return functools.reduce(operator.mul, tests), lambda slope, _: slope.like(0)


def _sum(*terms: Lanes) -> Result:
    return _added(terms), lambda slope, _: slope


def _dot(*xs: Lanes) -> Result:
    products = list(map(operator.mul, xs[::2], xs[1::2]))
    return _added(products), lambda slope, k: scaled(slope, xs[k ^ 1])


def _log_dot(*xs: Lanes) -> Result:
    logs = list(map(operator.add, xs[::2], xs[1::2]))
    if len(logs) == 2:
        return _log_of_two(*logs)
    top = xs[0].like(-math.inf)
    for x in logs:
        top = x.where(x.compare(">", top), top)
    weights = [lanes.decay(x - top) for x in logs]
    total = _added(weights)
    total = total.where(total.compare(">", 0), 1)  # else `top` is infinite, and says it all
    share = functools.cache(lambda slope: slope / total)
    return top + lanes.log_of_normal(total), lambda slope, k: share(slope) * weights[k // 2]


def _log_of_two(a: Lanes, b: Lanes) -> Result:
    """With one exponential fewer."""
    a, b = (x.where(x.compare("==", x), -math.inf) for x in (a, b))
    is_first = a.compare(">", b)
    odds = lanes.decay(-abs(a - b))
    share = functools.cache(lambda slope: slope / (odds + 1))
    weights = odds.unless(is_first, 1), odds.where(is_first, 1)
    value = a.where(is_first, b) + lanes.log1p_of_share(odds)
    return value, lambda slope, k: share(slope) * weights[k // 2]


def _quotient(a: Lanes, b: Lanes) -> Result:
    return by_inverse(a / b, lambda: b.like(1) / b)


def by_inverse(value: Lanes, inverse: Callable[[], Lanes]) -> Result:
    """For a quotient, given the inverse of its divisor."""
    return value, lambda slope, k: scaled(slope, -value * inverse() if k else inverse())


def _comparison(how: str) -> Callable[..., Result]:
    return lambda a, b: (a.like(1).where(a.compare(how, b), 0), lambda slope, _: slope.like(0))


def _select(test: Lanes, yes: Lanes, no: Lanes) -> Result:
    holds = test.is_true()
    return yes.where(holds, no), lambda x, k: x.where(holds, 0) if k == 1 else x.unless(holds, 0)


def _softplus(x: Lanes) -> Result:
    decay, is_low = lanes.decay(-abs(x)), x.compare("<", 0)
    value = x.unless(is_low, 0) + lanes.log1p_of_share(decay)
    return value, lambda slope, _: slope * decay.where(is_low, 1) / (decay + 1)


def _sigmoid(x: Lanes) -> Result:
    decay = lanes.exp(-abs(x))
    high = x.like(1) / (decay + 1)
    low = decay * high
    return low.where(x.compare("<", 0), high), lambda slope, _: scaled(slope, low * high)


FORMULAS: dict[int, Callable[..., Result]] = {
    o.SUM: _sum,
    o.ADD: _sum,
    o.ALL: _all,
    o.DOT: _dot,
    o.MULTIPLY: _dot,
    o.LOG_DOT: _log_dot,
    o.SUBTRACT: lambda a, b: (a - b, lambda slope, k: -slope if k else slope),
    o.DIVIDE: _quotient,
    o.LESS: _comparison("<"),
    o.AT_MOST: _comparison("<="),
    o.EQUAL: _comparison("=="),
    o.SELECT: _select,
    o.NEGATE: _negate,
    o.ABSOLUTE: _of_one(abs, lambda x, value: x.like(1).unless(x.compare("<", 0), -1)),
    o.ROOT: _of_one(lanes.root, lambda x, value: x.like(0.5) / value),
    o.EXP: _of_one(lanes.exp, lambda x, value: value),
    o.LOG: _of_one(lanes.log, lambda x, value: x.like(1) / x),
    o.LOG1P: _of_one(lanes.log1p, lambda x, value: x.like(1) / (x + 1)),
    o.SOFTPLUS: _softplus,
    o.SIGMOID: _sigmoid,
}
