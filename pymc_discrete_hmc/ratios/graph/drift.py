"""How far our value of a float may be from PyTensor's.

We keep running sums, and have our own `exp`. PyTensor's Numba backend reorders sums, fuses
products and divides by multiplying. So only the simplest arithmetic gives both the same bits.
"""

import functools
import operator
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.math import Max, Min, Prod
from pytensor.tensor.special import Softmax

from pymc_discrete_hmc.compat import Cholesky, inlined_outputs
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.linear import applied_to, data_of, is_product, is_sum
from pymc_discrete_hmc.ratios.graph.ranges import SELECTIONS, Ranges

STEPWISE = ("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Sign", "IntDiv")

_COPIES = ("Cast", "Identity", "Second", "Switch", "Neg", "Abs", "Clip")
_COPIES_OR_EXTREMES = (*_COPIES, "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum")
_PRODUCTS = ("Mul", "Sqr", "TrueDiv", "Reciprocal", "Sqrt", "Pow", "Log1p", "Expm1", "Tanh")
_POSITIVE = ("Exp", "Exp2", "Sigmoid", "Softplus", "Erfc", "Erfcx")
_LINKS = (*_POSITIVE, "Expm1", "Erf", "Tanh")
_MAX_PLACES = 16  # binary places of a short number, which leaves it 37 before the point


class Grade(IntEnum):
    """How far two ways of computing a float may disagree, from least to most."""

    SHORT = 0  # has so few binary digits that its sums and products are exact
    GIVEN = 1  # a copy of an input
    ROUNDED = 2  # by one operation, and so in the same way by all
    LOOSE = 3


class Drift(NamedTuple):
    """What is known of one variable's rounding error."""

    grade: Grade
    places: int = 0  # of a short number
    is_relative: bool = True  # its error is a small share of itself, so its sign is sure
    is_summed: bool = False  # it comes from many elements that moves change
    has_singles: bool = False
    sources: frozenset[Variable] = frozenset()  # the continuous variables that it varies with

    @property
    def tolerance(self) -> float:
        """A share of the magnitude. A running sum is added afresh when it may be 1e-10 off."""
        return 1e-5 if self.has_singles else 1e-9


def is_float(variable: Variable) -> bool:
    return is_array(variable) and np.dtype(variable.type.dtype).kind == "f"


def joined(parts: Sequence[Drift]) -> Drift:
    """The worst of each."""
    return Drift(
        max((x.grade for x in parts), default=Grade.SHORT),
        max((x.places for x in parts), default=0),
        all(x.is_relative for x in parts),
        any(x.is_summed for x in parts),
        any(x.has_singles for x in parts),
        frozenset().union(*(x.sources for x in parts)),
    )


