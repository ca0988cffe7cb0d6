"""The law of a Gaussian regression's coefficients, of which most may be out of the model.

The included columns are scaled into a ridge problem, `response = columns @ b + noise`, in which `b`
and the noise are standard normal. It is solved with a triangular factor that has a row for each
column or, if the problem is wide, for each observation.

Matrices are stored row after row, so BLAS sees their transposes.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.lapack import (
    INCREASING,
    LOWER,
    NOT_UNIT,
    PLAIN,
    TRANSPOSED,
    daxpy,
    dcopy,
    ddot,
    dgemv,
    dgeqrf,
    dlasrt,
    dnrm2,
    dorgqr,
    dpotrf,
    dsyrk,
    dtrsv,
)
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI, MEASURE, OVERRELAX
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    pointer_to,
    remainder,
    shifted,
    to_bits,
)

# Products of columns are too inexact for a fit that leaves less than this share of a square.
_DELICATE = 1e-6
_VECTORS = 9
_BLOCK = 64  # the most columns that LAPACK is given room to take at once


class _Ridge(NamedTuple):
    """A regression on the included columns, as pointers into the scratch space."""

    rows: int
    size: int  # the number of included columns
    rank: int  # the lesser of those two
    included: Pointer
    scales: Pointer  # the prior standard deviations of the included effects
    root: Pointer  # of each row's precision
    response: Pointer
    b: Pointer
    effects: Pointer  # of all columns
    residual: Pointer  # scratch
    first: Pointer
    second: Pointer
    factor: Pointer  # of `1 + columns' columns`, or if it is wide of `1 + columns columns'`
    columns: Pointer
    basis: Pointer  # in a delicate fit: the columns in the factor's coordinates
    stacked: Pointer  # scratch for a delicate fit


def work_size(rows: int, width: int) -> int:
    """The length of `work`, from the shape of `X`. Few included columns touch little of it."""
    rank = min(rows, width)
    return (_VECTORS + rank) * (rows + width) + rank * rank + 2 * rows * width


@routine
def _open(work: Pointer, rows: int, width: int, excess: Pointer) -> _Ridge:
    size = 0
    length = rows + width
    for j in range(width):
        if excess[j] != 0.0:
            work[size], work[length + size] = j, math.sqrt(excess[j])
            size += 1
    rank = size if size < rows else rows
    factor = shifted(work, _VECTORS * length)
    columns = shifted(factor, rank * rank)
    return _Ridge(
        rows, size, rank, work, shifted(work, length), shifted(work, 2 * length),
        shifted(work, 3 * length), shifted(work, 4 * length), shifted(work, 5 * length),
        shifted(work, 6 * length), shifted(work, 7 * length), shifted(work, 8 * length),
        factor, columns, shifted(columns, rows * size), shifted(columns, 2 * rows * size),
    )  # fmt: skip


@inlined
def _item(x: Floats, i: int) -> float:
    """Of a vector that may have one number for all."""
    return pointer_to(x)[i if x.size > 1 else 0]


@routine
def _add_product(
    out: Pointer, sign: float, matrix: Pointer, rows: int, width: int, x: Pointer, is_left: bool
) -> None:
    """Add `sign * x @ matrix` if `x` is on the left, or else `sign * matrix @ x`."""
    if width:
        form = PLAIN if is_left else TRANSPOSED
        dgemv((form, width, rows, sign, matrix, width, x, 1, 1.0, out, 1))


@routine
def _solve(factor: Pointer, rank: int, x: Pointer, form: int) -> None:
    if rank:
        dtrsv((LOWER, form, NOT_UNIT, rank, factor, rank, x, 1))


@routine
def _scale(fit: _Ridge, X: Floats, y: Floats, precision: Floats) -> None:
    included, scales, size = fit.included, fit.scales, fit.size
    for i in range(fit.rows):
        root = fit.root[i] = math.sqrt(_item(precision, i))
        fit.response[i] = root * pointer_to(y)[i]
        given, row = shifted(pointer_to(X), i * X.shape[1]), shifted(fit.columns, i * size)
        for j in range(size):
            row[j] = given[int(included[j])] * scales[j] * root


@routine
def _factorise(fit: _Ridge) -> bool:
    """By Cholesky. False if the fit is too delicate for that."""
    rank, factor, diagonal = fit.rank, fit.factor, fit.first
    if rank == 0:
        return True
    form, length = (TRANSPOSED, fit.size) if fit.size > rank else (PLAIN, fit.rows)
    dsyrk((LOWER, form, rank, length, 1.0, fit.columns, fit.size, 0.0, factor, rank))
    for j in range(rank):
        diagonal[j] = factor[j * (rank + 1)] = factor[j * (rank + 1)] + 1.0
    is_sound = dpotrf((LOWER, rank, factor, rank, 0)) == 0
    for j in range(rank):
        pivot = factor[j * (rank + 1)]
        is_sound &= pivot * pivot / diagonal[j] >= _DELICATE  # an overflow fails this
    return is_sound


@routine
def _sort_rows(
    places: Pointer, tall: Pointer, length: int, rank: int, down: int, across: int
) -> None:
    """List the rows of `tall` with an identity below it, largest first, modulo their number."""
    height = length + rank
    for i in range(height):
        size = dnrm2((rank, shifted(tall, i * down), across)) if i < length else 1.0
        places[i] = (2047 - (to_bits(size) >> 52)) * height + i  # by the exponent, then by place
    dlasrt((INCREASING, height, places, 0))


@routine
def _orthogonalise(fit: _Ridge) -> None:
    """Find the factor and the basis without squaring anything: by QR, with an identity below."""
    rank, stacked, places, reflectors = fit.rank, fit.stacked, fit.first, fit.second
    length, down, across = (fit.size, 1, fit.size) if fit.size > rank else (fit.rows, rank, 1)
    height, room = length + rank, rank * (length if length < _BLOCK else _BLOCK)
    _sort_rows(places, fit.columns, length, rank, down, across)  # or large rows would swamp others
    for i in range(height):
        row = shifted(stacked, i)
        place = remainder(int(places[i]), height)
        if place < length:
            dcopy((rank, shifted(fit.columns, place * down), across, row, height))
        else:
            dcopy((rank, 0.0, 0, row, height))
            row[(place - length) * height] = 1.0
    dgeqrf((height, rank, stacked, height, reflectors, fit.basis, room, 0))
    for j in range(rank):
        dcopy((j + 1, shifted(stacked, j * height), 1, shifted(fit.factor, j), rank))
    dorgqr((height, rank, rank, stacked, height, reflectors, fit.basis, room, 0))
    for i in range(height):
        place = remainder(int(places[i]), height)
        if place < length:
            dcopy((rank, shifted(stacked, i), height, shifted(fit.basis, place * down), across))


@inlined
def _squares(x: Pointer, length: int) -> float:
    return ddot((length, x, 1, x, 1))


@routine
def _log_product(x: Pointer, length: int) -> float:
    """The sum of the logs, with few calls of `log`."""
    total, product = 0.0, 1.0
    for i in range(length):
        if 1e-300 < product * x[i] < 1e300:
            product *= x[i]
        else:
            total = total + math.log(product) + math.log(x[i])
            product = 1.0
    return total + math.log(product)


@routine
def _log_evidence(fit: _Ridge, is_delicate: bool) -> float:
    """Of the response, without its powers of 2π. Unless the fit is wide, `b` gets its mean."""
    rows, size, rank, b, residual = fit.rows, fit.size, fit.rank, fit.b, fit.residual
    dcopy((rows, fit.response, 1, residual, 1))
    dcopy((size, 0.0, 0, b, 1))
    if size > rows:
        _solve(fit.factor, rank, residual, PLAIN)
    else:
        _add_product(b, 1.0, fit.basis if is_delicate else fit.columns, rows, size, residual, True)
        if not is_delicate:
            _solve(fit.factor, rank, b, PLAIN)
        _solve(fit.factor, rank, b, TRANSPOSED)
        _add_product(residual, -1.0, fit.columns, rows, size, b, False)
    for j in range(rank):
        fit.first[j] = abs(fit.factor[j * (rank + 1)])
    return -_log_product(fit.first, rank) - 0.5 * (_squares(residual, rows) + _squares(b, size))


@routine
def _normals(out: Pointer, length: int, rng: Generator) -> None:
    for i in range(length):
        out[i] = rng.standard_normal()


@routine
def _draw_ridge(fit: _Ridge, is_delicate: bool, rng: Generator) -> None:
    """Draw `b`, after `_log_evidence`."""
    rows, size, rank, b, error = fit.rows, fit.size, fit.rank, fit.b, fit.residual
    _normals(error, rank, rng)
    if size <= rows:
        _solve(fit.factor, rank, error, TRANSPOSED)
        daxpy((size, 1.0, error, 1, b, 1))
        return
    _normals(b, size, rng)  # a prior draw, corrected by the error of its own fake data
    daxpy((rows, 1.0, fit.response, 1, error, 1))
    _add_product(error, -1.0, fit.columns, rows, size, b, False)
    _solve(fit.factor, rank, error, PLAIN)
    if not is_delicate:
        _solve(fit.factor, rank, error, TRANSPOSED)
    _add_product(b, 1.0, fit.basis if is_delicate else fit.columns, rows, size, error, True)


@routine
def _add_spikes(
    fit: _Ridge, X: Floats, y: Floats, noise: Floats, spike: Floats, rng: Generator
) -> None:
    """Add a prior draw of the spikes' effects, corrected by the error of its own fake data."""
    (rows, width), effects, error, shift = X.shape, fit.effects, fit.residual, fit.first
    for j in range(width):
        effects[j] += math.sqrt(_item(spike, j)) * rng.standard_normal()
        shift[j] = 0.0
    dcopy((rows, pointer_to(y), 1, error, 1))
    _add_product(error, -1.0, pointer_to(X), rows, width, effects, False)
    for i in range(rows):
        error[i] = (error[i] - _item(noise, i) * rng.standard_normal()) * fit.root[i] * fit.root[i]
    _add_product(shift, 1.0, pointer_to(X), rows, width, error, True)
    for j in range(width):
        effects[j] += _item(spike, j) * shift[j]


