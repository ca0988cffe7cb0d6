"""Pure scalar expressions, with the range of every one that is known to be a whole number.

Equal expressions are the same object, so sharing them needs only a dictionary. The ranges start
from the supports of the sites, and fold away the tests that those make redundant.
"""

import math
import operator
import weakref
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeAlias

import numpy as np

from pymc_discrete_hmc.ratios.ir.layout import Region


class Kind(Enum):
    """The type of a number in generated code."""

    BOOL = "bool"
    INT = "int64"
    FLOAT = "float64"

    @staticmethod
    def of(dtype: Any) -> "Kind":
        kinds = {"b": Kind.BOOL, "i": Kind.INT, "u": Kind.INT, "f": Kind.FLOAT}
        return kinds[np.dtype(dtype).kind]

    @property
    def view(self) -> str:
        """The name of the pointer through which generated code reaches values of this kind."""
        return "F" if self is Kind.FLOAT else "I"


Bounds: TypeAlias = tuple[int, int] | None
Operand: TypeAlias = "Expr | bool | int | float"


@dataclass(frozen=True, eq=False)
class Expr:
    """A formula for one number."""

    op: str
    kind: Kind
    args: tuple["Expr", ...]
    bounds: Bounds  # for a float, this also promises a whole number
    value: Any  # a literal's number, a symbol's name or a load's block

    @property
    def is_literal(self) -> bool:
        return self.op == "literal"

    def equals(self, number: float) -> bool:
        return self.is_literal and self.value == number

    def within(self, low: int, high: int) -> bool:
        return self.bounds is not None and low <= self.bounds[0] and self.bounds[1] <= high

    def __add__(self, other: Operand) -> "Expr":
        return arithmetic("add", self, other)

    def __sub__(self, other: Operand) -> "Expr":
        return arithmetic("sub", self, other)

    def __mul__(self, other: Operand) -> "Expr":
        return arithmetic("mul", self, other)

    def __neg__(self) -> "Expr":
        if self.is_literal:
            return literal(-self.value)
        bounds = self.bounds and (-self.bounds[1], -self.bounds[0])
        return self.args[0] if self.op == "neg" else make("neg", self.kind, self, bounds=bounds)

    def __and__(self, other: "Expr") -> "Expr":
        return _connect("and", self, other, decisive=False)

    def __or__(self, other: "Expr") -> "Expr":
        return _connect("or", self, other, decisive=True)

    def __invert__(self) -> "Expr":
        return literal(not self.value) if self.is_literal else make("not", Kind.BOOL, self)


_made: weakref.WeakValueDictionary[Hashable, Expr] = weakref.WeakValueDictionary()


def make(op: str, kind: Kind, *args: Expr, bounds: Bounds = None, value: Any = None) -> Expr:
    exact_below = 2**53 if kind is Kind.FLOAT else 2**63
    if kind is Kind.BOOL and op != "literal":
        bounds = (0, 1)
    elif bounds is not None and max(-bounds[0], bounds[1]) >= exact_below:
        bounds = None
    # By identity, so that this table keeps no model alive. The expression holds what the ids name.
    detail = id(value) if isinstance(value, Region) else repr(value)
    key = (op, kind, tuple(map(id, args)), bounds, detail)
    return _made.setdefault(key, Expr(op, kind, args, bounds, value))


def literal(number: Operand) -> Expr:
    if isinstance(number, Expr):
        return number
    whole = math.isfinite(number) and number == int(number)
    bounds = (int(number), int(number)) if whole else None
    kind = {bool: Kind.BOOL, int: Kind.INT}.get(type(number), Kind.FLOAT)
    return make(
        "literal", kind, bounds=bounds, value=float(number) if kind is Kind.FLOAT else number
    )


def symbol(name: str, kind: Kind = Kind.INT, bounds: Bounds = None) -> Expr:
    return make("symbol", kind, bounds=bounds, value=name)


def counter(name: str, length: int) -> Expr:
    """A symbol that runs from 0 to `length - 1`."""
    return literal(0) if length == 1 else symbol(name, bounds=(0, length - 1))


def load(block: Region, kind: Kind, offset: Operand = 0, bounds: Bounds = None) -> Expr:
    return make("load", kind, literal(offset), bounds=bounds, value=block)


def call(function: str, *args: Expr) -> Expr:
    """A function of floats."""
    return make(function, Kind.FLOAT, *(cast(arg, Kind.FLOAT) for arg in args))


def cast(x: Expr, kind: Kind) -> Expr:
    if x.kind is kind:
        return x
    if kind is Kind.BOOL:
        return compare("ne", x, 0)
    if x.is_literal and (kind is Kind.FLOAT or x.bounds):
        return literal(float(x.value) if kind is Kind.FLOAT else int(x.value))
    if x.kind is Kind.FLOAT and x.bounds is None:  # LLVM leaves NaN and overflow undefined
        x = select(compare("lt", absolute(x), 2.0**63), x, -(2.0**63))
    return make(kind.value, kind, x, bounds=x.bounds)


def _alike(a: Operand, b: Operand) -> tuple[Expr, Expr]:
    """Two numbers of one kind."""
    a, b = literal(a), literal(b)
    kind = Kind.FLOAT if Kind.FLOAT in (a.kind, b.kind) else Kind.INT
    return cast(a, kind), cast(b, kind)