class Drifts:
    """Works out each variable's `Drift` when it is first asked for."""

    def __init__(self, facts: Facts, ranges: Ranges) -> None:
        self.facts = facts
        self.ranges = ranges
        self._found: dict[Variable, Drift] = {}
        self._magnitudes: dict[Variable, Variable] = {}

    def __call__(self, variable: Variable) -> Drift:
        for node in nodes_behind([variable], lambda v: v in self._found or not is_float(v)):
            self._found.update({v: self._of_output(v) for v in node.outputs if is_float(v)})
        if variable not in self._found:
            self._found[variable] = self._of_leaf(variable)
        return self._found[variable]

    def is_loose(self, variable: Variable) -> bool:
        return self(variable).grade is Grade.LOOSE

    def _of_leaf(self, variable: Variable) -> Drift:
        if not is_array(variable):
            return Drift(Grade.GIVEN if hasattr(variable.type, "dtype") else Grade.SHORT)
        if not is_float(variable):
            return Drift(Grade.SHORT)
        if variable in self.facts:
            return _of_values(np.asarray(self.facts[variable], np.float64))
        is_data = isinstance(variable, SharedVariable)
        return Drift(Grade.GIVEN, sources=frozenset(() if is_data else [variable]))

    def _of_output(self, variable: Variable) -> Drift:
        node = variable.owner
        name = scalar_name(node.op)
        if isinstance(node.op, OpFromGraph) and not isinstance(node.op, Softmax):
            return self(inlined_outputs(node)[variable.index])
        if name in STEPWISE:
            return Drift(Grade.SHORT)
        operands = node.inputs[1:] if name in ("Switch", "Second") else data_of(node) or node.inputs
        found = joined([self(v) for v in operands])
        grade, places = self._grade(variable, operands, found)
        is_copy = grade == found.grade and all(v.type.dtype == variable.dtype for v in operands)
        is_rounded = grade > Grade.SHORT and not is_copy and variable.type.dtype != "float64"
        is_moving = self.facts.is_dependent(variable)
        is_many = not name and (is_sum(node) or not data_of(node))
        # Terms may cancel or add up to a round number. Past a link function, only by chance.
        is_link = bool(found.sources) and name in _LINKS
        return Drift(
            Grade.LOOSE if is_rounded else grade,
            places,
            grade < Grade.LOOSE
            or (bool(found.sources) and not is_moving)
            or self._is_relative(variable, operands, found),
            (found.is_summed or (is_many and is_moving)) and not is_link,
            found.has_singles or is_rounded,
            found.sources,
        )

    def _grade(
        self, variable: Variable, operands: Sequence[Variable], found: Drift
    ) -> tuple[Grade, int]:
        node = variable.owner
        name = scalar_name(node.op)
        is_moved = bool(data_of(node)) and not is_sum(node)
        if name in _COPIES_OR_EXTREMES or is_moved or isinstance(node.op, SELECTIONS):
            return found.grade, found.places
        if name == "Sqr" or (name == "Pow" and self.ranges(operands[1]) == (2, 2)):
            name = "Mul"
            operands = [operands[0]] * 2
        if found.grade is Grade.SHORT:
            if name in ("Add", "Sub", "Mod") or is_sum(node):
                return Grade.SHORT, found.places
            places = sum(self(v).places for v in operands)
            if (name == "Mul" or is_product(node)) and places <= _MAX_PLACES:
                return Grade.SHORT, places
        if name == "Mul":
            operands = [v for v in operands if not self._is_unit(v)]
            if len(operands) == 1:
                return found.grade, found.places
        is_one_step = name in ("Add", "Sub", "Mul") and len(operands) == 2
        return Grade.ROUNDED if is_one_step and found.grade <= Grade.GIVEN else Grade.LOOSE, 0

    def _is_unit(self, variable: Variable) -> bool:
        """Whether it is -1, 0 or 1."""
        if self(variable).grade is not Grade.SHORT or self(variable).places:
            return False
        return max(map(abs, self.ranges(variable))) <= 1

    def _is_relative(self, variable: Variable, operands: Sequence[Variable], found: Drift) -> bool:
        node = variable.owner
        name = scalar_name(node.op)
        if name in _POSITIVE or isinstance(
            getattr(node.op, "core_op", node.op), Softmax | Cholesky
        ):
            return True
        if not found.is_relative:
            return False
        if name == "Add" or is_sum(node) or is_product(node):
            return all(self.ranges(v)[0] >= 0 for v in operands)
        is_plain = bool(data_of(node)) or isinstance(node.op, (*SELECTIONS, Prod))
        return is_plain or name in (*_COPIES_OR_EXTREMES, *_PRODUCTS)

    def magnitude(self, variable: Variable) -> Variable:
        """The size of what went into each element. Its error is a small share of that."""
        if variable not in self._magnitudes:
            size = abs(pt.as_tensor(variable).astype("float64"))
            is_plain = self(variable).is_relative
            self._magnitudes[variable] = size if is_plain else self._gathered(variable, size)
        return self._magnitudes[variable]

    def _gathered(self, variable: Variable, size: Variable) -> Variable:
        node = variable.owner
        name = scalar_name(node.op)
        if isinstance(node.op, OpFromGraph):
            return self.magnitude(inlined_outputs(node)[variable.index])
        if data_of(node):
            return applied_to(variable, self.magnitude)
        if isinstance(node.op, Max | Min):
            return self.magnitude(node.inputs[0]).max(node.op.axis)
        if is_product(node):
            return node.op(*map(self.magnitude, node.inputs))
        if name == "Switch":
            return pt.switch(node.inputs[0], *map(self.magnitude, node.inputs[1:]))
        if name in ("Add", "Sub", "Mul", "Mod", "Neg", "Abs", "Cast"):
            combine = operator.mul if name == "Mul" else operator.add
            return functools.reduce(combine, map(self.magnitude, node.inputs))
        return size + (sum(self._slopes(variable)) if name else 1.0)

    def _slopes(self, variable: Variable) -> list[Variable]:
        """What the error of each input does to an elementwise function, by differences."""
        node = variable.owner
        step = self(variable).tolerance
        slopes = []
        for k, x in enumerate(node.inputs):
            if self.is_loose(x):
                moved = [*node.inputs[:k], x + step * self.magnitude(x), *node.inputs[k + 1 :]]
                slopes.append(abs(node.op(*moved) - variable) / step)
        return slopes


def _of_values(values: np.ndarray) -> Drift:
    values = values[np.isfinite(values)]
    if np.all(abs(values) < 2**36):
        for places in (0, 1, 2, 4, 8):
            if np.array_equal(np.rint(scaled := values * 2**places), scaled):
                return Drift(Grade.SHORT, places)
    return Drift(Grade.GIVEN)
