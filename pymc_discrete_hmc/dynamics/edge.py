"""The dynamics restricted to one edge, simulated exactly."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import select
from pymc_discrete_hmc.native.vector_math import quick_decay


@inlined
def barker_rates(log_ratio: float) -> tuple[float, float]:
    """`2t / (1 + t)` for the move's ratio `t`, and for the way back."""
    decay = quick_decay(abs(log_ratio))
    large = 2.0 / (1.0 + decay)
    small = large * decay
    return select(log_ratio > 0, large, small), select(log_ratio > 0, small, large)


@inlined
def acceptance(log_ratio: float) -> float:
    """Metropolis's, but at most 0.9 between equal states, which would otherwise just alternate."""
    decay = quick_decay(abs(log_ratio))
    downhill = min(decay, 0.45 * (1.0 + decay))
    return select(log_ratio > 0, downhill / decay, downhill)


@inlined
def follow_edge(
    momentum: float, log_ratio: float, time: float, patience: float, rng: Generator
) -> tuple[float, bool, float]:
    """Run the two-state process for `time`. It keeps the joint law whatever that time is.

    `momentum` is the component that points to the other state. It grows at the base rate, and a
    jump comes at that rate times its positive part. `patience` is the Exp(1) variable that the
    hazard uses up; most visits end without a jump, so what is left of it serves the next one.

    Returns the change in momentum, whether the state has changed, and the remaining patience.
    """
    rate, rate_back = barker_rates(log_ratio)
    u, moved = momentum, False
    while True:
        end, before = u + rate * time, max(u, 0.0) ** 2
        hazard = 0.5 * (max(end, 0.0) ** 2 - before)
        if not hazard > patience:
            return (-end if moved else end) - momentum, moved, patience - hazard
        jump = math.sqrt(before + 2.0 * patience)
        time -= (jump - u) / rate
        u, moved, patience = -jump, not moved, rng.standard_exponential()
        rate, rate_back = rate_back, rate
