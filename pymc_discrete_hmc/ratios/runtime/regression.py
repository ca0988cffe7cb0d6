"""A Cholesky factor that follows the included columns of a regression.

The factor is not in the undo log. It belongs to the variances in `held`, and a move is priced
against it without changing it. The next call compares `held` with the present variances at the
sites of the last move, and so finds out whether that move was kept.

With `k` included columns the factor is that of `X'WX + 1/variances`, of order `k`. Where `k`
exceeds the number of rows it is that of `1/W + X variances X'` instead, which is called wide.

Products of the columns lose digits where a column or `y` is nearly in the span of others, as with
a large offset beside an intercept. Such a fit is delicate, and works from explicit residuals: a
ratio then costs `nk` more.
"""

import functools
import math
from typing import Any, NamedTuple

from numba import types

from pymc_discrete_hmc.native.cache import c_function, inlined, routine
from pymc_discrete_hmc.native.intrinsics import INTEGERS, Pointer, accumulate, as_floats, shifted
from pymc_discrete_hmc.native.vector_math import dot

# The words at the head of a fit. First what the generated code writes there,
FIT_SETTINGS = 8
FIT_ADDRESSES = 16
FIT_HEAD = 32
# and at its very start what changes.
_ORDER, _COUNT, _IS_WIDE, _UPDATES, _PENDING, _LOG_DET, _QUADRATIC, _IS_DELICATE = range(8)

_VECTORS = 9
_SPARE = 5  # at the end of each vector: products are written in fours
_MAX_PASSES = 5
_STEEP_RISE = 30.0  # a delicate price has only some digits, too few for a larger change in the fit
_SPOILT = 2**62  # as the number of updates: the factor is of no use


class _Fit(NamedTuple):
    """One regression's settings and arrays, as pointers into the buffer."""

    words: Pointer
    numbers: Pointer  # the same memory
    rows: int
    width: int
    capacity: int
    is_flat: bool  # least squares: a variance only says whether the column is in
    has_gram: bool
    has_weights: bool
    columns: Pointer
    y: Pointer
    weights: Pointer
    gram: Pointer
    moments: Pointer  # X'y, beside the Gram matrix
    variances: Pointer
    precision: float  # multiplies the weights
    energy: float  # y'Wy
    collinear: float
    delicate: float
    held: Pointer
    factor: Pointer  # lower triangular, row after row
    reciprocals: Pointer  # of its diagonal
    solved: Pointer  # the factor's inverse times X'Wy, or times y if it is wide
    trial: Pointer  # the same for the column last priced
    first: Pointer  # scratch
    second: Pointer
    residual: Pointer  # in a delicate fit: of `y`, at the `coefficients`
    coefficients: Pointer
    members: Pointer  # the column for each row of the factor
    pending: Pointer  # the sites of the last move
    queue: Pointer
    correction: Pointer  # scratch


def fit_memory(rows: int, width: int, capacity: int) -> int:
    """The words of a fit, with its head."""
    vectors = _VECTORS * (max(rows, capacity) + _SPARE)
    return FIT_HEAD + 3 * width + vectors + capacity * (capacity + 1) // 2


@inlined
def _open(I: Pointer, head: int) -> _Fit:
    F = as_floats(I)
    settings = head + FIT_SETTINGS
    at = head + FIT_ADDRESSES
    rows, width, capacity = I[settings], I[settings + 1], I[settings + 2]
    lists, length = head + FIT_HEAD, max(rows, capacity) + _SPARE
    vectors = lists + 3 * width
    scalars = I[at + 6]
    return _Fit(
        shifted(I, head), shifted(F, head), rows, width, capacity,
        I[settings + 3] != 0, I[settings + 4] != 0, I[settings + 5] != 0,
        shifted(F, I[at]), shifted(F, I[at + 1]), shifted(F, I[at + 2]),
        shifted(F, I[at + 3]), shifted(F, I[at + 4]), shifted(F, I[at + 5]),
        F[scalars], F[scalars + 1], F[scalars + 2], F[scalars + 3],
        shifted(F, lists), shifted(F, vectors + _VECTORS * length), shifted(F, vectors),
        shifted(F, vectors + length), shifted(F, vectors + 2 * length),
        shifted(F, vectors + 3 * length), shifted(F, vectors + 4 * length),
        shifted(F, vectors + 5 * length), shifted(F, vectors + 6 * length),
        shifted(I, vectors + 7 * length), shifted(I, lists + width), shifted(I, lists + 2 * width),
        shifted(F, vectors + 8 * length),
    )  # fmt: skip


