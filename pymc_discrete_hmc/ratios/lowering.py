"""From PyTensor variables to tensors of the IR, by one rule for each Op."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import is_array
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.gather import broadcast
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor, cast
from pymc_discrete_hmc.ratios.nodes.calls import PythonCall, Recomputed
from pymc_discrete_hmc.ratios.nodes.stored import State, Store, Stored


class Condition(NamedTuple):
    """A state is impossible unless all of `holds` is true. If `certain`, it always is."""

    holds: Tensor
    certain: Expr


@functools.singledispatch
def rule(op: Any, variable: Variable, lowering: "Lowering") -> Tensor | None:
    """The tensor for `variable`, an output of `op`. None asks for it to be recomputed in full.

    A rule is called only if all arrays that the node reads have fixed shapes.
    """
    return None


def rule_for(*op_types: type) -> Callable[[Callable], Callable]:
    def register(function: Callable) -> Callable:
        for op_type in op_types:
            rule.register(op_type, function)
        return function

    return register


class Lowering:
    def __init__(self, density: Density, is_strict: bool = True) -> None:
        self.density, self.is_strict = density, is_strict
        self.facts, self.layout = density.facts(), Layout()
        self.conditions: list[Condition] = []
        self.states: list[State] = []
        self._tensors: dict[Variable, Tensor] = {}
        self._stores: dict[Tensor, Store] = {}
        alone = len(density.domains) == 1
        for domain, first in zip(density.domains, density.starts, strict=False):
            state = State(self.layout, domain.shape, domain.bounds, int(first), alone)
            state.is_permutation = domain.is_permutation
            self.states.append(state)
            self._tensors[domain.variable] = state

    def __call__(self, variable: Variable) -> Tensor:
        if variable not in self._tensors:
            tensor = self._lower(variable)
            if tensor.shape != self.facts.shape(variable):
                raise AssertionError(f"the rule for {variable.owner.op} gave a wrong shape")
            self._tensors[variable] = cast(tensor, Kind.of(variable.type.dtype))
        return self._tensors[variable]

    def _lower(self, variable: Variable) -> Tensor:
        node, is_dependent = variable.owner, self.facts.is_dependent(variable)
        if node and all(self._has_steady_shape(v) for v in node.inputs):
            wants_rule = is_dependent or isinstance(node.op, DimShuffle | Alloc)  # views are free
            if wants_rule and (tensor := rule(node.op, variable, self)):
                return tensor
        return self._recompute(variable) if is_dependent else self._table(variable)

    def _has_steady_shape(self, variable: Variable) -> bool:
        if is_array(variable):
            return self.facts.is_fixed(variable)
        return variable in self.facts and not hasattr(variable.type, "dtype")  # a fixed slice

    def _table(self, variable: Variable) -> Tensor:
        shape = self.facts.shape(variable)
        if variable not in self.facts or 0 in shape:
            return Table(self.layout, variable, shape)
        values = np.asarray(self.facts[variable])
        first = values.flat[0]
        if not np.all(values == first):
            return Table(self.layout, variable, shape, _rough_bounds(values))
        table = Table(self.layout, pt.constant(np.asarray(first), dtype=values.dtype.name), ())
        # Other numbers stay out of the source, so that new data need no new compilation.
        if values.dtype.kind != "f" or math.isinf(first) or (4 * float(first)).is_integer():
            table.literal = ex.literal(first.item())
        return broadcast(table, shape)

    def store(self, x: Tensor) -> Stored | Table:
        """The tensor as an array in the buffer."""
        if isinstance(x, Stored | Table):
            return x
        if x not in self._stores:
            self._stores[x] = Store(self.layout, x)
        return self._stores[x]

    def spread(self, variable: Variable, size: int) -> Tensor:
        """An input that is read `size` times. If that is often, it is computed only once."""
        x = self(variable)
        return self.store(x) if x.paths and not x.is_cheap and size >= 8 * x.size else x

    def require(self, holds: Tensor, certain: Expr | None = None) -> None:
        holds, certain = cast(holds, Kind.BOOL), certain or ex.literal(False)
        if not holds.generic.equals(True) and not certain.equals(True):
            self.conditions.append(Condition(holds, certain))

    def _recompute(self, variable: Variable) -> Tensor:
        """Fall back on PyTensor for this node, and all before it whose shapes are not fixed."""
        facts, node = self.facts, variable.owner
        outputs = list(filter(facts.is_fixed, node.outputs))

        def is_input(v: Variable) -> bool:
            # The branch that is not taken must not run: its index may be out of range.
            is_lazy = isinstance(node.op, IfElse) and facts.is_dependent(v)
            return v in facts or (facts.is_fixed(v) and not is_lazy)

        region = [*nodes_behind(node.inputs, is_input), node]
        inside = {v for part in region for v in part.outputs}
        read = dict.fromkeys(v for part in region for v in part.inputs)
        inputs = [v for v in read if v not in inside and v not in facts]
        culprit = node if isinstance(node.op, IfElse) else region[0]
        tensors = self.recompute(inputs, outputs, operation_name(culprit.op))
        self._tensors.update(zip(outputs, tensors, strict=True))
        return self._tensors[variable]

    def recompute(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], name: str
    ) -> list[Tensor]:
        options = self.density.compile_kwargs
        call = PythonCall(
            name, lambda: compile_part(inputs, outputs, self.facts, options), self.is_strict
        )
        results = [(self.facts.shape(v), Kind.of(v.type.dtype)) for v in outputs]
        return Recomputed(self.layout, call, [self.store(self(v)) for v in inputs], results).outputs


def operation_name(op: Any) -> str:
    inner = getattr(op, "core_op", None) or op
    return type(inner.scalar_op if isinstance(op, pt.elemwise.Elemwise) else inner).__name__


def _rough_bounds(values: np.ndarray) -> Bounds:
    """Bounds of whole numbers, rounded outward so that similar data give the same source."""
    if values.dtype.kind == "f" and not np.array_equal(values, np.floor(values)):
        return None
    low, high = float(values.min()), float(values.max())
    for reach in (1, 2**16, 2**31):
        if max(-low, high) <= reach:
            return (0 if low >= 0 else -reach, reach)
    return None
