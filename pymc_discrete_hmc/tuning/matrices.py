"""Small positive definite matrices, in place. LAPACK's last bits would depend on its threads."""

import math

from pymc_discrete_hmc.dynamics.leapfrog import copy_floats
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine

_MAX_ITERATIONS, _TOLERANCE = 40, 1e-3


@routine
def geometric_mean(work: Floats) -> bool:
    """Of `work[0]` and the inverse of `work[1]`, into `work[0]`. Two more matrices are for room.

    The arithmetic and the harmonic mean close in on it from both sides. Returns whether they met.
    """
    upper, precision, size = work[0], work[1], work.shape[1]
    for _ in range(_MAX_ITERATIONS):
        copy_floats(work[2:], work[:2])
        _invert(work[2])
        _invert(work[3])
        trace = 0.0
        for i in range(size):
            for j in range(size):
                upper[i, j] = (upper[i, j] + work[3, i, j]) / 2
                precision[i, j] = (precision[i, j] + work[2, i, j]) / 2
                trace += upper[i, j] * precision[i, j]
        if abs(trace - size) < _TOLERANCE:
            return True
    return False


@routine
def _invert(matrix: Floats) -> None:
    """By Gauss and Jordan."""
    size = len(matrix)
    for k in range(size):
        pivots, inverse = matrix[k], 1 / matrix[k, k]
        pivots[k] = 1.0
        for j in range(size):
            pivots[j] *= inverse
        for i in range(size):
            if i != k:
                row, multiple = matrix[i], matrix[i, k]
                row[k] = 0.0
                for j in range(size):
                    row[j] -= multiple * pivots[j]


@routine
def cholesky(matrix: Floats) -> bool:
    """Into the lower triangle. Returns whether the matrix was positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if i == j and not 0 < rest < math.inf:
                return False
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]
    return True