@routine
def _log_likelihood(fit: _Ridge, X: Floats, y: Floats, noise: Floats, has_spike: bool) -> float:
    """Of the `effects`, on the scale of `_log_evidence`."""
    rows, residual = fit.rows, fit.residual
    if not has_spike:
        for j in range(fit.size):
            fit.b[j] = fit.effects[int(fit.included[j])] / fit.scales[j]
        dcopy((rows, fit.response, 1, residual, 1))
        _add_product(residual, -1.0, fit.columns, rows, fit.size, fit.b, False)
        return -0.5 * _squares(residual, rows)
    dcopy((rows, pointer_to(y), 1, residual, 1))
    _add_product(residual, -1.0, pointer_to(X), rows, X.shape[1], fit.effects, False)
    for i in range(rows):
        residual[i] /= _item(noise, i)
        fit.first[i] = _item(noise, i) * fit.root[i]
    return -0.5 * _squares(residual, rows) - _log_product(fit.first, rows)


@routine
def regression(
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
) -> None:
    """`y = X @ effects + Normal(0, noise)`, with `effects = multiplier * (u[order] - mean)` and the
    prior `u[order] ~ Normal(mean, sigma)`. An overrelaxed step is a fresh draw.

    The prior variance of each effect is `spike + excess`, and an empty `spike` is zero. `precision`
    is that of the noise and the spikes' share together. It and `noise` may have one number for all.
    """
    rows, width = X.shape
    has_spike = spike.size > 0
    fit = _open(pointer_to(work), rows, width, pointer_to(excess))
    _scale(fit, X, y, precision)
    is_delicate = not _factorise(fit)
    if is_delicate:
        _orthogonalise(fit)
    evidence = _log_evidence(fit, is_delicate)
    effects = fit.effects
    standard = fit.second
    fault = 0.0 * evidence  # zero, or NaN if some number is not finite
    for x in (noise, spike, multiplier, mean, sigma):
        fault += ddot((x.size, pointer_to(x), 1, 0.0, 0))
    if task != MEASURE:
        _draw_ridge(fit, is_delicate, rng)
        dcopy((width, 0.0, 0, effects, 1))
        for j in range(fit.size):
            effects[int(fit.included[j])] = fit.scales[j] * fit.b[j]
        if has_spike:
            _add_spikes(fit, X, y, noise, spike, rng)
        for j in range(width):
            is_in = excess[j] != 0.0 or (has_spike and _item(spike, j) != 0.0)
            shift = effects[j] / multiplier[j] if is_in else sigma[j] * rng.standard_normal()
            u[order[j]] = mean[j] + shift + fault
    if task != OVERRELAX:  # by Bayes' rule
        for j in range(width):
            shift = u[order[j]] - mean[j]
            effects[j], standard[j] = multiplier[j] * shift, shift / sigma[j]
        prior = -0.5 * _squares(standard, width) - _log_product(pointer_to(sigma), width)
        joint = prior - HALF_LOG_TWO_PI * width + _log_likelihood(fit, X, y, noise, has_spike)
        density[0] = joint - evidence + fault + ddot((width, pointer_to(u), 1, 0.0, 0))
