"""Writing into a tensor: `x[index].inc(y)` and `x[index].set(y)`."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.compat import WRITES
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.gather import Steps, broadcast
from pymc_discrete_hmc.ratios.ir.paths import Shape
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Places, Tensor, cast, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.sums import ScatterSum, SegmentSum
from pymc_discrete_hmc.ratios.rules.indexing import picks_of
from pymc_discrete_hmc.ratios.rules.lifting import scalar_of
from pymc_discrete_hmc.ratios.rules.movement import copied
from pymc_discrete_hmc.ratios.rules.scalars import as_dtype


@rule_for(*WRITES)
def lower_write(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    node = variable.owner
    shape = lowering.facts.shape(variable)
    if op.set_instead_of_inc and all(v in lowering.facts for v in node.inputs[2:]):
        return copied(variable, node.inputs[:2], lowering)
    if (found := picks_of(node, lowering)) is None:
        return None
    picks, places = found
    kind = Kind.FLOAT if Kind.of(variable.dtype) is Kind.FLOAT else Kind.INT
    base = lowering(node.inputs[0])
    values = lowering.spread(node.inputs[1], int(np.prod(places)))
    is_distinct = _are_distinct(picks, places)

    def scattered(terms: Tensor) -> Tensor:
        return _scatter_sum(broadcast(terms, places), picks, shape, lowering)

    if not op.set_instead_of_inc:
        if getattr(op, "ignore_duplicates", False) and not is_distinct:
            return None
        total = elementwise(operator.add, base, scattered(cast(values, kind)))
        return elementwise(lambda x: as_dtype(x, variable.dtype), total)
    # Of several values for one cell the last would win, which a sum cannot tell.
    if (scalar := scalar_of(values)) is not None:
        written = lowering(scalar)
    elif is_distinct:
        written = scattered(cast(values, kind))
    else:
        return None
    hits = scattered(Lazy((), lambda _: ex.literal(1)))
    return elementwise(lambda *x: as_dtype(ex.select(*x), variable.dtype), hits, written, base)


def _are_distinct(picks: Sequence[Tensor], places: Shape) -> bool:
    """Whether it is certain that no two places name the same cell."""
    told_apart = {pick.axis for pick in picks if isinstance(pick, Steps)}
    if any(pick.is_permutation for pick in picks):
        told_apart.add(len(places) - 1)
    return all(length == 1 or axis in told_apart for axis, length in enumerate(places))


def _scatter_sum(
    terms: Tensor, picks: Sequence[Tensor], shape: Shape, lowering: Lowering
) -> Tensor:
    if all(isinstance(pick, Steps | Places) for pick in picks):
        cells = np.ravel_multi_index([_values_of(pick) for pick in picks], shape)
        fixed = Places(lowering.layout, np.broadcast_to(cells, terms.shape), int(np.prod(shape)))
        return SegmentSum(lowering.layout, terms, shape, fixed)
    moving = elementwise(lambda *index: ex.flatten(index, shape), *picks, shape=terms.shape)
    return ScatterSum(lowering.layout, terms, shape, moving)


def _values_of(pick: Any) -> np.ndarray:
    if isinstance(pick, Places):
        return pick.contents
    return np.arange(pick.values.start, pick.values.stop, pick.values.step).reshape(pick.shape)
