"""When the next jump comes, and where to. Each hazard is inverted in closed form.

Every function `_..._clock` here takes a `horizon` and a `patience`, the Exp(1) variable that the
hazard uses up. It returns the time at which it rings, or infinity if that is past the horizon,
and the patience that is left.
"""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import (
    CULPRIT,
    EXITS,
    Exits,
    Process,
    RateOverflowError,
)
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import inlined, routine

NO_JUMP = -1


@routine
def first_jump(
    process: Process, horizon: float, is_frozen: bool, rng: Generator
) -> tuple[float, int]:
    """The time and slot of the first jump, or `horizon` and `NO_JUMP`.

    A clock matters only if it rings before the best so far. One that does not leaves a patience
    that is again Exp(1), so a pass takes few random numbers.
    """
    exits, settings, momentum = process.exits, process.settings, process.momentum
    patience = rng.standard_exponential()
    winner = NO_JUMP
    for k in range(process.counters[EXITS]):
        rate = exits.rate[k]
        if rate == 0:
            continue
        if settings.is_laplace:
            time, patience = _laplace_clock(exits, k, momentum, horizon, patience)
        else:
            slope = 0.0 if is_frozen else along(exits, k, exits.drift)
            time, patience = _linear_clock(
                rate, along(exits, k, momentum), slope, horizon, patience
            )
        if math.isnan(time):
            process.counters[CULPRIT] = process.neighbours.variable[exits.slot[k]]
            raise RateOverflowError
        if time < math.inf:
            horizon = time
            winner = exits.slot[k]
            patience = rng.standard_exponential()
        if settings.extra_rate > 0:
            time, patience = _constant_clock(rate * settings.extra_rate, horizon, patience)
            if time < math.inf:
                horizon = time
                winner = exits.slot[k]
                patience = rng.standard_exponential()
    return horizon, winner


@inlined
def along(exits: Exits, k: int, vector: Floats) -> float:
    """The inner product with the direction of exit `k`."""
    total = 0.0
    for entry in range(exits.start[k], exits.start[k + 1]):
        total += exits.component[entry] * vector[exits.coordinate[entry]]
    return total


@inlined
def _constant_clock(rate: float, horizon: float, patience: float) -> tuple[float, float]:
    if rate * horizon > patience:
        return min(patience / rate, horizon), 0.0
    return math.inf, patience - rate * horizon


@inlined
def _linear_clock(
    rate: float, level: float, slope: float, horizon: float, patience: float
) -> tuple[float, float]:
    """The hazard at time `t` is `rate * max(0, level + slope * t)`. Overflow gives NaN."""
    if not math.isfinite(level * level + slope):
        return math.nan, patience
    end = level + slope * horizon
    if level <= 0 and end <= 0:
        return math.inf, patience
    opens = -level / slope if level < 0 else 0.0
    closes = -level / slope if end < 0 else horizon
    level = max(level, 0.0)
    hazard = rate * 0.5 * (level + max(end, 0.0)) * (closes - opens)
    if not hazard > patience:
        return math.inf, patience - hazard
    area = patience / rate
    reached = math.sqrt(max(level * level + 2.0 * slope * area, 0.0))
    return min(opens + 2.0 * area / (level + reached), horizon), 0.0


@inlined
def _laplace_clock(
    exits: Exits, k: int, momentum: Floats, horizon: float, patience: float
) -> tuple[float, float]:
    """The hazard is constant until a coordinate of the momentum changes its sign."""
    now = 0.0
    while now < horizon:
        level = 0.0
        until = horizon
        for entry in range(exits.start[k], exits.start[k + 1]):
            p = momentum[exits.coordinate[entry]]
            speed = exits.drift[exits.coordinate[entry]]
            crossing = -p / speed if speed != 0 else math.inf
            if crossing > now:
                until = min(until, crossing)
            is_positive = p > 0 if crossing > now else speed > 0
            level += exits.component[entry] if is_positive else -exits.component[entry]
        time, patience = _constant_clock(exits.rate[k] * max(level, 0.0), until - now, patience)
        if time < math.inf:
            return min(now + time, horizon), 0.0
        now = until
    return math.inf, patience
