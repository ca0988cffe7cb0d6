"""Indices that are out of range only where a switch does not select what they read.

`switch(z < 3, table[z], 0)` computes both branches. Here such an index is clipped, and the
elements that come of it are marked. A state is impossible only if a mark outlasts the switches.
"""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_discrete_hmc.compat import READS, WRITES, IfElse
from pymc_discrete_hmc.ratios.graph.compiled import in_range, integer_indices
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.linear import applied_to, data_of, data_places, is_product
from pymc_discrete_hmc.ratios.graph.ranges import Ranges


def with_lazy_indices(outputs: Sequence[Variable], facts: Facts, ranges: Ranges) -> list[Variable]:
    """The same outputs, which raise an `IndexError` only for an index whose value they use."""
    return [_Marker(output, facts, ranges).result() for output in outputs]


class _Marker:
    """Finds the indices behind one output whose values a `switch` may discard."""

    def __init__(self, output: Variable, facts: Facts, ranges: Ranges) -> None:
        self._output = output
        self._facts = facts
        self._ranges = ranges
        self._copies: dict[Variable, Variable] = {}
        self._marks: dict[Variable, Variable] = {}  # of the copies, and in their shapes

    def result(self) -> Variable:
        nodes = list(nodes_behind([self._output], lambda v: False))
        switches = {x for x in nodes if scalar_name(x.op) == "Switch"}
        if not switches or not any(isinstance(x.op, READS + WRITES) for x in nodes):
            return self._output
        branches = [v for x in switches - self._bounds_tests() for v in x.inputs[1:]]
        optional = set(nodes_behind(branches, lambda v: False))
        conditions = []
        for node in nodes:
            copy = self._copy(node, node in optional)
            for new in copy.outputs if node not in optional else ():
                if new in self._marks:
                    conditions.append(pt.all(~self._marks.pop(new)))
        output = self._copies.get(self._output, self._output)
        return in_range(output, *conditions) if conditions else output

    def _bounds_tests(self) -> set[Apply]:
        """The switches at the top whose other branch is minus infinity: they excuse nothing."""
        found = set()
        node = self._output.owner
        while node and (isinstance(node.op, CheckAndRaise) or scalar_name(node.op) == "Switch"):
            rest = node.inputs[:1]
            if not isinstance(node.op, CheckAndRaise):
                rest = [v for v in node.inputs[1:] if not _is_minus_infinity(v)]
                if len(rest) != 1:
                    break
                found.add(node)
            node = rest[0].owner
        return found

    def _copy(self, node: Apply, is_optional: bool) -> Apply:
        inputs = [self._copies.get(v, v) for v in node.inputs]
        copy = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        flags = self._bad_indices(copy) if is_optional else {}
        if flags:
            safe = {index: clipped for (index, _), (clipped, _) in flags.items()}
            copy = copy.op.make_node(*(safe.get(v, v) for v in inputs))
        if copy is not node:
            self._copies.update(zip(node.outputs, copy.outputs, strict=True))
        for output in copy.outputs:
            marks = [self._read_marks(output, axis, *x) for (_, axis), x in flags.items()]
            marks += self._passed_marks(output)
            if marks:
                self._marks[output] = _spread(functools.reduce(operator.or_, marks), output)
        return copy

    def _bad_indices(self, node: Apply) -> dict[tuple[Variable, int], tuple[Variable, Variable]]:
        """For each doubtful index and its axis: a safe index, and where it is bad."""
        if not isinstance(node.op, READS + WRITES):
            return {}
        found = {}
        lengths = self._facts.partial_shape(node.inputs[0])
        for index, axis in integer_indices(node):
            low, high = self._ranges(index)
            length = lengths[axis]
            is_alone = sum(v is index for v in node.inputs) == 1
            if length and is_alone and (low < -length or high >= length or index in self._marks):
                wide = pt.as_tensor(index).astype("int64")
                is_bad = (wide < -length) | (wide >= length) | self._marks.get(index, np.False_)
                found[index, axis] = _like(index, pt.clip(wide, -length, length - 1)), is_bad
        return found

    def _read_marks(self, output: Variable, axis: int, index: Variable, bad: Variable) -> Variable:
        """The same read, from an array whose first row is false and whose second is true."""
        source, *rest = output.owner.inputs
        if isinstance(output.owner.op, WRITES) or not self._facts.is_fixed(source):
            return bad.any()
        shape = list(self._facts.shape(source))
        shape[axis] = 2
        rows = np.array([False, True]).reshape([2 if a == axis else 1 for a in range(source.ndim)])
        rest = [_like(index, bad.astype("int64")) if v is index else v for v in rest]
        return output.owner.op(pt.alloc(rows, *shape), *rest)

    def _passed_marks(self, output: Variable) -> list[Variable]:
        node, marks = output.owner, self._marks
        marked = [v for v in node.inputs if v in marks]
        if not marked or isinstance(node.op, Shape | Shape_i):
            return []
        if scalar_name(node.op) == "Switch" or isinstance(node.op, IfElse):
            test, *branches = node.inputs
            branches = branches[output.index :: len(node.outputs)]
            chosen = pt.switch(test, *(marks.get(v, np.False_) for v in branches))
            return [chosen, *([marks[test]] if test in marks else [])]
        if isinstance(node.op, CheckParameterValue) and node.inputs[0] in marks:
            return [marks[node.inputs[0]]]  # its conditions are about the same elements
        if isinstance(node.op, Elemwise) or not node.inputs[0].type.ndim + len(node.inputs) - 1:
            return [marks[v] for v in marked]
        if isinstance(node.op, CAReduce):
            return [marks[marked[0]].any(node.op.axis)]
        if is_product(node):
            a, b = node.inputs
            pairs = [(self._counts(a), pt.ones(b.shape)), (pt.ones(a.shape), self._counts(b))]
            return [node.op(*x) > 0 for v, x in zip((a, b), pairs, strict=True) if v in marks]
        others = [v for k, v in enumerate(node.inputs) if k not in data_places(node) and v in marks]
        is_moved = any(v in marks for v in data_of(node))
        moved = [applied_to(output, self._counts) > 0] if is_moved else []
        return moved + [marks[v].any() for v in others]

    def _counts(self, variable: Variable) -> Variable:
        mark = self._marks.get(variable, pt.constant(np.False_))
        return _spread(mark, variable).astype("float64")


def _like(index: Variable, value: Variable) -> Variable:
    return value if isinstance(index.type, pt.TensorType) else pt.scalar_from_tensor(value)


def _spread(mark: Variable, like: Variable) -> Variable:
    return pt.second(like, mark) if isinstance(like.type, pt.TensorType) else mark.any()


def _is_minus_infinity(variable: Variable) -> bool:
    value = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return not isinstance(value, Variable) and value == -math.inf
