"""Regressions on a subset of the columns of a fixed matrix."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.ops.regression import (
    COLLINEAR,
    DELICATE,
    ResidualShare,
    RidgeEvidence,
    standardised,
)
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor, cast, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.regression import FitTables, SubsetFit

# The Gram matrix is kept if it has at most this many columns, or is no larger than the design.
SMALL_GRAM = 2048


@rule_for(RidgeEvidence)
def lower_ridge(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    X, y, precision, variances = variable.owner.inputs
    facts = lowering.facts
    if X not in facts or facts.is_dependent(y) or facts.is_dependent(precision):
        return None
    tables = _tables(facts[X], y, precision, False, lowering)
    return SubsetFit(lowering.layout, cast(lowering(variances), Kind.FLOAT), tables, False)


@rule_for(ResidualShare)
def lower_least_squares(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    X, y, include = variable.owner.inputs
    facts = lowering.facts
    if X not in facts or y not in facts:
        return None
    response, one = (pt.constant(x, dtype="float64") for x in (standardised(facts[y]), 1.0))
    tables = _tables(standardised(facts[X]), response, one, True, lowering)
    is_in = elementwise(lambda x: ex.cast(ex.cast(x, Kind.BOOL), Kind.FLOAT), lowering(include))
    return SubsetFit(lowering.layout, is_in, tables, True)


def _tables(
    X: np.ndarray, y: Variable, precision: Variable, is_flat: bool, lowering: Lowering
) -> FitTables:
    def table(contents: Variable | np.ndarray) -> Table:
        if isinstance(contents, np.ndarray):  # a table takes a bare array for one of indices
            contents = pt.constant(contents, dtype="float64")
        return Table(lowering.layout, contents, lowering.facts.shape(contents))

    rows, width = X.shape
    has_weights = lowering.facts.size(precision) > 1
    has_gram = not has_weights and width <= max(rows, SMALL_GRAM)
    common = np.float64(1) if has_weights else precision.reshape(())
    tolerances = np.float64(COLLINEAR), np.float64(DELICATE)
    return FitTables(
        columns=table(X.T),
        y=table(y),
        weights=table(precision if has_weights else np.ones(1)),
        gram=table(X.T @ X) if has_gram else None,
        moments=table(pt.dot(y, pt.constant(X, dtype="float64"))) if has_gram else None,
        scalars=table(pt.stack([common, (precision * y * y).sum(), *tolerances])),
    )
