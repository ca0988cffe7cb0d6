"""Elementwise operations, by the name of their PyTensor class, and checks."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.distributions.dist_math import I0e
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, stacked
from pymc_discrete_hmc.gradients.circuit.nodes import IMPOSSIBLE, ONE, ZERO
from pymc_discrete_hmc.gradients.lowering.functions import FUNCTIONS, finite_series
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.lowering import operation_name

Formula = Callable[..., Any]  # of a circuit and arrays of nodes

_SAME = {
    "Sub": o.SUBTRACT, "TrueDiv": o.DIVIDE, "Neg": o.NEGATE, "Abs": o.ABSOLUTE, "Pow": o.POWER,
    "LT": o.LESS, "LE": o.AT_MOST, "EQ": o.EQUAL, "Switch": o.SELECT, "Floor": o.FLOOR,
    "Sqrt": o.ROOT, "Exp": o.EXP, "Expm1": o.EXPM1, "Log": o.LOG, "Log1p": o.LOG1P,
    "Softplus": o.SOFTPLUS, "Sigmoid": o.SIGMOID, "GammaLn": o.LOG_GAMMA, "Erf": o.ERF,
    "Erfc": o.ERFC, "Erfcx": o.ERFCX, "Sin": o.SIN, "Cos": o.COS, "ArcTan": o.ARCTAN,
    "Tanh": o.TANH,
}  # fmt: skip


def truth(c: Circuit, x: Ints) -> Ints:
    return c.negation(c.negation(x))


def any_of(c: Circuit, tests: Ints) -> Ints:
    """Along the last axis."""
    return c.negation(c.combine(o.ALL, c.negation(tests)))


def larger(c: Circuit, a: Ints, b: Ints) -> Ints:
    """NaN if either is."""
    return c.apply(o.SELECT, c.apply(o.AT_MOST, b, a), a, _or_nan(c, b, a))


def smaller(c: Circuit, a: Ints, b: Ints) -> Ints:
    return c.apply(o.SELECT, c.apply(o.AT_MOST, a, b), a, _or_nan(c, b, a))


def _or_nan(c: Circuit, x: Ints, other: Ints) -> Ints:
    if c.lie_within(other, -(2.0**63), 2.0**63):  # a count
        return x
    return c.apply(o.SELECT, c.apply(o.EQUAL, other, other), x, other)


def _clip(c: Circuit, x: Ints, low: Ints, high: Ints) -> Ints:
    capped = c.apply(o.SELECT, c.apply(o.LESS, high, x), high, x)
    return c.apply(o.SELECT, c.apply(o.LESS, x, low), low, capped)


def _ceil(c: Circuit, x: Ints) -> Ints:
    return c.apply(o.NEGATE, c.apply(o.FLOOR, c.apply(o.NEGATE, x)))


def _trunc(c: Circuit, x: Ints) -> Ints:
    return c.apply(o.SELECT, c.apply(o.LESS, x, ZERO), _ceil(c, x), c.apply(o.FLOOR, x))


def _log1mexp(c: Circuit, x: Ints) -> Ints:
    far = c.apply(o.LOG1P, c.apply(o.NEGATE, c.apply(o.EXP, x)))
    near = c.apply(o.LOG, c.apply(o.NEGATE, c.apply(o.EXPM1, x)))
    return c.apply(o.SELECT, c.apply(o.LESS, x, c.constant(-math.log(2))), far, near)


def _quotient(c: Circuit, a: Ints, b: Ints) -> Ints:
    return c.apply(o.FLOOR, c.apply(o.DIVIDE, a, b))


def _in_turn(join: Formula) -> Formula:
    return lambda c, *xs: functools.reduce(functools.partial(join, c), xs)


FORMULAS: dict[str, Formula] = {
    **{name: lambda c, *xs, op=op: c.apply(op, *xs) for name, op in _SAME.items()},
    **dict.fromkeys(("Identity", "Cast", "Second"), lambda c, *xs: xs[-1]),
    **dict.fromkeys(("Maximum", "ScalarMaximum"), _in_turn(larger)),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), _in_turn(smaller)),
    "Add": _in_turn(lambda c, a, b: c.apply(o.ADD, a, b)),
    "Mul": _in_turn(lambda c, a, b: c.apply(o.MULTIPLY, a, b)),
    "Sqr": lambda c, x: c.apply(o.MULTIPLY, x, x),
    "Reciprocal": lambda c, x: c.apply(o.DIVIDE, ONE, x),
    "GT": lambda c, a, b: c.apply(o.LESS, b, a),
    "GE": lambda c, a, b: c.apply(o.AT_MOST, b, a),
    "NEQ": lambda c, a, b: c.negation(c.apply(o.EQUAL, a, b)),
    "IsNan": lambda c, x: c.negation(c.apply(o.EQUAL, x, x)),
    "IsInf": lambda c, x: c.apply(o.EQUAL, c.apply(o.ABSOLUTE, x), c.constant(math.inf)),
    "Sign": lambda c, x: c.apply(o.SUBTRACT, c.apply(o.LESS, ZERO, x), c.apply(o.LESS, x, ZERO)),
    "Clip": _clip,
    "Ceil": _ceil,
    "Trunc": _trunc,
    "Log1mexp": _log1mexp,
    "Log2": lambda c, x: c.apply(o.DIVIDE, c.apply(o.LOG, x), c.constant(math.log(2))),
    "Log10": lambda c, x: c.apply(o.DIVIDE, c.apply(o.LOG, x), c.constant(math.log(10))),
    "Exp2": lambda c, x: c.apply(o.POWER, c.constant(2), x),
    **FUNCTIONS,
}
# For arguments that are 0 or 1.
_LOGIC: dict[str, Formula] = {
    "AND": lambda c, *tests: c.apply(o.ALL, *tests),
    "OR": lambda c, *tests: any_of(c, stacked(*tests)),
    "XOR": FORMULAS["NEQ"],
}
# For whole numbers, and a divisor that is never zero.
_DIVISIONS: dict[str, Formula] = {
    "IntDiv": _quotient,
    "Mod": lambda c, a, b: c.apply(o.SUBTRACT, a, c.apply(o.MULTIPLY, b, _quotient(c, a, b))),
}


@rule.register
def _elementwise(op: Elemwise, node: Apply, lowering: Lowering) -> Ints | None:
    if len(node.outputs) > 1:
        return None
    circuit = lowering.circuit
    operands = list(map(lowering, node.inputs))
    if formula := _formula_for(node, operands, circuit):
        result = formula(circuit, *operands)
        is_arithmetic = scalar_name(op) in ("Add", "Mul", "Cast")
        result = truth(circuit, result) if is_arithmetic and node.out.dtype == "bool" else result
        if lowering.fits(result, node.out):
            return result
    return lowering.by_rows(operation_name(op), op, lowering.operands(node), node.out.ndim)


def _formula_for(node: Apply, operands: list[Ints], circuit: Circuit) -> Formula | None:
    name = scalar_name(node.op) or ""
    kind, is_whole = np.dtype(node.out.dtype).kind, all(v.dtype[0] != "f" for v in node.inputs)
    if type(node.op.scalar_op) is I0e:  # PyMC's own, in the von Mises and Rice laws
        return lambda c, x: c.apply(o.I0E, x)
    if name == "Cast" and kind in "iu" and not is_whole:
        return _trunc
    if name == "Invert" and kind == "b":
        return Circuit.negation
    if name in _LOGIC and all(circuit.lie_within(x, 0, 1) for x in operands):
        return _LOGIC[name]
    if name in _DIVISIONS and is_whole and circuit.lie_within(operands[1], 1, math.inf):
        return _DIVISIONS[name]
    return FORMULAS.get(name) or finite_series(circuit, name, operands)


@rule.register
def _branch(op: IfElse, node: Apply, lowering: Lowering) -> list[Ints] | None:
    test, *branches = map(lowering, node.inputs)
    pairs = list(zip(branches[: op.n_outs], branches[op.n_outs :], strict=True))
    if any(yes.shape != no.shape for yes, no in pairs):
        return None
    return [lowering.circuit.apply(o.SELECT, test, *pair) for pair in pairs]


@rule.register
def _check(op: CheckAndRaise, node: Apply, lowering: Lowering) -> Ints:
    circuit = lowering.circuit
    value, *tests = map(lowering, node.inputs)
    if any(v.dtype != "bool" for v in node.inputs[1:]):
        tests = [truth(circuit, x) for x in tests]
    holds = circuit.apply(o.ALL, *tests)
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return circuit.apply(o.SELECT, holds, value, IMPOSSIBLE)
    lowering.require(holds)
    return value
