"""A Cholesky factor for the columns that are in a weighted regression, as they come and go.

It is that of `I + D X' W X D`, where `D` has the prior standard deviations of their effects. The
products of columns are worked out when first needed, and kept for the latest members only.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import accumulate, multiply_add, pointer_to
from pymc_discrete_hmc.native.vector_math import dot

_KEPT_PRODUCTS = 2**22
_SHORT = 8  # the last entries of a row are summed singly, as vector loads of new ones would stall


class ActiveSet(NamedTuple):
    columns: Floats  # the design, transposed
    weights: Floats  # of the rows
    size: Ints  # one number
    members: Ints  # in the factor's order
    spreads: Floats  # likewise
    factor: Floats  # in the lower triangle
    products: Floats  # a row for each slot, with NaN for what is not yet known
    slots: Ints  # of each column, or -1
    tenants: Ints  # of each slot, or -1. The last entry is the slot that was last given away


def new_active_set(columns: Floats, weights: Floats, room: int) -> ActiveSet:
    width = len(columns)
    slots = min(width, max(room + 1, _KEPT_PRODUCTS // width))
    members = np.zeros(1, np.int64), np.zeros(room, np.int64), np.zeros(room)
    kept = np.empty((slots, width)), np.full(width, -1), np.full(slots + 1, -1)
    return ActiveSet(columns, weights, *members, np.zeros((room, room)), *kept)


def forget_products(active: ActiveSet) -> None:
    """For when the weights have changed."""
    active.slots[:] = active.tenants[:] = -1


@routine
def _weighted_product(a: Floats, b: Floats, weights: Floats) -> float:
    """It is symmetric to the last bit, so no draw depends on which products are kept."""
    total = 0.0
    for i in range(weights.size):
        total = accumulate(total, weights[i] * (a[i] * b[i]))
    return total


@inlined
def product(active: ActiveSet, a: int, b: int) -> float:
    slot = active.slots[a]
    found = active.products[slot, b] if slot >= 0 else math.nan
    if math.isnan(found):
        found = _weighted_product(active.columns[a], active.columns[b], active.weights)
        if slot >= 0:
            active.products[slot, b] = found
    return found


@inlined
def place_of(active: ActiveSet, column: int) -> int:
    """-1 if it is no member."""
    for k in range(active.size[0]):
        if active.members[k] == column:
            return k
    return -1


@routine
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """In place, by the leading part of a lower triangle."""
    x = pointer_to(vector)
    for k in range(size):
        row, first = pointer_to(factor[k]), k - _SHORT if k > 2 * _SHORT else 0
        left = x[k] - dot(row, x, first)
        for i in range(first, k):
            left = multiply_add(-row[i], x[i], left)
        x[k] = left * (1 / row[k])  # so that the next row need not wait for a division


@routine
def solve_transposed(factor: Floats, size: int, x: Floats) -> None:
    for k in range(size - 1, -1, -1):
        x[k] = found = x[k] / factor[k, k]
        for i in range(k):
            x[i] -= factor[k, i] * found


@inlined
def project(active: ActiveSet, column: int, shares: Floats) -> None:
    """The column's products with the members, in coordinates in which those are independent."""
    for k in range(active.size[0]):
        shares[k] = active.spreads[k] * product(active, active.members[k], column)
    solve(active.factor, active.size[0], shares)


@routine
def admit(active: ActiveSet, column: int, spread: float) -> None:
    """The caller sees to it that there is room."""
    size = active.size[0]
    if active.slots[column] < 0:
        _give_slot(active, column)
    row, left = active.factor[size], product(active, column, column)
    project(active, column, row)
    for k in range(size):
        left -= row[k] * row[k]
        row[k] *= spread
    row[size] = math.sqrt(1 + spread * spread * max(left, 0.0))
    active.members[size], active.spreads[size], active.size[0] = column, spread, size + 1


@inlined
def _give_slot(active: ActiveSet, column: int) -> None:
    tenants, count = active.tenants, len(active.products)
    slot = (tenants[count] + 1) % count
    while place_of(active, tenants[slot]) >= 0:
        slot = (slot + 1) % count
    if tenants[slot] >= 0:
        active.slots[tenants[slot]] = -1
    tenants[slot], tenants[count], active.slots[column] = column, slot, slot
    for j in range(active.slots.size):
        active.products[slot, j] = math.nan


@routine
def dismiss(active: ActiveSet, place: int) -> None:
    """The later rows move up, and Givens rotations make them a triangle again."""
    factor, size = active.factor, active.size[0] - 1
    for k in range(place, size):
        active.members[k], active.spreads[k] = active.members[k + 1], active.spreads[k + 1]
        for i in range(k + 2):
            factor[k, i] = factor[k + 1, i]
    for k in range(place, size):
        length = math.sqrt(factor[k, k] ** 2 + factor[k, k + 1] ** 2)
        cosine, sine = factor[k, k] / length, factor[k, k + 1] / length
        for i in range(k, size):
            a, b = factor[i, k], factor[i, k + 1]
            factor[i, k], factor[i, k + 1] = cosine * a + sine * b, cosine * b - sine * a
    active.size[0] = size