@inlined
def _row(fit: _Fit, i: int) -> Pointer:
    return shifted(fit.factor, (i * (i + 1)) >> 1)


@inlined
def _solve(fit: _Fit, x: Pointer, start: int, stop: int) -> None:
    """Forward substitution in place, for a vector that is zero before `start`.

    Four rows go together, so that no sum waits for its own last step. Short rows are done in scalar
    code, since vector loads of elements just stored would stall.
    """
    i, reciprocals = start, fit.reciprocals
    while i + 3 < stop:
        p, q, r, s = _row(fit, i), _row(fit, i + 1), _row(fit, i + 2), _row(fit, i + 3)
        a, b, c, d = x[i], x[i + 1], x[i + 2], x[i + 3]
        middle = start if i - start < 64 else i - 8
        for j in range(start, middle):
            a, b = accumulate(a, -p[j] * x[j]), accumulate(b, -q[j] * x[j])
            c, d = accumulate(c, -r[j] * x[j]), accumulate(d, -s[j] * x[j])
        for j in range(middle, i):
            a, b, c, d = a - p[j] * x[j], b - q[j] * x[j], c - r[j] * x[j], d - s[j] * x[j]
        x[i] = a = a * reciprocals[i]
        x[i + 1] = b = (b - q[i] * a) * reciprocals[i + 1]
        x[i + 2] = c = (c - r[i] * a - r[i + 1] * b) * reciprocals[i + 2]
        x[i + 3] = (d - s[i] * a - s[i + 1] * b - s[i + 2] * c) * reciprocals[i + 3]
        i += 4
    for last in range(i, stop):
        p = _row(fit, last)
        a = x[last]
        for j in range(start, last):
            a -= p[j] * x[j]
        x[last] = a * reciprocals[last]


@inlined
def _operand(fit: _Fit, i: int, column: Pointer) -> Pointer:
    """The members' columns, then the one that is priced, and from there on `y`."""
    if i < fit.words[_ORDER]:
        return shifted(fit.columns, fit.members[i] * fit.rows)
    return column if i == fit.words[_ORDER] else fit.y


@inlined
def _products(fit: _Fit, site: int) -> tuple[float, float]:
    """Put the column's products with the members in `trial`. Gives those with itself and `y`."""
    order = fit.words[_ORDER]
    n = fit.rows
    if fit.has_gram:
        for i in range(order):
            fit.trial[i] = fit.precision * fit.gram[fit.members[i] * fit.width + site]
        return fit.precision * fit.gram[site * (fit.width + 1)], fit.precision * fit.moments[site]
    column = weighted = shifted(fit.columns, site * n)
    if fit.has_weights:
        weighted = fit.first
        for i in range(n):
            weighted[i] = fit.weights[i] * column[i]
    # Four products go together, since the ends of a short loop cost more than its middle.
    for i in range(0, order + 2, 4):
        p, q = _operand(fit, i, column), _operand(fit, i + 1, column)
        r, s = _operand(fit, i + 2, column), _operand(fit, i + 3, column)
        a = b = c = d = 0.0
        for j in range(n):
            a, b = accumulate(a, weighted[j] * p[j]), accumulate(b, weighted[j] * q[j])
            c, d = accumulate(c, weighted[j] * r[j]), accumulate(d, weighted[j] * s[j])
        fit.trial[i], fit.trial[i + 1] = fit.precision * a, fit.precision * b
        fit.trial[i + 2], fit.trial[i + 3] = fit.precision * c, fit.precision * d
    return fit.trial[order], fit.trial[order + 1]


