"""The priors that a coefficient may have, in their standard forms."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.scalars import next_log_gamma
from pymc_discrete_hmc.dynamics.conditionals.tasks import DRAW, HALF_LOG_TWO_PI
from pymc_discrete_hmc.native.cache import routine

NORMAL, LAPLACE, STUDENT = range(3)


@routine
def draw_standard(kind: int, nu: float, rng: Generator) -> float:
    if kind == LAPLACE:
        return rng.standard_exponential() - rng.standard_exponential()
    standard = rng.standard_normal()
    if kind == STUDENT:
        standard *= math.sqrt(nu / 2) * math.exp(-next_log_gamma(DRAW, 0.0, nu / 2, rng) / 2)
    return standard


@routine
def log_standard(kind: int, nu: float, x: float) -> float:
    if kind == NORMAL:
        return -0.5 * x * x - HALF_LOG_TWO_PI
    if kind == LAPLACE:
        return -abs(x) - math.log(2)
    height = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
    return height - (nu + 1) / 2 * math.log1p(x * x / nu)
