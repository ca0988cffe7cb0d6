"""`eq(a[:, None], b).sum()`, the usual way to count clashes, without an element for each pair."""

import operator

from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.graph.terms import is_outer_equality
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering
from pymc_discrete_hmc.ratios.nodes.sums import ScatterSum
from pymc_discrete_hmc.ratios.rules.summing import sum_over


def count_matches(comparison: Variable, lowering: Lowering) -> Tensor | None:
    """The sum, over the values, of how often each is in `a` times how often it is in `b`."""
    if not is_outer_equality(comparison, lowering.facts):
        return None
    sides = [lowering(v) for v in comparison.owner.inputs]
    bounds = ex.hull(x.bounds for x in sides)
    if bounds is None or (width := bounds[1] - bounds[0] + 1) > lowering.facts.size(comparison):
        return None

    def histogram(x: Tensor) -> Tensor:
        cells = elementwise(lambda value: ex.cast(value, ex.Kind.INT) - bounds[0], x)
        return ScatterSum(lowering.layout, Lazy(x.shape, lambda _: ex.literal(1)), (width,), cells)

    return sum_over(elementwise(operator.mul, *map(histogram, sides)), (0,), lowering)
