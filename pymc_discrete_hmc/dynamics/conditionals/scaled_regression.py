"""The law of a regression's coefficients together with the variance that scales all of it."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.regression import regression
from pymc_discrete_hmc.dynamics.conditionals.scalars import gamma
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine


def extra_work(rows: int, width: int) -> int:
    """Beyond that of `regression`."""
    return 2 * rows + 3 * width


@routine
def _scaled(x: Floats, factor: float, out: Floats) -> None:
    for k in range(x.size):
        out[k] = factor * x[k]


@routine
def scaled_regression(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    X: Floats,
    y: Floats,
    noise: Floats,
    precision: Floats,
    spike: Floats,
    excess: Floats,
    multiplier: Floats,
    mean: Floats,
    sigma: Floats,
    order: Ints,
    shape: Floats,
    rate: Floats,
    exponent: Floats,
    unit: Floats,
) -> None:
    """The variance is last in `u`. The arguments of `regression` are those at which the Gamma
    variable is `unit[0]`."""
    rows, width = X.shape
    gamma(task, u[width:], density, rng, work, shape, rate, exponent)
    total = density[0]
    factor = unit[0] * math.exp(-exponent[0] * u[width])  # on every variance
    new_noise, new_precision = work[: noise.size], work[rows : rows + precision.size]
    rest = work[2 * rows :]
    new_excess, new_sigma = rest[:width], rest[width : 2 * width]
    new_spike = rest[2 * width : 2 * width + spike.size]
    _scaled(noise, math.sqrt(factor), new_noise)
    _scaled(precision, 1 / factor, new_precision)
    _scaled(spike, factor, new_spike)
    _scaled(excess, factor, new_excess)
    _scaled(sigma, math.sqrt(factor), new_sigma)
    regression(
        task, u[:width], density, rng, rest[3 * width :], X, y, new_noise, new_precision,
        new_spike, new_excess, multiplier, mean, new_sigma, order,
    )  # fmt: skip
    density[0] += total
