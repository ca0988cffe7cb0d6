"""The weighted moments of one cell, as sums about an anchor of its own.

Sums of squares about one common number cancel if a cell lies far from it, in units of its spread.
A cell's anchor is its first member. It gets a new one, and is added afresh, when what has passed
through it dwarfs that spread.

Whole weights add up exactly. Others are `is_inexact`, and need the last two words of a record.
"""

from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import Pointer
from pymc_discrete_hmc.ratios.runtime.linear_algebra import CANCELLATION

__all__ = ["clear_cell", "enter_cell", "leave_cell", "log_cell", "mend_cell"]

ANCHOR, WEIGHT, FIRST, SECOND, _PASSED, _MEMBERS, _PASSED_WEIGHT = range(7)
RECORD = 8  # words


@inlined
def log_cell(I: Pointer, end: int, address: int, is_inexact: bool) -> int:
    """Note a record in the undo log, and return the log's new end."""
    words = _PASSED_WEIGHT + 1 if is_inexact else _PASSED + 1
    for k in range(words):
        I[end + 2 * k], I[end + 2 * k + 1] = address + k, I[address + k]
    return end + 2 * words


@inlined
def clear_cell(cell: Pointer, anchor: float) -> None:
    for k in range(_PASSED_WEIGHT + 1):
        cell[k] = 0.0
    cell[ANCHOR] = anchor


@inlined
def _count(cell: Pointer, weight: float, value: float, members: float, is_inexact: bool) -> None:
    gap = value - cell[ANCHOR]
    cell[FIRST] += weight * gap
    cell[SECOND] += weight * gap * gap
    cell[WEIGHT] += weight
    if is_inexact:
        cell[_MEMBERS] += members


@inlined
def enter_cell(cell: Pointer, weight: float, value: float, is_inexact: bool) -> None:
    if weight != 0.0:
        if cell[WEIGHT] == 0.0 and not (is_inexact and cell[_MEMBERS] != 0.0):
            cell[ANCHOR] = value
        _count(cell, weight, value, 1.0, is_inexact)


@inlined
def leave_cell(cell: Pointer, weight: float, value: float, is_inexact: bool) -> None:
    if weight != 0.0:
        cell[_PASSED] += cell[SECOND]
        if is_inexact:
            cell[_PASSED_WEIGHT] += cell[WEIGHT]
        _count(cell, -weight, value, -1.0, is_inexact)
        if cell[_MEMBERS if is_inexact else WEIGHT] == 0.0:
            clear_cell(cell, 0.0)


@inlined
def mend_cell(
    cell: Pointer, number: int, floor: float, is_inexact: bool, members: tuple[Pointer, ...]
) -> None:
    """`members` has the arrays of all cells, weights and values, and then their length."""
    room = cell[SECOND] + floor - (cell[_PASSED] + cell[SECOND]) * CANCELLATION
    is_accurate = cell[FIRST] * cell[FIRST] <= room * cell[WEIGHT]
    if is_inexact:
        is_accurate &= cell[_PASSED_WEIGHT] * CANCELLATION <= cell[WEIGHT]
    if not is_accurate:
        _add_afresh(cell, number, is_inexact, *members)


@routine
def _add_afresh(
    cell: Pointer,
    number: int,
    is_inexact: bool,
    cells: Pointer,
    weights: Pointer,
    values: Pointer,
    length: int,
) -> None:
    total = moment = 0.0
    for i in range(length):
        if cells[i] == number and weights[i] != 0.0:
            total, moment = total + weights[i], moment + weights[i] * values[i]
    clear_cell(cell, moment / total if total != 0.0 else 0.0)
    for i in range(length):
        if cells[i] == number and weights[i] != 0.0:
            _count(cell, weights[i], values[i], 1.0, is_inexact)
