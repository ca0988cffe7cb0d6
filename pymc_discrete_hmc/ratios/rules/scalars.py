"""The formula of each scalar operation, by the name of its PyTensor class."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind

Formula = Callable[..., Expr]


def _number(x: Expr) -> Expr:
    return ex.cast(x, Kind.INT) if x.kind is Kind.BOOL else x


def _binary(op: str, a: Expr, b: Expr, bounds: ex.Bounds = None) -> Expr:
    kind = Kind.FLOAT if Kind.FLOAT in (a.kind, b.kind) else Kind.INT
    return ex.make(op, kind, ex.cast(a, kind), ex.cast(b, kind), bounds=bounds)


def _divide(a: Expr, b: Expr) -> Expr:
    return ex.call("divide", a, b)


def _modulo(a: Expr, b: Expr) -> Expr:
    is_plain = a.kind is not Kind.FLOAT and b.kind is Kind.INT and b.is_literal and b.value > 0
    return _binary("modulo", a, b, (0, b.value - 1) if is_plain else None)


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_literal and exponent.value in (1, 2, 3, 4):
        return functools.reduce(operator.mul, [base] * int(exponent.value))
    return _binary("power", base, exponent)


def _bitwise(op: str) -> Formula:
    def formula(a: Expr, b: Expr) -> Expr:
        if a.kind is not Kind.BOOL or b.kind is not Kind.BOOL:
            return _binary(op, a, b)
        return ex.compare("ne", a, b) if op == "xor" else a & b if op == "and" else a | b

    return lambda *inputs: functools.reduce(formula, inputs)


def _is_nan(x: Expr) -> Expr:
    return ex.literal(False) if x.bounds else ex.compare("ne", x, x)


def _extreme(op: str) -> Formula:
    return lambda a, b: ex.select(ex.compare(op, a, b) | _is_nan(a), a, b)


def _clip(x: Expr, low: Expr, high: Expr) -> Expr:
    are_integers = all(v.kind is Kind.INT for v in (x, low, high))
    if are_integers and low.is_literal and high.is_literal and low.value <= high.value:
        return ex.clamp(x, low.value, high.value)
    return ex.select(ex.compare("lt", x, low), low, ex.select(ex.compare("gt", x, high), high, x))


def _sign(x: Expr) -> Expr:
    return ex.select(_is_nan(x), x, ex.compare("gt", x, 0) - ex.compare("lt", x, 0))


def _rounding(name: str) -> Formula:
    return lambda x: ex.call(name, x) if x.kind is Kind.FLOAT and not x.bounds else x


def _round_half_away(x: Expr) -> Expr:
    if x.kind is not Kind.FLOAT:
        return x
    whole = ex.call("trunc", x)  # adding a half first would itself round
    return ex.select(ex.compare("ge", ex.absolute(x - whole), 0.5), whole + _sign(x), whole)


def _decay(x: Expr) -> Expr:
    """`exp(-|x|)`, which cannot overflow. The sigmoid and both softpluses of `x` share it."""
    return ex.call("exp", -ex.absolute(ex.cast(x, Kind.FLOAT)))


def _sigmoid(x: Expr) -> Expr:
    return _divide(ex.select(ex.compare("ge", x, 0), 1.0, _decay(x)), _decay(x) + 1.0)


def _softplus(x: Expr) -> Expr:
    return ex.select(ex.compare("gt", x, 0), x, 0.0) + ex.call("log1p", _decay(x))


def _log1mexp(x: Expr) -> Expr:
    far, near = ex.call("log1p", -ex.call("exp", x)), ex.call("log", -ex.call("expm1", x))
    return ex.select(ex.compare("lt", x, -math.log(2)), far, near)


_FUNCTIONS = (
    "Sqrt Exp Exp2 Expm1 Log Log2 Log10 Log1p Sin Cos Tan ArcSin ArcCos ArcTan ArcTan2 "
    "Sinh Cosh Tanh ArcSinh ArcCosh ArcTanh Erf Erfc"
)

FORMULAS: dict[str, Formula] = {
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "Sub": operator.sub,
    "Neg": lambda x: -_number(x),
    "Abs": lambda x: ex.absolute(_number(x)),
    "Sqr": lambda x: x * x,
    "Pow": _power,
    "TrueDiv": _divide,
    "Reciprocal": lambda x: _divide(ex.literal(1.0), x),
    "IntDiv": functools.partial(_binary, "floor_divide"),
    "Mod": _modulo,
    "AND": _bitwise("and"),
    "OR": _bitwise("or"),
    "XOR": _bitwise("xor"),
    "Invert": lambda x: ~x if x.kind is Kind.BOOL else ex.make("invert", Kind.INT, x),
    "NEQ": functools.partial(ex.compare, "ne"),
    **{op.upper(): functools.partial(ex.compare, op) for op in ("lt", "le", "gt", "ge", "eq")},
    "IsNan": _is_nan,
    "IsInf": lambda x: ex.compare("eq", ex.absolute(_number(x)), math.inf),
    "Switch": ex.select,
    "Second": lambda shape, x: x,
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Maximum": _extreme("gt"),
    "Minimum": _extreme("lt"),
    "ScalarMaximum": _extreme("gt"),
    "ScalarMinimum": _extreme("lt"),
    "Clip": _clip,
    "Sign": _sign,
    "Floor": _rounding("floor"),
    "Ceil": _rounding("ceil"),
    "Trunc": _rounding("trunc"),
    "RoundHalfToEven": _rounding("rint"),
    "RoundHalfAwayFromZero": _round_half_away,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "GammaLn": functools.partial(ex.call, "log_gamma"),
    **{name: functools.partial(ex.call, name.lower()) for name in _FUNCTIONS.split()},
}


def as_dtype(x: Expr, dtype: str) -> Expr:
    """The value as PyTensor would hold it: narrow integers wrap around. Floats stay doubles."""
    x = ex.cast(x, Kind.of(dtype))
    if x.kind is not Kind.INT or np.dtype(dtype).itemsize == 8:
        return x
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    if x.within(low, high):
        return x
    return _binary("and", x - low, ex.literal(high - low), (0, high - low)) + low
