"""Weighted moments by cell."""

from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.ops.moments import CellMoments
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.gather import broadcast
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.moments import RunningMoments


@rule_for(CellMoments)
def lower_moments(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    cell, weights, values, floor, centre = map(lowering, variable.owner.inputs)
    lowering.require(elementwise(lambda k: ex.between(k, 0, op.cells - 1), cell))
    cell = elementwise(lambda k: ex.clamp(k, 0, op.cells - 1), cell)
    shape = np.broadcast_shapes(cell.shape, weights.shape, values.shape)
    members = [x if x.shape == shape else broadcast(x, shape) for x in (cell, weights, values)]
    return RunningMoments(lowering.layout, members, op.cells, floor.generic, centre.generic).moments