def arithmetic(op: str, left: Operand, right: Operand) -> Expr:
    """Add, subtract or multiply."""
    a, b = _alike(left, right)
    apply = getattr(operator, op)
    if a.is_literal and b.is_literal:
        return literal(apply(a.value, b.value))
    if a.is_literal and op != "sub":
        a, b = b, a
    if b.equals(1 if op == "mul" else 0):
        return a
    if a.kind is Kind.INT and b.is_literal:
        # One spelling for `i + 1 - 1` and `i` lets equal paths be recognised.
        if op == "sub":
            return a + -b.value
        if op == "add" and a.op == "add" and a.args[1].is_literal:
            return a.args[0] + (a.args[1].value + b.value)
    corners = [apply(x, y) for x in a.bounds or () for y in b.bounds or ()]
    return make(op, a.kind, a, b, bounds=(min(corners), max(corners)) if corners else None)


def absolute(x: Expr) -> Expr:
    if x.op == "neg":
        return absolute(x.args[0])
    if x.bounds and x.bounds[0] >= 0:
        return x
    return make("abs", x.kind, x, bounds=x.bounds and (0, max(-x.bounds[0], x.bounds[1])))


def compare(op: str, left: Operand, right: Operand) -> Expr:
    """One of lt, le, gt, ge, eq and ne."""
    a, b = _alike(left, right)
    test = getattr(operator, op)
    if a.is_literal and b.is_literal:
        return literal(test(a.value, b.value))
    if a is b and a.kind is Kind.INT:
        return literal(test(0, 0))
    if a.bounds and b.bounds:
        low, high = a.bounds[0] - b.bounds[1], a.bounds[1] - b.bounds[0]
        outcomes = {test(gap, 0) for gap in (low, min(max(0, low), high), high)}
        if len(outcomes) == 1:
            return literal(outcomes.pop())
    return make(op, Kind.BOOL, a, b)


def between(x: Expr, low: int, high: int) -> Expr:
    return compare("ge", x, low) & compare("le", x, high)


def _connect(op: str, a: Expr, b: Expr, decisive: bool) -> Expr:
    a, b = cast(a, Kind.BOOL), cast(b, Kind.BOOL)
    for known, other in ((a, b), (b, a)):
        if known.is_literal:
            return known if known.value == decisive else other
    return a if a is b else make(op, Kind.BOOL, a, b)


def hull(ranges: Iterable[Bounds]) -> Bounds:
    """The smallest range that holds them all."""
    ends: list[int] = []
    for bounds in ranges:
        if bounds is None:
            return None
        ends += bounds
    return (min(ends), max(ends)) if ends else None


def select(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    condition = cast(condition, Kind.BOOL)
    yes = literal(if_true)
    no = literal(if_false)
    if yes.kind is not no.kind:
        yes, no = _alike(yes, no)
    if condition.is_literal or yes is no:
        return no if condition.equals(False) else yes
    return make("select", yes.kind, condition, yes, no, bounds=hull([yes.bounds, no.bounds]))


def clamp(x: Expr, low: int, high: int) -> Expr:
    """The nearest integer from `low` to `high`."""
    if x.within(low, high):
        return x
    raised = select(compare("lt", x, low), low, x)
    return make("min", Kind.INT, raised, literal(high), bounds=(low, high))


def quotient(x: Expr, divisor: int) -> Expr:
    """`x // divisor`, for use where `x` is not negative."""
    if divisor == 1 or x.is_literal:
        return x if divisor == 1 else literal(x.value // divisor)
    bounds = (0, x.bounds[1] // divisor) if x.bounds and x.bounds[0] >= 0 else None
    return make("quotient", Kind.INT, x, literal(divisor), bounds=bounds)


def remainder(x: Expr, divisor: int) -> Expr:
    """`x % divisor`, for use where `x` is not negative."""
    if x.within(0, divisor - 1):
        return x
    if divisor == 1 or x.is_literal:
        return literal(0 if divisor == 1 else x.value % divisor)
    return make("remainder", Kind.INT, x, literal(divisor), bounds=(0, divisor - 1))


def flatten(index: Sequence[Expr], shape: Sequence[int]) -> Expr:
    """The position of an element, in C order."""
    position = literal(0)
    for entry, length in zip(index, shape, strict=True):
        if length != 1:
            position = _rejoined(position, length, entry) or position * length + entry
    return position


def _rejoined(row: Expr, length: int, column: Expr) -> Expr | None:
    """Undo `unflatten`, so that a grid neighbour's address need not wait for a division."""
    (row, down), (column, across) = _less_constant(row), _less_constant(column)
    if row.op != "quotient" or not row.args[1].equals(length):
        return None
    whole = row.args[0]
    return whole + (down * length + across) if column is remainder(whole, length) else None


def _less_constant(x: Expr) -> tuple[Expr, int]:
    return (x.args[0], x.args[1].value) if x.op == "add" and x.args[1].is_literal else (x, 0)


def unflatten(position: Expr, shape: Sequence[int]) -> tuple[Expr, ...]:
    index = []
    for length in reversed(shape):
        index.append(remainder(position, max(length, 1)))
        position = quotient(position, max(length, 1))
    return tuple(reversed(index))


def parts_of(expression: Expr) -> Iterator[Expr]:
    """Every subexpression, once."""
    seen = {expression}
    waiting = [expression]
    while waiting:
        part = waiting.pop()
        yield part
        new = [arg for arg in dict.fromkeys(part.args) if arg not in seen]
        seen.update(new)
        waiting += new
