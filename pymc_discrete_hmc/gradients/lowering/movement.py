"""Operations that only move elements. With an index that is data, they make no node."""

import math
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import FillDiagonal, Repeat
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
_FEW_CHOICES = 2**17  # of a cell for an element that is written, which are spelt out


class _Choice(NamedTuple):
    """In a raveled array, an index reaches the cells `corners + reach[pick]`. `pick` has nodes."""

    corners: Ints
    reach: Ints
    pick: Ints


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
def _fill_diagonal(op: FillDiagonal, node: Apply, lowering: Lowering) -> Ints:
    result = lowering(node.inputs[0]).copy()
    np.fill_diagonal(result, lowering(node.inputs[1]))
    return result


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


@rule.register
def _split(op: Split, node: Apply, lowering: Lowering) -> list[Ints] | None:
    x, *settings = node.inputs
    if not all(v in lowering.facts for v in settings):
        return None
    *axis, sizes = (lowering.facts[v] for v in settings)  # in PyTensor 2 the axis is an input
    return np.split(lowering(x), np.cumsum(sizes)[:-1], int(axis[0]) if axis else op.axis)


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
    """Where the index moves, each element picks from a list of all that it can reach."""
    c, source = lowering.circuit, lowering(node.inputs[0])
    if (index := _index(node, lowering)) is None:
        return None
    if not any(isinstance(x, Variable) for x in index):
        return np.asarray(source[tuple(index)])
    corners, reach, pick = _choice(node, index, lowering)
    distinct, which = np.unique(corners, return_inverse=True)
    lists = c.combine(o.LIST, source.ravel()[distinct[:, None] + reach])
    return c.apply(o.TAKE, lists[which].reshape(corners.shape), pick)


def _checked(places: Ints, length: int, lowering: Lowering) -> Ints:
    """Counted from the start."""
    c = lowering.circuit
    end = c.constant(length)
    places = c.apply(o.SELECT, c.apply(o.LESS, places, ZERO), c.apply(o.ADD, places, end), places)
    lowering.require(c.apply(o.ALL, c.apply(o.AT_MOST, ZERO, places), c.apply(o.LESS, places, end)))
    return places


def _choice(node: Apply, index: list[Any], lowering: Lowering) -> _Choice:
    c, facts = lowering.circuit, lowering.facts
    shape = facts.shape(node.inputs[0])
    entries = [k for k, x in enumerate(index) if isinstance(x, Variable)]
    axes = [axis for x, axis in integer_indices(node) if x not in facts]
    first = [np.zeros(facts.shape(x), np.int64) if k in entries else x for k, x in enumerate(index)]
    corners = np.asarray(np.arange(math.prod(shape)).reshape(shape)[tuple(first)])
    reach, pick = np.zeros(1, np.int64), np.full(corners.shape, ZERO)
    for entry, axis in zip(entries, axes, strict=True):
        length = shape[axis]
        places = _checked(lowering(index[entry]), length, lowering)
        reach = np.add.outer(reach, np.arange(length) * math.prod(shape[axis + 1 :])).ravel()
        # Indexing an array that has them along this axis lays them out as NumPy lays the result.
        along = np.broadcast_to(places.ravel(), (*np.delete(shape, axis), places.size))
        own = [*first[:entry], np.arange(places.size).reshape(places.shape), *first[entry + 1 :]]
        spread = np.moveaxis(along, -1, axis)[tuple(own)]
        pick = c.apply(o.ADD, c.apply(o.MULTIPLY, pick, c.constant(length)), spread)
    return _Choice(corners, reach, pick)


def _write(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    """Each element goes to every cell that it can reach, under a test of its index."""
    index = _index(node, lowering)
    if index is None or not np.can_cast(node.inputs[1].dtype, node.out.dtype, "same_kind"):
        return None
    c, old, given = lowering.circuit, lowering(node.inputs[0]), lowering(node.inputs[1])
    corners, reach, pick = _choice(node, index, lowering)
    if reach.size > 1 and corners.size * reach.size > max(_FEW_CHOICES, old.size):
        return None
    given = np.broadcast_to(given, np.broadcast_shapes(given.shape, corners.shape))
    cells, given = (corners[..., None] + reach).ravel(), np.repeat(given, reach.size)
    tests = c.apply(o.EQUAL, pick[..., None], c.constant(range(reach.size))).ravel()
    if op.set_instead_of_inc:
        return _set(c, old, cells, tests, given)
    if getattr(op, "ignore_duplicates", False):
        return _set(c, old, cells, tests, c.apply(o.ADD, old.ravel()[cells], given))
    sums = _sums(c, c.apply(o.SELECT, tests, given, ZERO), cells, old)
    return c.apply(o.ADD, old, sums.reshape(old.shape))


def _set(circuit: Circuit, old: Ints, cells: Ints, tests: Ints, given: Ints) -> Ints:
    """The last to reach a cell stays. Each turn writes to a cell once at most."""
    counts = np.bincount(cells, minlength=old.size)
    firsts = np.cumsum(counts) - counts
    order, result = np.argsort(cells, kind="stable"), old.flatten()
    reached = np.flatnonzero(counts)
    for turn in range(counts.max()):
        reached = reached[counts[reached] > turn]
        own = order[firsts[reached] + turn]
        result[reached] = circuit.apply(o.SELECT, tests[own], given[own], result[reached])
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
