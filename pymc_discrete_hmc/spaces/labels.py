"""Laws on a few unordered values."""

from typing import Any

from pytensor.graph import Variable
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV

from pymc_discrete_hmc.dynamics.sites import LABELS
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.support import Support, parameters, support_for


@support_for(BernoulliRV)
def bernoulli(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(LABELS, 0, 1)


@support_for(CategoricalRV)
def categorical(op: Any, variable: Variable, facts: Facts) -> Support:
    return labels_of(parameters(variable)[0], facts)


def labels_of(probabilities: Variable, facts: Facts) -> Support:
    count = facts.partial_shape(probabilities)[-1]
    return Support(lower=0) if count is None else Support(LABELS, 0, count - 1)
