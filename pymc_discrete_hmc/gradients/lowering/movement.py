"""Operations that only move elements. With an index that is data, they make no node."""

import math
from typing import Any

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS, READS, WRITES, indices_of
from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, spans
from pymc_discrete_hmc.gradients.circuit.nodes import ZERO
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.compiled import integer_indices
from pymc_discrete_hmc.ratios.graph.evaluate import step_for

_RESHAPES = (
    *(Reshape, SpecifyShape, JoinDims, SplitDims, ScalarFromTensor, TensorFromScalar),
    *(ViewOp, DeepCopyOp, *DIMS_CONVERSIONS),
)


def _reshape(op: Any, node: Apply, lowering: Lowering) -> Ints:
    return lowering(node.inputs[0]).reshape(lowering.facts.shape(node.out))


@rule.register
def _transpose(op: DimShuffle, node: Apply, lowering: Lowering) -> Ints:
    return step_for(node)(lowering(node.inputs[0]))[0]


@rule.register
def _broadcast(op: Alloc, node: Apply, lowering: Lowering) -> Ints:
    return lowering(node.inputs[0])


@rule.register
def _vector(op: MakeVector, node: Apply, lowering: Lowering) -> Ints:
    return np.array(list(map(lowering, node.inputs)), np.int64)


@rule.register
def _diagonal(op: ExtractDiag, node: Apply, lowering: Lowering) -> Ints:
    return lowering(node.inputs[0]).diagonal(op.offset, op.axis1, op.axis2)


@rule.register
def _repeat(op: Repeat, node: Apply, lowering: Lowering) -> Ints | None:
    x, times = node.inputs
    is_known = times in lowering.facts
    return np.repeat(lowering(x), lowering.facts[times], op.axis) if is_known else None


@rule.register
def _join(op: Join, node: Apply, lowering: Lowering) -> Ints | None:
    first, *rest = node.inputs
    if first.ndim:
        return np.concatenate(list(map(lowering, node.inputs)), op.axis)
    if first not in lowering.facts:  # in PyTensor 2 the axis is an input
        return None
    return np.concatenate(list(map(lowering, rest)), int(lowering.facts[first]))


def _index(node: Apply, lowering: Lowering) -> list[Any] | None:
    """With data as values, and whole numbers that move as variables. None if anything else does."""
    facts = lowering.facts
    whole = [index for index, _ in integer_indices(node)]
    index = []
    for entry in indices_of(node):
        parts = [entry.start, entry.stop, entry.step] if isinstance(entry, slice) else [entry]
        parts = [facts[x] if isinstance(x, Variable) and x in facts else x for x in parts]
        is_whole = not isinstance(entry, slice) and entry in whole
        if not is_whole and any(isinstance(x, Variable) for x in parts):
            return None
        index.append(slice(*parts) if isinstance(entry, slice) else parts[0])
    return index


def _read(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    source = lowering(node.inputs[0])
    if (index := _index(node, lowering)) is None:
        return None
    entries = [k for k, x in enumerate(index) if isinstance(x, Variable)]
    if not entries:
        return np.asarray(source[tuple(index)])
    axes = [axis for x, axis in integer_indices(node) if x not in lowering.facts]
    places = [
        _checked(lowering(index[k]), source.shape[axis], lowering)
        for k, axis in zip(entries, axes, strict=True)
    ]
    return _take(lowering.circuit, source, index, list(zip(entries, axes, places, strict=True)))


def _checked(places: Ints, length: int, lowering: Lowering) -> Ints:
    """Counted from the start."""
    c = lowering.circuit
    end = c.constant(length)
    places = c.apply(o.SELECT, c.apply(o.LESS, places, ZERO), c.apply(o.ADD, places, end), places)
    lowering.require(c.apply(o.ALL, c.apply(o.AT_MOST, ZERO, places), c.apply(o.LESS, places, end)))
    return places


def _take(c: Circuit, source: Ints, index: list[Any], moving: list[tuple[int, int, Ints]]) -> Ints:
    """Each element picks from a list of all that its moving indices can reach.

    `moving` has, for each of those, its entry in the index, its axis and its nodes.
    """
    for entry, _, places in moving:
        index[entry] = np.zeros(places.shape, np.int64)
    numbers = np.arange(source.size).reshape(source.shape)
    corners = np.asarray(numbers[tuple(index)])
    reach, pick = np.zeros(1, np.int64), np.array(ZERO)
    for entry, axis, places in moving:
        length = source.shape[axis]
        reach = np.add.outer(reach, np.arange(length) * math.prod(source.shape[axis + 1 :])).ravel()
        # Indexing an array that has them along this axis lays them out as NumPy lays the result.
        along = np.broadcast_to(places.ravel(), (*np.delete(source.shape, axis), places.size))
        own = [*index[:entry], np.arange(places.size).reshape(places.shape), *index[entry + 1 :]]
        spread = np.moveaxis(along, -1, axis)[tuple(own)]
        pick = c.apply(o.ADD, c.apply(o.MULTIPLY, pick, c.constant(length)), spread)
    distinct, which = np.unique(corners, return_inverse=True)
    lists = c.combine(o.LIST, source.ravel()[distinct[:, None] + reach])
    return c.apply(o.TAKE, lists[which].reshape(corners.shape), pick)


def _write(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    index = _index(node, lowering)
    is_cut = not np.can_cast(node.inputs[1].dtype, node.out.dtype, "same_kind")
    if index is None or is_cut or any(isinstance(x, Variable) for x in index):
        return None
    old = lowering(node.inputs[0])
    cells = np.asarray(np.arange(old.size).reshape(old.shape)[tuple(index)])
    given = lowering(node.inputs[1])
    given = np.broadcast_to(given, np.broadcast_shapes(given.shape, cells.shape)).ravel()
    result, cells = old.flatten(), cells.ravel()
    if op.set_instead_of_inc:
        result[cells] = given
    elif getattr(op, "ignore_duplicates", False):
        result[cells] = lowering.circuit.apply(o.ADD, result[cells], given)
    else:
        result = lowering.circuit.apply(o.ADD, result, _sums(lowering.circuit, given, cells, old))
    return result.reshape(old.shape)


def _sums(circuit: Circuit, terms: Ints, cells: Ints, like: Ints) -> Ints:
    counts = np.bincount(cells, minlength=like.size)
    firsts = np.cumsum(counts) - counts
    in_order = terms[np.argsort(cells, kind="stable")]
    sums = np.full(like.size, ZERO)
    for count in np.unique(counts[counts > 0]):
        chosen = counts == count
        rows = in_order[spans(firsts[chosen], counts[chosen])].reshape(-1, count)
        sums[chosen] = circuit.combine(o.SUM, rows)
    return sums


for _ops, _function in ((_RESHAPES, _reshape), (READS, _read), (WRITES, _write)):
    for _op in _ops:
        rule.register(_op, _function)
