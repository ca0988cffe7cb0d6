"""Operations that are lowered as a graph of simpler ones."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_discrete_hmc.compat import inlined_outputs
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for


@rule_for(OpFromGraph)
def lower_inner_graph(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    inlined = inlined_outputs(variable.owner)[variable.index]
    return lowering(inlined) if lowering.facts.is_fixed(inlined) else None


@rule_for(Softmax, LogSoftmax)
def lower_softmax(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    return lowering(softmax_graph(variable.owner))


def softmax_graph(node: Apply) -> Variable:
    """A softmax or its log, in plainer operations."""
    (x,) = node.inputs
    centred = x - pt.max(x, axis=node.op.axis, keepdims=True)
    total = pt.exp(centred).sum(axis=node.op.axis, keepdims=True)
    return pt.exp(centred) / total if isinstance(node.op, Softmax) else centred - pt.log(total)
