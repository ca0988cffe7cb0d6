"""Parameter checks and assertions inside the graph. Those at its top become conditions."""

import functools
import math
import operator
from typing import Any

from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for


@rule_for(CheckAndRaise)
def lower_check(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    value, *conditions = variable.owner.inputs
    if not (isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf):
        for condition in conditions:
            lowering.require(lowering.truth(condition))
        return lowering(value)
    size = lowering.facts.size(variable)
    return elementwise(
        lambda x, *holds: ex.select(functools.reduce(operator.and_, holds), x, -math.inf),
        lowering(value),
        *(lowering.spread(condition, size) for condition in conditions),
    )
