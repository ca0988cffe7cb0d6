"""The momentum between jumps: its drift and its refreshment."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import Settings
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import inlined, routine


@inlined
def push(momentum: Floats, drift: Floats, time: float) -> None:
    for i in range(momentum.size):
        momentum[i] += time * drift[i]


@routine
def refresh(momentum: Floats, settings: Settings, rng: Generator) -> None:
    kept = settings.persistence
    for i in range(momentum.size):
        if not settings.is_laplace:
            momentum[i] = kept * momentum[i] + math.sqrt(1 - kept * kept) * rng.standard_normal()
        elif rng.random() >= kept:  # a weighted sum of Laplace variables is not one
            momentum[i] = math.copysign(rng.standard_exponential(), rng.random() - 0.5)


def time_to_refresh(settings: Settings, rng: Generator) -> float:
    if settings.refresh_rate == 0:
        return math.inf
    return (rng.standard_exponential() if settings.is_exponential else 1.0) / settings.refresh_rate


compiled_time_to_refresh = routine(time_to_refresh)
