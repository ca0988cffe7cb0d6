"""Counting the cycles of permutations, in PyTensor and in compiled ratios."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable

from pymc_discrete_hmc.distributions.orderings import read_along
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.stored import Stored


class CycleStarts(OpFromGraph):
    """A type of its own, so that the ratio compiler can walk the cycles in place of its graph."""


def cycle_starts(permutations: Variable, n: int) -> Variable:
    """Along the last axis, whether each index is the least of its cycle."""
    ahead = least = given = permutations.type()
    for _ in range((n - 1).bit_length()):  # strides that double cover a cycle without a loop
        least = pt.minimum(least, read_along(least, ahead))
        ahead = read_along(ahead, ahead)
    starts = pt.specify_shape(pt.eq(least, np.arange(n)), given.type.shape)
    return CycleStarts([given], [starts], inline=True)(permutations)


class _Walk(Stored):
    """Walks each changed row once. It ends, and stays in range, for any values."""

    def __init__(self, layout: Layout, x: Tensor) -> None:
        super().__init__(layout, x.shape, Kind.INT, (0, 1))
        self.inputs = [x]

    def update(self, code: Code) -> None:
        (x,) = self.inputs
        rows = self.shape[:-1]
        n = self.shape[-1]
        ahead = code.layout.reserve(n)  # holds -1 where the walk has been
        paths = prune([path.at(path.entries[:-1]) for path in x.paths], rows)
        for row in dirty(code, paths, rows, once=True):
            with code.loops((n,)) as (i,):
                target = code.value(ex.clamp(x.at((*row, i)), 0, n - 1))
                code(f"I[{ahead} + {code.value(i)}] = {target}")
            with code.loops((n,)) as (i,):
                here = code.local(code.value(i))
                is_start = code.define(f"select(I[{ahead} + {here}] >= 0, 1, 0)")
                self.put(code, ex.flatten((*row, i), self.shape), is_start)
                with code.block(f"while I[{ahead} + {here}] >= 0:"):
                    following = code.local(f"I[{ahead} + {here}]")
                    code(f"I[{ahead} + {here}] = -1; {here} = {following}")


@rule_for(CycleStarts)
def _lower(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    return _Walk(lowering.layout, lowering(variable.owner.inputs[0]))
