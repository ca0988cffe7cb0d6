"""Laws on ordered integers, and on counts with a fixed sum."""

from typing import Any

import numpy as np
from pymc.distributions.discrete import DiscreteUniformRV, DiscreteWeibullRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.multivariate import DirichletMultinomialRV
from pytensor.graph import Variable
from pytensor.tensor.random import basic

from pymc_discrete_hmc.dynamics.sites import COMPOSITION
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.support import (
    Support,
    lower_bound,
    parameters,
    support_for,
    upper_bound,
)


@support_for(basic.PoissonRV, basic.NegBinomialRV, DiscreteWeibullRV)
def from_zero(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(lower=0)


@support_for(basic.GeometricRV)
def from_one(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(lower=1)


@support_for(basic.BinomialRV, basic.BetaBinomialRV)
def successes(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(lower=0, upper=upper_bound(parameters(variable)[0], facts))


@support_for(basic.HyperGeometricRV)
def hypergeometric(op: Any, variable: Variable, facts: Facts) -> Support:
    good, bad, drawn = parameters(variable)
    least = np.maximum(0, lower_bound(drawn, facts) - upper_bound(bad, facts))
    return Support(
        lower=least, upper=np.minimum(upper_bound(drawn, facts), upper_bound(good, facts))
    )


@support_for(DiscreteUniformRV)
def uniform(op: Any, variable: Variable, facts: Facts) -> Support:
    lower, upper = parameters(variable)
    return Support(lower=lower_bound(lower, facts), upper=upper_bound(upper, facts))


@support_for(DiracDeltaRV)
def point_mass(op: Any, variable: Variable, facts: Facts) -> Support:
    (value,) = parameters(variable)
    return Support(lower=lower_bound(value, facts), upper=upper_bound(value, facts))


@support_for(basic.MultinomialRV, DirichletMultinomialRV)
def multinomial(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(COMPOSITION, 0, np.expand_dims(upper_bound(parameters(variable)[0], facts), -1))