@routine
def _inner(I: Pointer, head: int, a: Pointer, b: Pointer) -> float:
    """`a'Wb`."""
    fit = _open(I, head)
    total = 0.0
    if not fit.has_weights:
        return fit.precision * dot(a, b, fit.rows)
    for i in range(fit.rows):
        total = accumulate(total, fit.weights[i] * a[i] * b[i])
    return fit.precision * total


@inlined
def _penalty(fit: _Fit, a: Pointer, b: Pointer) -> float:
    """The prior's share in the product of two residuals, given their coefficients."""
    total = 0.0
    for i in range(0 if fit.is_flat else fit.words[_ORDER]):
        total += a[i] * b[i] / fit.held[fit.members[i]]
    return total


@routine
def _project(
    I: Pointer, head: int, x: Pointer, solved: Pointer, residual: Pointer, coefficients: Pointer
) -> float:
    """Regress `x` on the members, and return the square that is left.

    Each pass regresses the residual of the last, which mends its rounding errors.
    """
    fit = _open(I, head)
    left = math.inf
    order = fit.words[_ORDER]
    n = fit.rows
    step = fit.correction
    for i in range(order):
        solved[i] = coefficients[i] = 0.0
    for j in range(n):
        residual[j] = x[j]
    for _ in range(_MAX_PASSES):
        for i in range(order):
            step[i] = _inner(I, head, shifted(fit.columns, fit.members[i] * n), residual)
            step[i] -= 0.0 if fit.is_flat else coefficients[i] / fit.held[fit.members[i]]
        for i in range(order):
            step[i] = (step[i] - dot(_row(fit, i), step, i)) * fit.reciprocals[i]
            solved[i] += step[i]
        gain = dot(step, step, order)
        for i in range(order - 1, -1, -1):
            change = step[i] * fit.reciprocals[i]
            row = _row(fit, i)
            column = shifted(fit.columns, fit.members[i] * n)
            coefficients[i] += change
            for j in range(i):
                step[j] -= change * row[j]
            for j in range(n):
                residual[j] -= change * column[j]
        left = _inner(I, head, residual, residual) + _penalty(fit, coefficients, coefficients)
        if gain <= fit.delicate * left:
            break
    return left


@inlined
def _refit(I: Pointer, head: int, fit: _Fit) -> None:
    fit.words[_IS_DELICATE] = True
    fit.numbers[_QUADRATIC] = _project(I, head, fit.y, fit.solved, fit.residual, fit.coefficients)


@routine
def _leftovers(I: Pointer, head: int, site: int) -> tuple[float, float]:
    """What the members leave of a column's products with itself and with `y`."""
    fit = _open(I, head)
    if not fit.words[_IS_DELICATE]:
        _project(I, head, fit.y, fit.trial, fit.residual, fit.coefficients)
    column = shifted(fit.columns, site * fit.rows)
    square = _project(I, head, column, fit.trial, fit.first, fit.second)
    moment = _inner(I, head, fit.first, fit.residual)
    return square, moment + _penalty(fit, fit.second, fit.coefficients)


@inlined
def _is_cancelled(fit: _Fit, quadratic: float, before: float) -> bool:
    """Least squares needs all the digits of what is left. A log density needs none below 1."""
    return quadratic + (0.0 if fit.is_flat else 1.0) < fit.delicate * before


@inlined
def _place(fit: _Fit, site: int) -> int:
    place = 0
    while fit.members[place] != site:
        place += 1
    return place


