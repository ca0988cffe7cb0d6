"""Operations that show the same elements in another shape."""

from typing import Any

from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc, ExtractDiag, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS
from pymc_discrete_hmc.ratios.ir.gather import Steps, arrange, broadcast, gather
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, reshape
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for


@rule_for(ViewOp, DeepCopyOp, SpecifyShape, ScalarFromTensor, TensorFromScalar)
@rule_for(*DIMS_CONVERSIONS)
def lower_identity(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    return lowering(variable.owner.inputs[0])


@rule_for(DimShuffle)
def lower_dimshuffle(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    x = lowering(variable.owner.inputs[0])
    order = list(op.new_order)
    axes = [order.index(axis) if axis in order else None for axis in range(len(x.shape))]
    return arrange(x, axes, lowering.facts.shape(variable))


@rule_for(Alloc)
def lower_alloc(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    x = lowering.spread(variable.owner.inputs[0], lowering.facts.size(variable))
    return broadcast(x, lowering.facts.shape(variable))


@rule_for(Reshape, JoinDims, SplitDims)
def lower_reshape(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    return reshape(lowering(variable.owner.inputs[0]), lowering.facts.shape(variable))


@rule_for(ExtractDiag)
def lower_diagonal(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    x = lowering(variable.owner.inputs[0])
    shape = lowering.facts.shape(variable)
    ndim = len(shape)
    kept = iter(range(len(shape)))
    starts = {op.axis1: max(-op.offset, 0), op.axis2: max(op.offset, 0)}
    picks = [
        Steps(range(starts[axis], starts[axis] + shape[-1]), ndim - 1, ndim)
        if axis in starts
        else Steps(range(length), next(kept), ndim)
        for axis, length in enumerate(x.shape)
    ]
    return gather(x, picks, shape)
