"""Applying one Op to many variables at once, in forms for which the compiler has rules.

PyTensor would vectorise a read or a write as a `Blockwise`, which a move must call through Python.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_discrete_hmc.compat import READS, WRITES, indices_of
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.linear import data_of


@dataclass(eq=False)
class Batch:
    """Variables of one shape: `rows[which]`, or if `which` is None, `count` times `rows` itself."""

    rows: Variable
    count: int
    which: Ints | None = None

    @functools.cached_property
    def operand(self) -> Variable:
        """With a leading axis, unless all are the same."""
        if self.which is None:
            return pt.as_tensor(self.rows)
        is_plain = np.array_equal(self.which, np.arange(self.rows.type.shape[0]))
        return self.rows if is_plain else self.rows[self.which]

    @functools.cached_property
    def full(self) -> Variable:
        """With a leading axis."""
        x = self.operand
        if self.which is not None:
            return x
        return pt.broadcast_to(
            x, (self.count, *(n or x.shape[a] for a, n in enumerate(x.type.shape)))
        )

    def padded(self, ndim: int) -> Variable:
        """Ready to broadcast against a leading axis and `ndim` others."""
        x = self.operand
        if self.which is None:
            return pt.atleast_Nd(x, n=ndim + 1)
        return x.dimshuffle(0, *"x" * (ndim + 1 - x.ndim), *range(1, x.ndim))


_MAX_PRODUCTS = 2**17  # in a batch of matrix products, which holds them all at once


class Job(NamedTuple):
    """Variables that are computed as `model` is. `batch_of` takes an input of its node."""

    model: Variable
    shape: tuple[int, ...]  # of the result
    batch_of: Callable[[Variable], Batch]

    @property
    def inputs(self) -> list[Batch]:
        return list(map(self.batch_of, self.model.owner.inputs))

    @property
    def first(self) -> Batch:
        return self.batch_of(self.model.owner.inputs[0])


@functools.singledispatch
def batched(op: Any, job: Job) -> Variable | None:
    """The variables along a leading axis. None has them computed one by one."""
    return None


def _batches(*op_types: type) -> Callable[[Callable], Callable]:
    def register(function: Callable) -> Callable:
        for op_type in op_types:
            batched.register(op_type, function)
        return function

    return register


@_batches(Elemwise, DimShuffle, CAReduce, CumOp, Blockwise, Softmax, LogSoftmax, OpFromGraph)
def _by_pytensor(op: Any, job: Job) -> Variable | None:
    inputs = [x.operand for x in job.inputs]
    output = vectorize_graph(job.model, dict(zip(job.model.owner.inputs, inputs, strict=True)))
    has_loop = any(isinstance(x.op, Blockwise) for x in nodes_behind([output], inputs.__contains__))
    return output if isinstance(op, Blockwise) or not has_loop else None


@_batches(ViewOp, DeepCopyOp, SpecifyShape, ScalarFromTensor, TensorFromScalar)
def _unchanged(op: Any, job: Job) -> Variable:
    return job.first.full


@_batches(Reshape, JoinDims, SplitDims)
def _reshaped(op: Any, job: Job) -> Variable:
    return job.first.full.reshape(job.shape)


@_batches(Alloc)
def _broadcast(op: Any, job: Job) -> Variable:
    return pt.broadcast_to(job.first.padded(job.model.ndim), job.shape)


@_batches(MakeVector)
def _stacked(op: Any, job: Job) -> Variable:
    return pt.stack([x.full.astype(job.model.dtype) for x in job.inputs], axis=1)


@_batches(Join)
def _joined(op: Any, job: Job) -> Variable | None:
    axis = op.axis if hasattr(op, "axis") else _common(job.model.owner.inputs[0], job)
    if isinstance(axis, Variable):
        return None
    parts = [job.batch_of(v).full for v in data_of(job.model.owner)]
    return pt.concatenate(parts, axis=axis % job.model.ndim + 1)


@_batches(Dot)
def _product(op: Any, job: Job) -> Variable | None:
    left, right = job.inputs
    x = left.padded(2)
    if math.prod(job.shape) * (x.type.shape[-1] or _MAX_PRODUCTS) > _MAX_PRODUCTS:
        return None
    y = right.padded(2) if job.model.owner.inputs[1].ndim == 2 else right.padded(1)[..., None]
    return (x[..., None] * y[:, None]).sum(axis=2).astype(job.model.dtype).reshape(job.shape)


@_batches(*READS)
def _read(op: Any, job: Job) -> Variable | None:
    if (entries := _entries(job)) is None:
        return None
    source = job.first
    joint = _joint_ndim(job)
    index = [x.padded(joint) if isinstance(x, Batch) else x for x in entries]
    if source.which is not None:
        index.insert(0, pt.as_tensor(source.which.reshape(-1, *[1] * joint)))
    result = source.rows[tuple(index)]
    found = _place_of_arrays(index, Variable)
    # The batch's axis goes first, and those of the index arrays go where each read has them.
    block = range(found, found + joint + 1)
    rest = [axis for axis in range(result.ndim) if axis not in block]
    wanted = _place_of_arrays(entries, Batch)
    return result.transpose(block[0], *rest[:wanted], *block[1:], *rest[wanted:])


@_batches(*WRITES)
def _write(op: Any, job: Job) -> Variable | None:
    entries = _entries(job)
    if entries is None or getattr(op, "ignore_duplicates", False):
        return None
    if _place_of_arrays(entries, Batch):  # the batch's axis would take them to the front
        return None
    joint = _joint_ndim(job)
    index = [x.padded(joint) if isinstance(x, Batch) else x for x in entries]
    part = job.first.full[(np.arange(job.shape[0]).reshape(-1, *[1] * joint), *index)]
    values = job.batch_of(job.model.owner.inputs[1]).padded(part.ndim - 1)
    return (pt.set_subtensor if op.set_instead_of_inc else pt.inc_subtensor)(part, values)


def _entries(job: Job) -> list[Batch | slice | None] | None:
    """The index. None if it has a mask, or a slice that is not the same constant for all."""
    entries: list[Batch | slice | None] = []
    for index in indices_of(job.model.owner):
        if isinstance(index, slice):
            ends = [_common(x, job) for x in (index.start, index.stop, index.step)]
            if any(isinstance(end, Variable) for end in ends):
                return None
            entries.append(slice(*ends))
        elif index is not None and index.type.dtype == "bool":
            return None
        else:
            entries.append(None if index is None else job.batch_of(index))
    return entries


def _common(end: Any, job: Job) -> Any:
    if not isinstance(end, Variable):
        return end
    batch = job.batch_of(end)
    return int(batch.rows.data) if batch.which is None and isinstance(batch.rows, Constant) else end


def _joint_ndim(job: Job) -> int:
    arrays = [x for x in indices_of(job.model.owner) if isinstance(x, Variable)]
    return max((x.type.ndim for x in arrays), default=0)


def _place_of_arrays(index: Sequence[Any], kind: type) -> int:
    """By NumPy's rule their axes stand where they do, or first if a slice parts them."""
    places = [k for k, entry in enumerate(index) if isinstance(entry, kind)]
    return places[0] if places and places[-1] - places[0] == len(places) - 1 else 0