@routine
def _price(I: Pointer, head: int, site: int, new: float) -> tuple[float, float]:
    """What a new variance multiplies the determinant by, and adds to the quadratic form.

    The first is zero for a redundant column in least squares.
    """
    fit = _open(I, head)
    order = fit.words[_ORDER]
    old = fit.held[site]
    trial = fit.trial
    start = 0
    square = moment = 0.0
    if fit.words[_IS_WIDE]:
        for i in range(order):
            trial[i] = fit.columns[site * order + i]
    elif old == 0.0:
        square, moment = _products(fit, site)
    else:
        start = _place(fit, site)
        for i in range(start, order):
            trial[i] = 1.0 if i == start else 0.0
    _solve(fit, trial, start, order)
    length = overlap = 0.0
    for i in range(start, order):
        length += trial[i] * trial[i]
        overlap += trial[i] * fit.solved[i]
    if fit.words[_IS_WIDE]:
        growth = 1.0 + (new - old) * length
        return growth, (old - new) * overlap * overlap / growth
    if old != 0.0:
        growth = (length + new * (1.0 - length / old)) / old
        return growth, overlap * overlap * (1.0 - new / old) / (old * growth)
    penalty = 0.0 if fit.is_flat else 1.0 / new
    pivot, moment = square - length + penalty, moment - overlap
    is_delicate = pivot < fit.delicate * square
    if is_delicate or fit.words[_IS_DELICATE]:
        pivot, moment = _leftovers(I, head, site)
        pivot += penalty
    if fit.is_flat and not pivot > fit.collinear:
        return 0.0, 0.0
    trial[order], trial[order + 1], fit.solved[order] = pivot, is_delicate, moment  # for `_append`
    return pivot * new, -(moment**2) / pivot


@inlined
def _append(fit: _Fit, site: int) -> None:
    """Add the column that was last priced."""
    order = fit.words[_ORDER]
    row = _row(fit, order)
    for j in range(order):
        row[j] = fit.trial[j]
    row[order] = math.sqrt(fit.trial[order])
    fit.reciprocals[order] = 1.0 / row[order]
    fit.solved[order] *= fit.reciprocals[order]
    fit.members[order] = site
    fit.words[_ORDER] = order + 1
    fit.words[_IS_DELICATE] |= fit.trial[order + 1] != 0.0


@inlined
def _remove(fit: _Fit, site: int) -> None:
    """Drop the column's row, and rotate the later rows back into a triangle."""
    order = fit.words[_ORDER]
    place = _place(fit, site)
    cosines = fit.first
    sines = fit.second
    for i in range(place, order - 1):
        old, new = _row(fit, i + 1), _row(fit, i)
        for j in range(place):
            new[j] = old[j]
        carried = old[place]
        for j in range(place, i):
            new[j] = cosines[j] * carried + sines[j] * old[j + 1]
            carried = cosines[j] * old[j + 1] - sines[j] * carried
        new[i] = math.sqrt(carried * carried + old[i + 1] * old[i + 1])
        fit.reciprocals[i] = 1.0 / new[i]
        cosines[i], sines[i] = carried * fit.reciprocals[i], old[i + 1] * fit.reciprocals[i]
        a, b = fit.solved[i], fit.solved[i + 1]
        fit.solved[i] = cosines[i] * a + sines[i] * b
        fit.solved[i + 1] = cosines[i] * b - sines[i] * a
        fit.members[i] = fit.members[i + 1]
    fit.words[_ORDER] = order - 1


@routine
def _widen(I: Pointer, head: int, change: float) -> None:
    """Multiply the wide factor by that of `1 + change * trial trial'`."""
    fit = _open(I, head)
    diagonal = fit.first
    below = fit.second
    before = 1.0
    carried = 0.0
    for i in range(fit.rows):
        after = before + change * fit.trial[i] ** 2
        diagonal[i] = math.sqrt(after / before)
        below[i] = change * fit.trial[i] / (before * diagonal[i])
        fit.solved[i] = (fit.solved[i] - fit.trial[i] * carried) / diagonal[i]
        carried = carried + below[i] * fit.solved[i]
        before = after
        row = _row(fit, i)
        later = 0.0
        for j in range(i, -1, -1):
            entry = row[j]
            row[j] = entry * diagonal[j] + below[j] * later
            later += entry * fit.trial[j]
        fit.reciprocals[i] = 1.0 / row[i]


