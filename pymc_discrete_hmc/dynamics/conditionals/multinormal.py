"""The law of vector means, given Gaussian information about them from several sources.

A covariance may be nearly singular, so no precision matrix is ever formed. Each source is rotated
into a triangular root of it, which also keeps large equations from swamping small ones.
"""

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
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to, shifted
from pymc_discrete_hmc.native.vector_math import dot


def work_size(width: int) -> int:
    """The length of `work`."""
    return width * (width + 3)


@routine
def _absorb(lower: Pointer, sides: Pointer, equation: Pointer, side: float, width: int) -> None:
    """Add `equation @ x = side` to the least-squares problem `lower @ x = sides`, by Givens."""
    sides[0] += 0.0 * side  # passes on a NaN even if the equation is empty
    for j in range(width - 1, -1, -1):
        row = shifted(lower, j * width)
        a = row[j]
        b = equation[j]
        if b == 0.0:
            continue
        length = math.sqrt(a * a + b * b)
        if not 1e-150 < length < 1e150:
            length = math.hypot(a, b)
        row[j] = length
        cosine = a / length
        sine = b / length
        for i in range(j):
            a = row[i]
            b = equation[i]
            row[i], equation[i] = cosine * a + sine * b, cosine * b - sine * a
        sides[j], side = cosine * sides[j] + sine * side, cosine * side - sine * sides[j]


@routine
def _solve(lower: Pointer, x: Pointer, width: int) -> None:
    for i in range(width):
        row = shifted(lower, i * width)
        x[i] = (x[i] - dot(row, x, i)) / row[i]


@routine
def _fit(
    lower: Pointer, mean: Pointer, equation: Pointer, roots: Floats, means: Floats, row: int
) -> None:
    """Find the mean of one row, and the root `lower` of its precision `lower' lower`."""
    sources, rows, width = means.shape
    for i in range(width * width):
        lower[i] = 0.0
    for i in range(width):
        mean[i] = 0.0
    for source in range(sources):
        first = (source * rows + row) * width
        for i in range(width):
            given = shifted(pointer_to(roots), (first + i) * width)
            for j in range(width):
                equation[j] = given[j]
            side = dot(given, shifted(pointer_to(means), first), width)
            _absorb(lower, mean, equation, side, width)
    _solve(lower, mean, width)


@routine
def _log_density(lower: Pointer, deviation: Pointer, width: int) -> float:
    total = 0.0
    for i in range(width):
        row = shifted(lower, i * width)
        standard = dot(row, deviation, i + 1)
        total += math.log(row[i]) - 0.5 * standard * standard - HALF_LOG_TWO_PI
        total += 0.0 * deviation[i]  # an infinite point is a fault, not an impossible state
    return total


@routine
def multinormal(
    task: int,
    u: Floats,
    density: Floats,
    rng: Generator,
    work: Floats,
    roots: Floats,
    means: Floats,
) -> None:
    """Each row `x` of `u` has density proportional to `exp(-|root @ (x - mean)|² / 2)`, multiplied
    over the sources: the prior, and each likelihood.

    `roots` has the axes (source, row, width, width), and `means` the first three of them.
    """
    _, rows, width = means.shape
    mean = pointer_to(work)
    total = 0.0
    spare, fresh, lower = shifted(mean, width), shifted(mean, 2 * width), shifted(mean, 3 * width)
    for row in range(rows):
        x = shifted(pointer_to(u), row * width)
        _fit(lower, mean, spare, roots, means, row)
        if task != MEASURE:
            for i in range(width):
                fresh[i] = rng.standard_normal()
            _solve(lower, fresh, width)
        for i in range(width):
            if task == DRAW:
                x[i] = mean[i] + fresh[i]
            elif task == OVERRELAX:
                x[i] = mean[i] + (NOISE * fresh[i] - MIRROR * (x[i] - mean[i]))
            spare[i] = x[i] - mean[i]
        if task != OVERRELAX:
            total += _log_density(lower, spare, width)
    density[0] = total
