"""Products with a fixed matrix, and factors and solves too small to be worth a LAPACK call."""

import math

from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import Pointer, multiply_add, select, shifted

# An update that leaves less than this share of a number has lost too many of its digits.
CANCELLATION = 1e-6


@routine
def combine_rows(
    out: Pointer, matrix: Pointer, weights: Pointer, rows: int, length: int, is_finite: bool
) -> None:
    """`out = weights @ matrix`. Most weights are zero in a selection model."""
    for i in range(length):
        out[i] = 0.0
    for j in range(rows):
        weight = weights[j]
        row = shifted(matrix, j * length)
        if weight != 0.0 or not is_finite:  # 0 * inf is NaN
            for i in range(length):
                out[i] = multiply_add(weight, row[i], out[i])


@inlined
def add_row(out: Pointer, start: Pointer, row: Pointer, weight: float, length: int) -> bool:
    """`out = start + weight * row`. False if the result cannot be trusted."""
    doubts = 0
    for i in range(length):
        before = start[i]
        after = out[i] = multiply_add(weight, row[i], before)
        doubts |= select(abs(after) >= CANCELLATION * abs(before), 0, -1)  # a NaN fails this
    return doubts == 0 and abs(weight) < math.inf


@routine
def combine_rows_exactly(
    out: Pointer, matrix: Pointer, weights: Pointer, rows: int, length: int, is_finite: bool
) -> None:
    """`combine_rows` for integers."""
    for i in range(length):
        out[i] = 0
    for j in range(rows):
        add_row_exactly(out, out, shifted(matrix, j * length), weights[j], length)


@inlined
def add_row_exactly(out: Pointer, start: Pointer, row: Pointer, weight: int, length: int) -> bool:
    for i in range(length):
        out[i] = start[i] + weight * row[i]
    return True


@inlined
def solve_triangular(
    out: Pointer, a: Pointer, b: Pointer, n: int, columns: int, lower: bool, unit: bool
) -> None:
    for step in range(n):
        i = step if lower else n - 1 - step
        scale = 1.0 if unit else 1.0 / a[i * n + i]
        for column in range(columns):
            rest = b[i * columns + column]
            for j in range(0, i) if lower else range(i + 1, n):
                rest -= a[i * n + j] * out[j * columns + column]
            out[i * columns + column] = rest * scale


@routine
def cholesky(out: Pointer, a: Pointer, n: int, lower: bool) -> None:
    """All NaN, as in PyTensor, if the matrix is not positive definite."""
    down, across = (n, 1) if lower else (1, n)
    for i in range(n):
        for j in range(i + 1):
            rest = a[i * down + j * across]
            for k in range(j):
                rest -= out[i * down + k * across] * out[j * down + k * across]
            if i == j and not rest > 0.0:
                for k in range(n * n):
                    out[k] = math.nan
                return
            out[j * down + i * across] = 0.0
            out[i * down + j * across] = math.sqrt(rest) if i == j else rest / out[j * (n + 1)]
