"""From PyTensor variables to tensors of the IR, by one rule for each Op."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import is_array
from pymc_discrete_hmc.ratios.graph.ties import Ties, may_jump
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.gather import broadcast
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor, cast
from pymc_discrete_hmc.ratios.nodes.calls import PythonCall, Recomputed
from pymc_discrete_hmc.ratios.nodes.states import Sampled, state_for
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored
from pymc_discrete_hmc.ratios.verdicts import Verdicts

_MAX_PATHS = 12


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
    """Turns each variable of a density into a tensor, once, by the rule for its Op."""

    def __init__(self, density: Density, is_strict: bool = True) -> None:
        self.density = density
        self.is_strict = is_strict
        self.facts = density.facts()
        self.layout = Layout(int(density.starts[-1]))
        self.ties = Ties(self.facts, density.ranges(self.facts))
        self.unsettled: set[Variable] = set()  # the tests for ties, whose own ties do not matter
        self.conditions: list[Condition] = []
        self.states: list[Sampled] = []
        self._tensors: dict[Variable, Tensor] = {}
        self._stores: dict[Tensor, Store] = {}
        for domain, first in zip(density.domains, density.starts, strict=False):
            state = state_for(
                self.layout, domain.shape, domain.bounds, domain.firsts or [int(first)]
            )
            state.is_permutation = domain.is_permutation
            self.states.append(state)
            self._tensors[domain.variable] = state

    @functools.cached_property
    def verdicts(self) -> Verdicts:
        return Verdicts(self.density, self.ties)

    def __call__(self, variable: Variable) -> Tensor:
        if variable not in self._tensors:
            tensor = self._lower(variable)
            if tensor.shape != self.facts.shape(variable):
                raise AssertionError(f"the rule for {variable.owner.op} gave a wrong shape")
            self._tensors[variable] = cast(tensor, Kind.of(variable.type.dtype))
        return self._tensors[variable]

    def _lower(self, variable: Variable) -> Tensor:
        node = variable.owner
        is_dependent = self.facts.is_dependent(variable)
        if node and all(self._has_steady_shape(v) for v in node.inputs):
            wants_rule = is_dependent or isinstance(node.op, DimShuffle | Alloc)  # views are free
            if (
                wants_rule
                and not self._may_misread(node)
                and (tensor := rule(node.op, variable, self))
            ):
                return tensor
        return self._recompute(variable) if is_dependent else self._table(variable)

    def _may_misread(self, node: Apply) -> bool:
        """The buffer's words are signed, so a rule would take a large uint64 to be negative."""
        unsigned = [v for v in node.inputs if is_array(v) and v.type.dtype == "uint64"]
        if not unsigned or isinstance(node.op, DimShuffle | Alloc):
            return False
        return not all(self(v).generic.within(0, 2**63 - 1) for v in unsigned)

    def is_fragile(self, variable: Variable) -> bool:
        return variable not in self.unsettled and self.ties.is_fragile(variable)

    def truth(self, variable: Variable) -> Tensor:
        """A variable of which it matters only whether it is zero."""
        is_loose = self.ties.is_loose(variable)
        return self(pt.neq(variable, 0) if is_loose else variable)

    def _has_steady_shape(self, variable: Variable) -> bool:
        if is_array(variable):
            return self.facts.is_fixed(variable)
        return variable in self.facts and not hasattr(variable.type, "dtype")  # a fixed slice

    def _table(self, variable: Variable) -> Tensor:
        shape = self.facts.shape(variable)
        if variable not in self.facts or 0 in shape:
            return Table(self.layout, variable, shape)
        values = np.asarray(self.facts[variable])
        values = values.astype(np.int64) if values.dtype == np.uint64 else values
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
        """An input that is read `size` times. If that is often, it is computed only once.

        So is one with very many paths, or each step of a recursion would repeat all earlier ones.
        """
        x = self(variable)
        is_costly = size >= 8 * x.size or len(x.paths) > _MAX_PATHS
        return self.store(x) if x.paths and not x.is_cheap and is_costly else x

    def require(self, holds: Tensor, certain: Expr | None = None) -> None:
        holds = cast(holds, Kind.BOOL)
        certain = certain or ex.literal(False)
        if not holds.generic.equals(True) and not certain.equals(True):
            self.conditions.append(Condition(holds, certain))

    def _recompute(self, variable: Variable) -> Tensor:
        """Fall back on PyTensor for this node, and all before it whose shapes are not fixed."""
        facts, node = self.facts, variable.owner
        outputs = list(filter(facts.is_fixed, node.outputs))
        if variable in self.verdicts.variables:
            inputs = self.density.inputs
            function = self.verdicts.function(outputs)
            call = PythonCall(operation_name(node.op), lambda: function, self.is_strict)
            return self._called(call, inputs, outputs)[variable.index]

        def is_input(v: Variable) -> bool:
            # The branch that is not taken must not run: its index may be out of range.
            is_lazy = isinstance(node.op, IfElse) and facts.is_dependent(v)
            return v in facts or (facts.is_fixed(v) and not is_lazy)

        region = [*nodes_behind(node.inputs, is_input), node]
        culprit = node if isinstance(node.op, IfElse) else region[0]
        # A running sum must not decide a tie, so PyTensor also does the arithmetic before a jump.
        before = [v for part in region if may_jump(part) for v in part.inputs]
        region += nodes_behind(before, lambda v: is_input(v) and not self.may_drift(v))
        inside = {v for part in region for v in part.outputs}
        read = dict.fromkeys(v for part in region for v in part.inputs)
        inputs = [v for v in read if v not in inside and v not in facts]
        tensors = self.recompute(inputs, outputs, operation_name(culprit.op))
        return tensors[outputs.index(variable)]

    def may_drift(self, variable: Variable) -> bool:
        """Whether our last bits may differ from PyTensor's, in a way that a tie could show."""
        if variable in self.facts or not self.ties.is_loose(variable):
            return False
        return self.facts.is_dependent(variable) or not self.ties(variable).sources

    def recompute(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], name: str
    ) -> list[Tensor]:
        options = self.density.compile_kwargs
        call = PythonCall(
            name, lambda: compile_part(inputs, outputs, self.facts, options), self.is_strict
        )
        return self._called(call, inputs, outputs)

    def _called(
        self, call: PythonCall, inputs: Sequence[Variable], outputs: Sequence[Variable]
    ) -> list[Tensor]:
        results = [(self.facts.shape(v), Kind.of(v.type.dtype)) for v in outputs]
        node = Recomputed(self.layout, call, [self.store(self(v)) for v in inputs], results)
        self._tensors.update(zip(outputs, node.outputs, strict=True))
        return node.outputs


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