@routine
def _apply(I: Pointer, head: int, site: int, new: float) -> bool:
    """Change the factor. False if it has to be made afresh instead."""
    fit = _open(I, head)
    old = fit.held[site]
    is_wide = fit.words[_IS_WIDE] != 0
    if not is_wide and old == 0.0 and fit.words[_ORDER] == fit.capacity:
        return False
    growth, rise = _price(I, head, site, new)
    if not growth > (1e-4 if is_wide else 0.0):  # a wide factor shrinks by cancellation
        return False
    if is_wide:
        _widen(I, head, new - old)
    elif old == 0.0:
        _append(fit, site)
    else:
        _remove(fit, site)
    fit.held[site] = new
    fit.words[_COUNT] += (old == 0.0) - (new == 0.0)
    fit.words[_UPDATES] += 1
    fit.numbers[_LOG_DET] += 0.0 if fit.is_flat else math.log(growth)
    fit.numbers[_QUADRATIC] += rise
    if is_wide:
        fit.numbers[_QUADRATIC] = dot(fit.solved, fit.solved, fit.rows)
    elif fit.words[_IS_DELICATE] or _is_cancelled(fit, fit.numbers[_QUADRATIC], fit.energy):
        _refit(I, head, fit)
    return True


@routine
def _build_wide(I: Pointer, head: int) -> bool:
    """From the products of the rows. False if too many digits are lost in that."""
    fit = _open(I, head)
    n = fit.words[_ORDER] = fit.rows
    for i in range(n * (n + 1) // 2):
        fit.factor[i] = 0.0
    for site in range(fit.width):
        column = shifted(fit.columns, site * n)
        fit.held[site] = fit.variances[site]
        for i in range(n if fit.held[site] != 0.0 else 0):
            row = _row(fit, i)
            scale = fit.held[site] * column[i]
            for j in range(i + 1):
                row[j] += scale * column[j]
    for i in range(n):
        row = _row(fit, i)
        noise = 1.0 / (fit.precision * fit.weights[i if fit.has_weights else 0])
        for j in range(i):
            row[j] = (row[j] - dot(row, _row(fit, j), j)) * fit.reciprocals[j]
        pivot = noise + max(row[i] - dot(row, row, i), 0.0)
        if pivot < fit.delicate * row[i]:
            return False
        row[i] = math.sqrt(pivot)
        fit.reciprocals[i] = 1.0 / row[i]
        fit.solved[i] = (fit.y[i] - dot(row, fit.solved, i)) * fit.reciprocals[i]
        fit.numbers[_LOG_DET] += math.log(pivot / noise)
    fit.numbers[_QUADRATIC] = dot(fit.solved, fit.solved, n)
    return True


@routine
def _start_wide(I: Pointer, head: int) -> None:
    """The wide factor of the noise alone."""
    fit = _open(I, head)
    fit.words[_ORDER] = fit.rows
    for site in range(fit.width):
        fit.held[site] = 0.0
    for i in range(fit.rows):
        row = _row(fit, i)
        for j in range(i):
            row[j] = 0.0
        fit.reciprocals[i] = math.sqrt(fit.precision * fit.weights[i if fit.has_weights else 0])
        row[i], fit.solved[i] = 1.0 / fit.reciprocals[i], fit.y[i] * fit.reciprocals[i]
    fit.numbers[_LOG_DET] = 0.0


@inlined
def _result(fit: _Fit, growth: float, rise: float) -> float:
    quadratic = max(fit.numbers[_QUADRATIC] + rise, 0.0)
    if fit.is_flat:
        return quadratic if growth > 0.0 else math.inf
    return -0.5 * (fit.numbers[_LOG_DET] + math.log(growth) + quadratic)


@routine
def _build(I: Pointer, head: int) -> float:
    """Make the factor afresh for the present variances."""
    fit = _open(I, head)
    count = 0
    is_valid = True
    for site in range(fit.width):
        fit.held[site] = 0.0
        count += fit.variances[site] != 0.0
        is_valid &= 0.0 <= fit.variances[site] < math.inf
    fit.words[_ORDER] = fit.words[_IS_DELICATE] = 0
    fit.words[_IS_WIDE] = count > fit.rows and not fit.is_flat
    fit.numbers[_LOG_DET] = 0.0
    fit.numbers[_QUADRATIC] = fit.energy
    is_valid &= count <= fit.capacity or not fit.is_flat
    if not (is_valid and fit.words[_IS_WIDE] != 0 and _build_wide(I, head)):
        if fit.words[_IS_WIDE]:
            _start_wide(I, head)
        for site in range(fit.width):
            if is_valid and fit.variances[site] != 0.0:
                is_valid = _apply(I, head, site, fit.variances[site])
    fit.words[_COUNT] = count
    fit.words[_UPDATES] = 0 if is_valid else _SPOILT
    return _result(fit, 1.0, 0.0) if is_valid else math.inf if fit.is_flat else math.nan


@inlined
def _is_among(site: int, sites: Pointer, count: int) -> bool:
    k = 0
    while k < count and sites[k] != site:
        k += 1
    return k < count


@inlined
def _enqueue(fit: _Fit, length: int, sites: Pointer, count: int) -> int:
    """List the sites that the factor lags at. Falls go first, so that room is made for rises."""
    for is_fall in (True, False):
        for k in range(count):
            new = fit.variances[sites[k]]
            old = fit.held[sites[k]]
            if new != old and (new < old) == is_fall:
                fit.queue[length] = sites[k]
                length += 1
    return length


def _update(I: Pointer, head: int, changed: Pointer, count: int) -> float:
    """The result after a move that has changed the variances of these sites. With none, afresh."""
    fit = _open(I, head)
    included, waiting = fit.words[_COUNT], fit.words[_PENDING]
    # Making the factor afresh costs about one update for each column.
    is_usable = fit.words[_UPDATES] < 256 + 8 * included and max(count, waiting) <= 8 + included
    is_usable &= count > 0 and not (fit.words[_IS_WIDE] != 0 and 2 * included < fit.rows)
    earlier = 0
    for k in range(waiting if is_usable else 0):
        fit.pending[earlier] = fit.pending[k]
        earlier += not _is_among(fit.pending[k], changed, count)
    length = 0
    for sites, number in ((fit.pending, earlier), (changed, count)):
        length = _enqueue(fit, length, sites, number)
    for k in range(count):
        fit.pending[k] = changed[k]
    fit.words[_PENDING] = count
    growth, rise = 1.0, 0.0
    for k in range(length if is_usable else 0):
        site = fit.queue[k]
        new = fit.variances[site]
        is_usable = 0.0 <= new < math.inf
        # The price of so steep a rise would cancel. It is a removal and an addition instead.
        is_steep = 0.0 < fit.held[site] < fit.delicate * new
        # A site of the last move must be caught up with now, since it is no longer pending.
        if is_usable and k == length - 1 and _is_among(site, changed, count) and not is_steep:
            growth, rise = _price(I, head, site, new)
            is_usable = fit.words[_IS_WIDE] == 0 or growth > 1e-6
            before = fit.numbers[_QUADRATIC]
            is_usable &= not _is_cancelled(fit, before + rise, before)
            is_usable &= not (fit.words[_IS_DELICATE] != 0 and abs(rise) > _STEEP_RISE)
        elif is_usable:
            if fit.held[site] != 0.0 and new != 0.0 and fit.words[_IS_WIDE] == 0:
                is_usable = _apply(I, head, site, 0.0)
            is_usable = is_usable and _apply(I, head, site, new)
        if not is_usable:
            break
    return _result(fit, growth, rise) if is_usable else _build(I, head)


@functools.cache
def compiled_update() -> Any:
    """Models call it by address. Linked into each, it would be optimised again each time."""
    return c_function(_update, types.float64(INTEGERS, types.int64, INTEGERS, types.int64))
