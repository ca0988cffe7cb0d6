"""Splitting a log density into additive terms and conditions.

This has to come before parameter checks become switches. As a switch, a check is a reduction
that is broadcast over its whole term, so that every element would depend on every site.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.compat import inlined_outputs
from pymc_discrete_hmc.ratios.graph.compiled import in_range
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts


class Term(NamedTuple):
    """`variable.sum()`, times a number and some scalars that no move changes."""

    variable: Variable
    weight: float = 1.0
    factors: tuple[Variable, ...] = ()

    def total(self) -> Variable:
        total = pt.as_tensor(self.variable).sum(dtype="float64")
        scales = [np.float64(self.weight)] * (self.weight != 1) + list(self.factors)
        return pt.mul(total, *scales) if scales else total


def total_of(terms: Sequence[Variable]) -> Variable:
    return pt.add(*(Term(term).total() for term in terms), np.float64(0))


def is_outer_equality(variable: Variable, facts: Facts) -> bool:
    """Whether it compares every element of one array with every element of another."""
    node = variable.owner
    if not node or scalar_name(node.op) != "EQ" or not all(map(facts.is_fixed, node.inputs)):
        return False
    a, b = map(facts.size, node.inputs)
    return min(a, b) > 1 and a * b == facts.size(variable)


def holds_sum(total: Variable, terms: Variable) -> bool:
    """Whether the type of a sum neither rounds its terms nor wraps around."""
    is_whole = np.dtype(terms.dtype).kind != "f"
    return np.dtype(total.dtype).kind == "f" or (is_whole and total.dtype == "int64")


class Split:
    """`terms` and `conditions` change with a move. `rest` sums to what remains of the density."""

    def __init__(self, outputs: Sequence[Variable], facts: Facts) -> None:
        self._facts = facts
        self.terms: list[Term] = []
        self.conditions: list[Variable] = []
        self.rest: list[Variable] = []
        waiting = [Term(output) for output in reversed(outputs)]
        while waiting:
            term = waiting.pop()
            if not facts.is_dependent(term.variable):
                self.rest.append(term.total())
            elif (parts := self._parts(term)) is not None:
                waiting += reversed(parts)
            elif term.variable.type.dtype == "uint64":  # the buffer would give it a sign
                waiting.append(term._replace(variable=term.variable.astype("float64")))
            elif facts.is_fixed(term.variable):
                self.terms.append(term)
            else:
                self.terms.append(term._replace(variable=term.variable.sum()))

    def _is_open(self, variable: Variable) -> bool:
        return bool(variable.owner) and all(map(self._facts.is_fixed, variable.owner.inputs))

    def _parts(self, term: Term) -> list[Term] | None:
        """Terms that add up to this one, if it comes apart."""
        facts, whole = self._facts, term.variable
        if not self._is_open(whole) or not facts.is_fixed(whole) or whole.dtype == "bool":
            return None
        op = whole.owner.op
        inputs = whole.owner.inputs
        name = scalar_name(whole.owner.op)

        def part(variable: Variable, sign: int = 1) -> Term:
            copies = facts.size(whole) // max(facts.size(variable), 1)
            return Term(variable, term.weight * sign * copies, term.factors)

        if isinstance(op, OpFromGraph):
            return [part(inlined_outputs(whole.owner)[whole.index])]
        if isinstance(op, Sum) and not holds_sum(whole, inputs[0]):
            return None
        if isinstance(op, Sum) and is_outer_equality(inputs[0], facts) and not whole.ndim:
            return None  # it has a rule of its own
        if isinstance(op, Sum | Join | MakeVector):
            data = [v for v in inputs if not isinstance(op, Join) or v.ndim]  # not the axis
            return [term._replace(variable=v) for v in data]
        if isinstance(op, CheckParameterValue) or op == in_range:
            for condition in inputs[1:]:
                self._require(condition)
            return [part(inputs[0])]
        is_widened = name == "Cast" and whole.dtype == "float64" and inputs[0].dtype != "uint64"
        if isinstance(op, DimShuffle | Reshape | SpecifyShape | Alloc) or is_widened:
            return [part(inputs[0])]
        if np.dtype(whole.dtype).kind != "f" and whole.dtype != "int64":
            return None  # a narrow integer may wrap around
        if name in ("Add", "Sub", "Neg"):
            signs = {"Add": [1] * len(inputs), "Sub": [1, -1], "Neg": [-1]}[name]
            return [part(v, sign) for v, sign in zip(inputs, signs, strict=True)]
        return self._scaled(term) if name in ("Mul", "TrueDiv") else None

    def _scaled(self, term: Term) -> list[Term] | None:
        facts, node = self._facts, term.variable.owner
        is_quotient = scalar_name(node.op) == "TrueDiv"
        inner = next(v for v in node.inputs if facts.is_dependent(v))
        others = list(node.inputs)
        others.remove(inner)
        if any(facts.is_dependent(v) or facts.size(v) != 1 for v in others):
            return None
        if is_quotient and inner is not node.inputs[0]:
            return None
        scalars = [v.reshape(()).astype("float64") for v in others]
        factors = [1 / scalars[0]] if is_quotient else scalars
        return [Term(inner, term.weight, (*term.factors, *factors))]

    def _require(self, condition: Variable) -> None:
        gathers = All | MakeVector | ScalarFromTensor | DimShuffle
        if not self._facts.is_dependent(condition):
            self.rest.append(pt.switch(pt.as_tensor(condition), 0.0, -np.inf).sum())
        elif self._is_open(condition) and isinstance(condition.owner.op, gathers):
            for part in condition.owner.inputs:
                self._require(part)
        elif condition not in self.conditions:
            self.conditions.append(condition)
