"""The Ops that only move elements about or add them up, so that marks on elements can follow."""

from collections.abc import Callable

from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.compat import READS, WRITES

_VIEWS = (DimShuffle, Reshape, JoinDims, SplitDims, SpecifyShape, ViewOp, DeepCopyOp, CheckAndRaise)
_OF_FIRST_INPUT = (*_VIEWS, *READS, Alloc, ExtractDiag, Repeat, Split, Sum)


def is_product(node: Apply) -> bool:
    return isinstance(node.op.core_op if isinstance(node.op, Blockwise) else node.op, Dot)


def is_sum(node: Apply) -> bool:
    if isinstance(node.op, WRITES):
        return not getattr(node.op, "set_instead_of_inc", False)
    return isinstance(node.op, Sum) or (isinstance(node.op, CumOp) and node.op.mode == "add")


def data_places(node: Apply) -> range:
    """The inputs whose elements the node moves or adds. Empty for any other Op."""
    if isinstance(node.op, WRITES):
        return range(2)
    if isinstance(node.op, Join | MakeVector):  # in PyTensor 2, the axis is an input
        return range(isinstance(node.op, Join) and not node.inputs[0].ndim, len(node.inputs))
    return range(isinstance(node.op, _OF_FIRST_INPUT) or is_sum(node))


def data_of(node: Apply) -> list[Variable]:
    return [node.inputs[k] for k in data_places(node)]


def applied_to(variable: Variable, mark: Callable[[Variable], Variable]) -> Variable:
    """The variable as it would be with `mark(x)`, an array of doubles, in place of its data `x`."""
    node = variable.owner
    places = data_places(node)
    inputs = [mark(v) if k in places else v for k, v in enumerate(node.inputs)]
    if isinstance(node.op, CheckAndRaise):
        return inputs[0]
    if isinstance(node.op, Sum):
        return inputs[0].sum(node.op.axis)
    op = MakeVector("float64") if isinstance(node.op, MakeVector) else node.op
    return op.make_node(*inputs).outputs[variable.index]
