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
    product: float,
    square: float,
    log_ratio: float,
    time: float,
    hazard_budget: float,
    rng: Generator,
) -> tuple[float, bool, float]:
    """Run the two-state process for `time`. It keeps the joint law whatever that time is.

    The move's direction has this `product` with the momentum, and this `square` of its length. The
    momentum drifts along it at the base rate, and a jump comes at that rate times the product's
    positive part. `hazard_budget` is the Exp(1) variable that the hazard uses up; most visits end
    without a jump, so what is left of it serves the next one.

    Returns the multiple of the direction to add to the momentum, whether the state has changed,
    and the remaining hazard_budget.
    """
    rate, rate_back = barker_rates(log_ratio)
    u = product
    push = 0.0
    sign = 1.0
    while True:
        end, before = u + rate * time * square, max(u, 0.0) ** 2
        hazard = (max(end, 0.0) ** 2 - before) * (0.5 / square)
        if not hazard > hazard_budget:
            return push + sign * rate * time, sign < 0, hazard_budget - hazard
        jump = math.sqrt(before + 2.0 * square * hazard_budget)
        drift = (jump - u) / square
        time, push = time - drift / rate, push + sign * drift
        u = -jump
        sign = -sign
        hazard_budget = rng.standard_exponential()
        rate, rate_back = rate_back, rate
