"""Two numbers between which all elements of a variable lie, however it is rounded, or else NaN.

An end is moved outward whenever the arithmetic that gave it may round. So if an element reaches
an end, it does so exactly, in whatever order it is computed.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Argmax, Max, Min, Prod, Sum
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import Softmax

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS, inlined_outputs
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.linear import data_of, is_product, is_sum

Range: TypeAlias = tuple[float, float]

ANY: Range = (-math.inf, math.inf)
# These give some of the elements of their first input.
SELECTIONS = (Max, Min, SortOp, ScalarFromTensor, TensorFromScalar, *DIMS_CONVERSIONS)
_MARGIN = 1e-4  # enough for singles


def _outward(end: float, sign: int, *operands: float) -> float:
    if math.isnan(end):
        return sign * math.inf
    if math.isinf(end) or all((256 * x).is_integer() and abs(x) < 2**53 for x in operands):
        return end
    return end + sign * _MARGIN * abs(end)


def _add(*terms: Range) -> Range:
    def end(numbers: tuple[float, ...], sign: int) -> float:
        total = sum(_outward(x, sign, x) for x in numbers)
        return sign * math.inf if math.isnan(total) else total

    lows, highs = zip(*terms, strict=True)
    return end(lows, -1), end(highs, 1)


def _multiply(a: Range, b: Range) -> Range:
    corners = [(x * y if x and y else 0.0, x, y) for x in a for y in b]
    return (
        min(_outward(product, -1, x, y) for product, x, y in corners),
        max(_outward(product, 1, x, y) for product, x, y in corners),
    )


def _divide(a: Range, b: Range) -> Range:
    if b[0] < 0:
        return ANY
    inverse = (1 - _MARGIN) / b[1] if b[1] else 0.0, (1 + _MARGIN) / b[0] if b[0] else math.inf
    return _multiply(a, inverse)


def _negate(x: Range) -> Range:
    return -x[1], -x[0]


def _absolute(x: Range) -> Range:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


def _hull(*ranges: Range) -> Range:
    return min(x[0] for x in ranges), max(x[1] for x in ranges)


def _power(base: Range, exponent: Range) -> Range:
    if exponent == (2, 2):
        return _multiply(_absolute(base), _absolute(base))
    if base[0] < 0:
        return ANY
    return 0.0, 1.0 if base[1] <= 1 and exponent[0] >= 0 else math.inf


def _whole(x: Range) -> Range:
    return float(np.floor(x[0])), float(np.ceil(x[1]))


_ELEMENTWISE: dict[str, Callable[..., Range]] = {
    "Add": _add,
    "Sub": lambda a, b: _add(a, _negate(b)),
    "Mul": lambda *factors: functools.reduce(_multiply, factors),
    "TrueDiv": _divide,
    "Reciprocal": lambda x: _divide((1.0, 1.0), x),
    "IntDiv": lambda a, b: _whole(_divide(a, b)),
    "Neg": _negate,
    "Abs": _absolute,
    "Sqr": lambda x: _power(x, (2, 2)),
    "Pow": _power,
    "Sqrt": lambda x: _power(_absolute(x), (0.5, 0.5)),
    "Exp": lambda x: (float(x[0] >= 0), 1.0 if x[1] <= 0 else math.inf),
    "Expm1": lambda x: (0.0 if x[0] >= 0 else -1.0, 0.0 if x[1] <= 0 else math.inf),
    "Log": lambda x: (0.0 if x[0] >= 1 else -math.inf, 0.0 if x[1] <= 1 else math.inf),
    "Log1p": lambda x: (0.0 if x[0] >= 0 else -math.inf, 0.0 if x[1] <= 0 else math.inf),
    "Sigmoid": lambda x: (0.0, 1.0),
    "Softplus": lambda x: (0.0, math.inf),
    "Erfc": lambda x: (0.0, 2.0),
    "Switch": lambda condition, a, b: _hull(a, b),
    "Second": lambda shape, x: x,
    "Clip": lambda x, low, high: (min(max(x[0], low[0]), high[0]), max(min(x[1], high[1]), low[1])),
    **dict.fromkeys(("Cast", "Identity"), lambda x: x),
    **dict.fromkeys(("Erf", "Tanh", "Sin", "Cos", "Sign"), lambda x: (-1.0, 1.0)),
    **dict.fromkeys(("Floor", "Ceil", "Trunc", "RoundHalfToEven"), _whole),
    **dict.fromkeys(("Maximum", "ScalarMaximum"), lambda a, b: (max(a[0], b[0]), max(a[1], b[1]))),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), lambda a, b: (min(a[0], b[0]), min(a[1], b[1]))),
}


def range_of_type(variable: Variable) -> Range:
    if not is_array(variable) or (dtype := np.dtype(variable.type.dtype)).kind == "f":
        return ANY
    if dtype.kind == "b":
        return 0.0, 1.0
    return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


class Ranges:
    """Bounds on each variable's elements, worked out from those of the sites."""

    def __init__(self, facts: Facts, bounds: Mapping[Variable, tuple[int, int]]) -> None:
        self._facts = facts
        self._found: dict[Variable, Range] = {
            v: (float(a), float(b)) for v, (a, b) in bounds.items()
        }

    def __call__(self, variable: Variable) -> Range:
        for node in nodes_behind([variable], lambda v: v in self._found or v in self._facts):
            self._found.update({v: self._in_type(v, self._of_output(v)) for v in node.outputs})
        if variable not in self._found:
            self._found[variable] = self._of_leaf(variable)
        return self._found[variable]

    def _of_leaf(self, variable: Variable) -> Range:
        if variable not in self._facts or not is_array(variable):
            return range_of_type(variable)
        values = np.asarray(self._facts[variable])
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        return (low, high) if low <= high else ANY

    def _in_type(self, variable: Variable, found: Range) -> Range:
        low, high = limits = range_of_type(variable)
        if limits == ANY:
            return found
        return _whole(found) if low <= found[0] and found[1] <= high else limits

    def _of_output(self, variable: Variable) -> Range:
        node = variable.owner
        name = scalar_name(node.op)
        if name == "TrueDiv" and _is_share(*node.inputs) and self(node.inputs[0])[0] >= 0:
            return 0.0, 1.0
        if name == "Mod" and (divisor := self(node.inputs[1]))[0] > 0:
            return 0.0, divisor[1] - (np.dtype(variable.dtype).kind != "f")
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](*map(self, node.inputs))
        if isinstance(node.op, Softmax):
            return 0.0, 1.0
        if isinstance(node.op, OpFromGraph):
            return self(inlined_outputs(node)[variable.index])
        if isinstance(node.op, CheckAndRaise):  # one that fails leaves nothing to compare
            return self(node.inputs[0])
        return self._of_many(node)

    def _of_many(self, node: Apply) -> Range:
        """For an Op whose elements each come from several."""
        if isinstance(node.op, SELECTIONS):
            return self(node.inputs[0])
        if isinstance(node.op, Prod):
            return _power(self(node.inputs[0]), (0.0, math.inf))
        if isinstance(node.op, Argmax | ArgSortOp):
            return 0.0, self._most_terms(node) - 1
        if is_product(node):
            length = self._facts.partial_shape(node.inputs[0])[-1]
            return _multiply(_multiply(*map(self, node.inputs)), (0.0, float(length or math.inf)))
        if not (data := data_of(node)):
            return ANY
        found = _hull(*map(self, data))
        return _multiply(found, (0.0, self._most_terms(node))) if is_sum(node) else found

    def _most_terms(self, node: Apply) -> float:
        if len(data_of(node)) > 1:
            return math.inf
        lengths = [n or math.inf for n in self._facts.partial_shape(node.inputs[0])]
        axis = getattr(node.op, "axis", None)
        return float(np.prod(lengths if axis is None else np.take(lengths, axis)))


def _is_share(part: Variable, whole: Variable) -> bool:
    """Whether the quotient is `x / x.sum(axis, keepdims=True)`."""
    if not whole.owner or not isinstance(whole.owner.op, DimShuffle):
        return False
    node = whole.owner.inputs[0].owner
    order = whole.owner.op.new_order
    if not node or not isinstance(node.op, Sum) or node.inputs[0] is not part:
        return False
    summed = range(part.ndim) if node.op.axis is None else node.op.axis
    kept = iter(range(part.ndim))
    return list(order) == ["x" if axis in summed else next(kept) for axis in range(part.ndim)]
