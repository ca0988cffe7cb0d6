"""Functions that are made of a circuit's own: the hyperbolic and inverse ones, and some tails."""

import functools
import math
from collections.abc import Callable
from typing import Any

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.native.buffer import Ints

_MOST_TERMS = 16
_HUGE = 1e150  # a larger number's square may overflow


def _operator(op: int, is_reflected: bool = False) -> Callable[["Array", Any], "Array"]:
    return lambda x, y: x.like(y).apply(op, x) if is_reflected else x.apply(op, y)


class Array:
    """Nodes with operators, so that a formula reads as one."""

    def __init__(self, circuit: Circuit, nodes: Ints) -> None:
        self.circuit = circuit
        self.nodes = nodes

    def like(self, x: "Array | float") -> "Array":
        return x if isinstance(x, Array) else Array(self.circuit, self.circuit.constant(x))

    def apply(self, op: int, *others: "Array | float") -> "Array":
        rest = (self.like(x).nodes for x in others)
        return Array(self.circuit, self.circuit.apply(op, self.nodes, *rest))

    def select(self, yes: "Array | float", no: "Array | float") -> "Array":
        return self.apply(o.SELECT, yes, no)

    __add__, __sub__, __mul__, __truediv__, __lt__ = map(
        _operator, (o.ADD, o.SUBTRACT, o.MULTIPLY, o.DIVIDE, o.LESS)
    )
    __rsub__, __gt__ = _operator(o.SUBTRACT, True), _operator(o.LESS, True)


def _on_nodes(function: Callable[..., Array]) -> Callable[..., Ints]:
    return lambda c, *xs: function(*(Array(c, x) for x in xs)).nodes


def _sinh(x: Array) -> Array:
    return (x.apply(o.EXPM1) - x.apply(o.NEGATE).apply(o.EXPM1)) * 0.5


def _cosh(x: Array) -> Array:
    return (x.apply(o.EXP) + x.apply(o.NEGATE).apply(o.EXP)) * 0.5


def _log_of_twice(x: Array) -> Array:
    return x.apply(o.LOG) + math.log(2)


def _arcsinh(x: Array) -> Array:
    size = x.apply(o.ABSOLUTE)
    near = (size + x * x / ((x * x + 1).apply(o.ROOT) + 1)).apply(o.LOG1P)
    return (size < _HUGE).select(near, _log_of_twice(size)) * (x < 0).select(-1, 1)


def _arccosh(x: Array) -> Array:
    near = (x - 1 + (x - 1).apply(o.ROOT) * (x + 1).apply(o.ROOT)).apply(o.LOG1P)
    return (x < _HUGE).select(near, _log_of_twice(x))


def _arctanh(x: Array) -> Array:
    return (x.apply(o.LOG1P) - x.apply(o.NEGATE).apply(o.LOG1P)) * 0.5


def _arcsin(x: Array) -> Array:
    return (x / (((1 - x) * (x + 1)).apply(o.ROOT) + 1)).apply(o.ARCTAN) * 2


def _arccos(x: Array) -> Array:
    return ((1 - x) / (x + 1)).apply(o.ROOT).apply(o.ARCTAN) * 2


def _arctan2(y: Array, x: Array) -> Array:
    """By the smaller of the two quotients."""
    half_turn = (y < 0).select(-math.pi, math.pi)
    flat = x.select(y / x, 0).apply(o.ARCTAN) + (x < 0).select(half_turn, 0)
    steep = half_turn * 0.5 - (x / y).apply(o.ARCTAN)
    return (x.apply(o.ABSOLUTE) < y.apply(o.ABSOLUTE)).select(steep, flat)


FUNCTIONS = {
    "Sinh": _on_nodes(_sinh),
    "Cosh": _on_nodes(_cosh),
    "Tan": _on_nodes(lambda x: x.apply(o.SIN) / x.apply(o.COS)),
    "ArcSinh": _on_nodes(_arcsinh),
    "ArcCosh": _on_nodes(_arccosh),
    "ArcTanh": _on_nodes(_arctanh),
    "ArcSin": _on_nodes(_arcsin),
    "ArcCos": _on_nodes(_arccos),
    "I0": _on_nodes(lambda x: x.apply(o.I0E) * x.apply(o.ABSOLUTE).apply(o.EXP)),
    "ArcTan2": _on_nodes(_arctan2),
}


def _poisson_tail(terms: int, k: Array, x: Array) -> Array:
    total = term = x.apply(o.NEGATE).apply(o.EXP)
    for j in range(1, terms):
        term = term * x / j
        total = total + (k > j).select(term, 0)
    return total


def _negative_binomial_tail(terms: int, a: Array, k: Array, x: Array) -> Array:
    total = term = x.apply(o.POWER, a)
    for j in range(1, terms):
        term = term * (1 - x) * ((a + (j - 1)) / j)
        total = total + (k > j).select(term, 0)
    return total


# Each with the place of the operand that counts its terms.
_SERIES: dict[str, tuple[Callable[..., Array], int]] = {
    "GammaIncC": (_poisson_tail, 0),
    "BetaInc": (_negative_binomial_tail, 1),
}


def finite_series(c: Circuit, name: str, operands: list[Ints]) -> Callable[..., Ints] | None:
    """The chance of a few small counts, which hurdles and truncated counts need."""
    if name not in _SERIES:
        return None
    series, place = _SERIES[name]
    nodes = operands[place]
    counts = c.nodes.low[nodes]
    if not (c.are_constant(nodes).all() and c.lie_within(nodes, 1, _MOST_TERMS)):
        return None
    return None if (counts % 1).any() else _on_nodes(functools.partial(series, int(counts.max())))
