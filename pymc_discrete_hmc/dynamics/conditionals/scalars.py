"""Normal and Gamma laws, element by element, and the two together."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.tasks import (
    DRAW,
    HALF_LOG_TWO_PI,
    MEASURE,
    MIRROR,
    NOISE,
    OVERRELAX,
)
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine


@routine
def normal(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    mean: Floats,
    precision: Floats,
) -> None:
    require_size(u.size, mean.size, precision.size)
    total = 0.0
    for k in range(u.size):
        root = math.sqrt(precision[k])
        if task != MEASURE:
            u[k] = mean[k] + _next_standard(task, (u[k] - mean[k]) * root, rng) / root
        if task != OVERRELAX:
            total += _log_normal(u[k] - mean[k], root)
    density[0] = total


@routine
def gamma(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    shape: Floats,
    rate: Floats,
    exponent: Floats,
) -> None:
    """`u` is the log of a parent which, to the power `exponent[0]`, has a Gamma law."""
    require_size(u.size, shape.size, rate.size)
    total = 0.0
    power = exponent[0]
    for k in range(u.size):
        log_rate = math.log(rate[k])
        if task != MEASURE:
            log_x = next_log_gamma(task, power * u[k] + log_rate, shape[k], rng)
            u[k] = (log_x - log_rate) / power
        if task != OVERRELAX:
            log_x = power * u[k] + log_rate
            total += shape[k] * log_x - math.exp(log_x) - math.lgamma(shape[k])
    density[0] = total + u.size * math.log(abs(power))


@routine
def normal_gamma(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    mean: Floats,
    precision: Floats,
    group: Ints,
    shape: Floats,
    rate: Floats,
    exponent: Floats,
) -> None:
    """The means come first in `u`. Mean `k` has `precision[k]` times that of scale `group[k]`.

    The standardised means are independent of the scales. `work` has room for them.
    """
    require_size(mean.size, precision.size, group.size)
    scales = u[mean.size :]
    for k in range(mean.size if task == OVERRELAX else 0):
        work[k] = (u[k] - mean[k]) * _root(precision[k], exponent[0] * scales[group[k]])
    gamma(task, scales, density, rng, work, shape, rate, exponent)
    for k in range(mean.size):
        root = _root(precision[k], exponent[0] * scales[group[k]])
        if task != MEASURE:
            u[k] = mean[k] + _next_standard(task, work[k], rng) / root
        density[0] += _log_normal(u[k] - mean[k], root)


@inlined
def require_size(size: int, first: int, second: int) -> None:
    if first != size or second != size:
        raise ValueError("the arguments of a conditional law do not fit its parents")


@inlined
def _root(precision: float, log_factor: float) -> float:
    # An empty cell under a vague prior may draw a variance that no double can hold.
    return math.sqrt(precision * math.exp(min(max(log_factor, -700.0), 700.0)))


@inlined
def _log_normal(deviation: float, root: float) -> float:
    return math.log(root) - 0.5 * (deviation * root) ** 2 - HALF_LOG_TWO_PI


@inlined
def _next_standard(task: int, old: float, rng: Generator) -> float:
    fresh = rng.standard_normal()
    return fresh if task == DRAW else NOISE * fresh - MIRROR * old


@routine
def next_log_gamma(task: int, log_x: float, shape: float, rng: Generator) -> float:
    """The log of a Gamma(shape) variable, which does not underflow: drawn, or overrelaxed."""
    if not 0.0 < shape < math.inf:
        return math.nan
    if task == OVERRELAX and shape > 1.0:
        return overrelaxed_log_gamma(log_x, shape, rng)
    # A Gamma(shape) draw is one of Gamma(shape + 1) times `U^(1/shape)`.
    log_x = math.log(rng.standard_gamma(shape + (shape < 1.0)))
    return log_x - rng.standard_exponential() / shape if shape < 1.0 else log_x


@inlined
def overrelaxed_log_gamma(log_x: float, shape: float, rng: Generator) -> float:
    """By Marsaglia and Tsang, `x = d (1 + z / sqrt(9d))^3` makes `z` nearly Gaussian.

    It is mirrored as if it were, and a Metropolis test corrects for the difference.
    """
    d = shape - 1 / 3
    scale = math.sqrt(9 * d)
    old_log = log_x - math.log(d)
    old_root = math.exp(old_log / 3)
    old_z = (old_root - 1) * scale
    z = _next_standard(OVERRELAX, old_z, rng)
    root = 1 + z / scale
    if not root > 0:
        return log_x
    new_log = 3 * math.log(root)
    log_acceptance = 0.5 * (z * z - old_z * old_z) + d * (new_log - old_log - root**3 + old_root**3)
    return math.log(d) + new_log if log_acceptance > -rng.standard_exponential() else log_x
