"""From a graph to a tape. A node without a translation runs in NumPy, between instructions."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Dot, Max, Sum
from pytensor.tensor.math import Any as AnyOp
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_discrete_hmc.compat import READS, WRITES, indices_of, inlined_outputs
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ops.tally import BinCount
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind, scalar_name, step_for
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.linear import data_of, is_product
from pymc_discrete_hmc.ratios.graph.terms import holds_sum
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind
from pymc_discrete_hmc.ratios.rules.composites import softmax_graph
from pymc_discrete_hmc.ratios.rules.scalars import FORMULAS, as_dtype
from pymc_discrete_hmc.ratios.tape import machine
from pymc_discrete_hmc.ratios.tape.formulas import can_write, write_formula
from pymc_discrete_hmc.ratios.tape.tape import NumpyStep, Slot, Tape
from pymc_discrete_hmc.ratios.tape.writer import NoTape, Writer, run_at

_MOST_COPIED = 2**18  # numbers of a matrix. With more, the call of NumPy costs little beside it


def taped(
    inputs: Sequence[Variable], outputs: Sequence[Variable], facts: Facts
) -> Callable[..., list[Any]]:
    """Like a `Program`, which it is if the graph is large or has arrays of changing shape.

    Whole numbers are held as doubles, so they are exact only below 2^53.
    """
    try:
        assembler = _Assembler(inputs, facts)
        assembler.add(outputs)
        slots, results = list(map(assembler.slot, inputs)), list(map(assembler.slot, outputs))
    except NoTape:
        return Program(inputs, outputs, facts)
    memory, parts = assembler.writer.finish()
    return Tape(memory, slots, parts, results)


class _Assembler:
    """Gives each variable its addresses on the tape, writing instructions as it goes."""

    def __init__(self, inputs: Sequence[Variable], facts: Facts) -> None:
        self.facts = facts
        self.writer = Writer()
        self._values = {v: self._reserve(v) for v in inputs}

    def _reserve(self, variable: Variable) -> Ints:
        if not self.facts.is_fixed(variable):
            raise NoTape
        shape = self.facts.shape(variable)
        return run_at(self.writer.reserve(shape), shape)

    def is_static(self, variable: Variable) -> bool:
        return variable not in self._values and variable in self.facts

    def __call__(self, variable: Variable) -> Ints:
        if self.is_static(variable):
            return self.writer.constant(self.facts[variable])
        return self._values[variable]

    def slot(self, variable: Variable) -> Any:
        """Where Python finds the variable, or else its static value."""
        if self.is_static(variable):
            return self.facts[variable]
        x = self._values[variable]
        return Slot(self.writer.together(x), x.shape, variable.type.dtype)

    def add(self, outputs: Sequence[Variable]) -> None:
        for node in nodes_behind(outputs, lambda v: v in self._values or v in self.facts):
            if not all(map(self.facts.is_fixed, node.outputs)) or self._outgrows_doubles(node):
                raise NoTape
            if isinstance(node.op, OpFromGraph | Softmax | LogSoftmax):
                self.add(inner := _spelt_out(node))
                results = list(map(self, inner))
            elif (result := self._translated(node)) is not None:
                results = [np.asarray(result)]
            else:
                results = self._in_numpy(node)
            self._values.update(zip(node.outputs, results, strict=True))

    def _outgrows_doubles(self, node: Apply) -> bool:
        """Whether it may give an integer with more digits than a double holds."""
        types = {v.type.dtype for v in node.outputs}
        data = filter(self.is_static, data_of(node) or node.inputs)
        sizes = (np.abs(self.facts[v], dtype=float) for v in data if is_array(v))
        return "uint64" in types or ("int64" in types and any(np.any(x > 2**31) for x in sizes))

    def _translated(self, node: Apply) -> Ints | None:
        is_plain = all(is_array(v) or not hasattr(v.type, "dtype") for v in node.inputs)
        return _translate(node.op, node, self) if is_plain and len(node.outputs) == 1 else None

    def _in_numpy(self, node: Apply) -> list[Ints]:
        inputs, results = list(map(self.slot, node.inputs)), list(map(self._reserve, node.outputs))
        slots = [Slot(self.writer.together(x), x.shape, "float64") for x in results]
        self.writer.hand_over(NumpyStep(node, inputs, slots))
        return results

    def static_index(self, node: Apply) -> tuple | None:
        """The index of a read or a write, if it never changes."""
        if not all(map(self.is_static, node.inputs[1 + isinstance(node.op, WRITES) :])):
            return None

        def evaluated(entry: Any) -> Any:
            if isinstance(entry, slice):
                return slice(*map(evaluated, (entry.start, entry.stop, entry.step)))
            return self.facts[entry] if isinstance(entry, Variable) else entry

        return tuple(map(evaluated, indices_of(node)))


def _spelt_out(node: Apply) -> list[Variable]:
    if isinstance(node.op, OpFromGraph):
        return inlined_outputs(node)
    return [softmax_graph(node)]  # in PyTensor 2 it is an Op of its own


@functools.singledispatch
def _translate(op: Any, node: Apply, value: _Assembler) -> Ints | None:
    return None


@_translate.register
def _elementwise(op: Elemwise, node: Apply, value: _Assembler) -> Ints | None:
    """By the formulas of the ratio compiler."""
    name = scalar_name(op) or ""
    output = node.outputs[0]
    if name not in FORMULAS:
        return None
    symbols = [_symbol(v, k, value) for k, v in enumerate(node.inputs)]
    widen = Kind.of(output.dtype) is Kind.FLOAT and name != "Switch"
    operands = [ex.cast(x, Kind.FLOAT) for x in symbols] if widen else symbols
    formula = as_dtype(FORMULAS[name](*operands), output.dtype)
    if not can_write(formula):
        return None
    known = {x: value(v) for x, v in zip(symbols, node.inputs, strict=True)}
    return np.broadcast_to(write_formula(formula, known, value.writer), value.facts.shape(output))


def _symbol(variable: Variable, number: int, value: _Assembler) -> Expr:
    if value.is_static(variable) and np.size(value.facts[variable]) == 1:
        return ex.literal(np.asarray(value.facts[variable]).item())
    return ex.symbol(f"operand{number}", Kind.of(variable.dtype))


@_translate.register(Sum)
@_translate.register(Max)
@_translate.register(All)
@_translate.register(AnyOp)
def _reduction(op: Any, node: Apply, value: _Assembler) -> Ints | None:
    x = value(node.inputs[0])
    writer = value.writer
    axes = tuple(range(x.ndim)) if op.axis is None else tuple(a % x.ndim for a in op.axis)
    if isinstance(op, Sum | Max):
        is_wide = isinstance(op, Max) or holds_sum(node.outputs[0], node.inputs[0])
        code = machine.SUM if isinstance(op, Sum) else machine.LARGEST
        return writer.reduce(code, x, axes) if is_wide else None
    zeros = writer.reduce(
        machine.SUM, writer.elementwise(machine.EQUAL, x, writer.constant(0)), axes
    )
    allowed = 1 if isinstance(op, All) else np.prod([x.shape[axis] for axis in axes])
    return writer.elementwise(machine.LESS, zeros, writer.constant(allowed))


@_translate.register
def _check(op: CheckParameterValue, node: Apply, value: _Assembler) -> Ints | None:
    if not op.can_be_replaced_by_ninf:
        return None
    result = value(node.inputs[0])
    impossible = value.writer.constant(-np.inf)
    for condition in node.inputs[1:]:
        result = value.writer.elementwise(machine.SELECT, value(condition), result, impossible)
    return result


@_translate.register
def _tally(op: BinCount, node: Apply, value: _Assembler) -> Ints:
    weights, cells = np.broadcast_arrays(value(node.inputs[1]), value(node.inputs[2]))
    operands = *map(value.writer.together, (weights, cells)), cells.size
    return value.writer.write(machine.TALLY, value.facts.shape(node.outputs[0]), *operands)


@_translate.register(Reshape)
@_translate.register(SpecifyShape)
@_translate.register(ScalarFromTensor)
@_translate.register(TensorFromScalar)
@_translate.register(ViewOp)
def _reshape(op: Any, node: Apply, value: _Assembler) -> Ints:
    return value(node.inputs[0]).reshape(value.facts.shape(node.outputs[0]))


@_translate.register
def _transpose(op: DimShuffle, node: Apply, value: _Assembler) -> Ints:
    return step_for(node)(value(node.inputs[0]))[0]


@_translate.register
def _broadcast(op: Alloc, node: Apply, value: _Assembler) -> Ints:
    return np.broadcast_to(value(node.inputs[0]), value.facts.shape(node.outputs[0]))


@_translate.register
def _vector(op: MakeVector, node: Apply, value: _Assembler) -> Ints:
    return np.array(list(map(value, node.inputs)), np.int64)


@_translate.register
def _join(op: Join, node: Apply, value: _Assembler) -> Ints | None:
    first, *rest = node.inputs
    if first.ndim:
        return np.concatenate(list(map(value, node.inputs)), op.axis)
    # In PyTensor 2 the axis is an input.
    is_known = value.is_static(first)
    return np.concatenate(list(map(value, rest)), int(value.facts[first])) if is_known else None


@_translate.register
def _running_sum(op: CumOp, node: Apply, value: _Assembler) -> Ints | None:
    """Short ones only, as in ordered parameters: each element takes an instruction."""
    x = value(node.inputs[0])
    if op.mode != "add" or op.axis is None or node.outputs[0].dtype != "float64":
        return None
    if not 0 < x.shape[op.axis] <= 32:
        return None
    add = functools.partial(value.writer.elementwise, machine.ADD)
    return np.stack(list(itertools.accumulate(np.moveaxis(x, op.axis, 0), add)), op.axis)


@_translate.register(Dot)
@_translate.register(Blockwise)
def _product(op: Any, node: Apply, value: _Assembler) -> Ints | None:
    """Of a design matrix and one column. The tape holds a copy of the matrix."""
    if not is_product(node) or [v.ndim for v in node.inputs] != [2, 2]:
        return None
    design, column = node.inputs
    if not value.is_static(design) or node.outputs[0].dtype != "float64":
        return None
    matrix, weights = value.facts[design], value(column)
    if weights.shape[1] != 1 or not 0 < matrix.size <= _MOST_COPIED:
        return None
    if not np.isfinite(matrix).all():
        return None
    rows, first = map(value.writer.together, (value.writer.constant(matrix.T), weights))
    return value.writer.write(machine.COMBINE, (len(matrix), 1), rows, first, weights.size)


def _read(op: Any, node: Apply, value: _Assembler) -> Ints | None:
    source, *rest = node.inputs
    if (index := value.static_index(node)) is not None:
        return value(source)[index]
    if source.ndim != 1 or len(indices := indices_of(node)) != 1 or indices[0] is not rest[0]:
        return None
    if not is_array(rest[0]) or rest[0].dtype == "bool":
        return None
    table, places = value(source), value(rest[0])
    operands = *map(value.writer.together, (table, places)), table.size
    return value.writer.write(machine.TAKE, places.shape, *operands)


def _write(op: Any, node: Apply, value: _Assembler) -> Ints | None:
    is_cast = node.inputs[1].dtype != node.outputs[0].dtype
    if not op.set_instead_of_inc or is_cast or (index := value.static_index(node)) is None:
        return None
    result = value(node.inputs[0]).copy()
    result[index] = value(node.inputs[1])
    return result


for _ops, _function in ((READS, _read), (WRITES, _write)):
    for _op in _ops:
        _translate.register(_op, _function)
