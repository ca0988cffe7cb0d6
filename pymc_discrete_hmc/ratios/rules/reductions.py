"""Sums, products, extremes and logical reductions."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.math import All, Max, Min, Prod, Sum
from pytensor.tensor.math import Any as AnyOp

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, cast, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.folds import Extremum, Fold, Operation
from pymc_discrete_hmc.ratios.rules.lifting import lift_reduction
from pymc_discrete_hmc.ratios.rules.matches import count_matches
from pymc_discrete_hmc.ratios.rules.products import factors_of, matrix_vector
from pymc_discrete_hmc.ratios.rules.summing import as_numbers, is_worth_tracking, sum_over, wrapped


def _axes(op: Any, variable: Variable) -> tuple[int, ...]:
    ndim = variable.owner.inputs[0].ndim
    return tuple(range(ndim)) if op.axis is None else tuple(sorted(a % ndim for a in op.axis))


@rule_for(Sum)
def lower_sum(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    if _changes_terms(variable):
        return None
    return wrapped(_sum(variable, _axes(op, variable), lowering), variable.dtype)


def _changes_terms(variable: Variable) -> bool:
    """Whether a sum or product has a type that cannot hold its terms, even by wrapping around."""
    kind = Kind.of(variable.dtype)
    is_cut = kind is Kind.INT and Kind.of(variable.owner.inputs[0].dtype) is Kind.FLOAT
    accumulator = np.dtype(variable.owner.op.acc_dtype or variable.dtype)
    return is_cut or kind is Kind.BOOL or Kind.of(accumulator) is not kind


def _sum(variable: Variable, axes: tuple[int, ...], lowering: Lowering) -> Tensor:
    (terms,) = variable.owner.inputs
    kind = Kind.of(variable.dtype)
    if product := matrix_vector(factors_of(terms, lowering.facts), axes, kind, lowering):
        return product
    if len(axes) == terms.ndim and (matches := count_matches(terms, lowering)):
        return matches
    x = lowering(terms)
    lifted = lift_reduction(pt.sum, x, axes, lowering)
    return lifted or sum_over(as_numbers(cast(x, kind)), axes, lowering)


@rule_for(All, AnyOp)
def lower_logical(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    """Count the exceptions, which a move can update."""
    x = lowering.truth(variable.owner.inputs[0])
    axes = _axes(op, variable)
    is_all = isinstance(op, All)
    if lifted := lift_reduction(pt.all if is_all else pt.any, x, axes, lowering):
        return lifted
    test = "eq" if is_all else "ne"
    count = sum_over(as_numbers(elementwise(lambda v: ex.compare(test, v, 0), x)), axes, lowering)
    return elementwise(lambda n: ex.compare(test, n, 0), count)


@rule_for(Max, Min, Prod)
def lower_fold(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    if not isinstance(op, Prod):
        operation: Operation = "max" if isinstance(op, Max) else "min"
        return _fold(operation, lowering(variable.owner.inputs[0]), _axes(op, variable), lowering)
    if _changes_terms(variable):
        return None
    x = lowering(variable.owner.inputs[0].astype(op.acc_dtype or variable.dtype))
    return wrapped(_fold("product", x, _axes(op, variable), lowering), variable.dtype)


def _fold(operation: Operation, x: Tensor, axes: tuple[int, ...], lowering: Lowering) -> Tensor:
    reduce = {"max": pt.max, "min": pt.min, "product": pt.prod}[operation]
    if lifted := lift_reduction(reduce, x, axes, lowering):
        return lifted
    is_tracked = operation != "product" and is_worth_tracking(x, axes)
    return (Extremum if is_tracked else Fold)(lowering.layout, as_numbers(x), axes, operation)
