"""Cumulative sums and sorting."""

from typing import Any

from pytensor.graph import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.gather import Steps, arrange, broadcast
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise, reshape
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.ordered import CumulativeSum, Inverse, Sorted
from pymc_discrete_hmc.ratios.rules.scalars import as_dtype
from pymc_discrete_hmc.ratios.rules.summing import as_numbers


def _swap_with_last(x: Tensor, axis: int) -> Tensor:
    order = list(range(len(x.shape)))
    order[axis], order[-1] = order[-1], order[axis]
    return arrange(x, order, tuple(x.shape[a] for a in order))


@rule_for(CumOp)
def lower_cumulative_sum(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    x = as_numbers(lowering(variable.owner.inputs[0]))
    if op.mode != "add" or x.size == 0:
        return None
    axis = op.axis or 0
    x = _swap_with_last(reshape(x, (x.size,)) if op.axis is None else x, axis)
    # A swap changes only the sums between its ends. Any other move changes half of them.
    is_swapped = any(getattr(path.source, "is_permutation", False) for path in x.paths)
    dense = x.size == x.shape[-1] > 1 and not is_swapped
    sums = _swap_with_last(CumulativeSum(lowering.layout, x, dense), axis)
    if sums.kind is Kind.FLOAT:
        return sums
    return elementwise(lambda v: as_dtype(v, variable.dtype), sums)


@rule_for(SortOp, ArgSortOp)
def lower_sort(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    values, *given_axis = variable.owner.inputs
    x = lowering(values)
    facts = lowering.facts
    if not all(v in facts for v in given_axis) or x.size == 0:
        return None
    last = len(x.shape) - 1
    if (int(facts[given_axis[0]]) if given_axis else op.axis) not in (-1, last):
        return None
    if x.is_permutation and isinstance(op, ArgSortOp):
        return Inverse(lowering.layout, x)
    if x.is_permutation:
        return broadcast(Steps(range(x.shape[-1]), 0, 1), x.shape)
    is_vector = x.size == x.shape[-1] > 1 and x.kind is Kind.INT and not x.is_whole
    return Sorted(lowering.layout, x) if is_vector and isinstance(op, SortOp) else None
