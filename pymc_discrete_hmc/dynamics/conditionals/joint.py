"""The law of Normal parents that fall into small, independent groups."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.tasks import (
    DRAW,
    HALF_LOG_TWO_PI,
    MEASURE,
    MIRROR,
    NOISE,
)
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine


@routine
def joint_normal(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    factors: Floats,
    centre: Floats,
    members: Ints,
) -> None:
    """For each group, `x = (u - centre)[members]` makes `x @ factor[:-1, :-1] - factor[-1, :-1]`
    standard normal. The factors are lower triangular, and `work` has room for one group."""
    groups, width = members.shape
    total = 0.0
    for g in range(groups):
        for i in range(width):
            work[i] = u[members[g, i]] - centre[members[g, i]]
        for i in range(width):  # each entry is last read in its own turn
            standard = -factors[g, width, i]
            for j in range(i, width):
                standard += factors[g, j, i] * work[j]
            if task != MEASURE:
                fresh = rng.standard_normal()
                standard = fresh if task == DRAW else NOISE * fresh - MIRROR * standard
            work[i] = standard
            total += math.log(factors[g, i, i]) - 0.5 * standard * standard - HALF_LOG_TWO_PI
        for i in range(-1 if task == MEASURE else width - 1, -1, -1):
            rest = work[i] + factors[g, width, i]
            for j in range(i + 1, width):
                rest -= factors[g, j, i] * work[j]
            work[i] = rest / factors[g, i, i]
            u[members[g, i]] = centre[members[g, i]] + work[i]
    density[0] = total
