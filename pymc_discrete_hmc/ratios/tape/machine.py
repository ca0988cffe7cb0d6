"""The instructions, and the loop that runs them on one array of doubles.

An instruction is a row: its code, the address and length of its result, and up to three operands.
These are the addresses of runs of the same length, unless a comment says otherwise.
"""

import math

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import inlined, kernel, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    accumulate,
    as_floats,
    pointer_to,
    select,
    shifted,
)
from pymc_discrete_hmc.native.vector_math import vector_exp, vector_log, vector_log1p

ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, EQUAL, SELECT = range(8)
ABSOLUTE, ROOT, EXP, LOG, LOG1P, POWER, LOG_GAMMA = range(8, 15)
FILL = 15  # with the one number at `a`
COPY = 16  # from the addresses listed at `a`
SUM, LARGEST = 17, 18  # of each row of `a`, whose length is `b`
TALLY = 19  # add the `c` numbers at `a` to the cells that those at `b` name
TAKE = 20  # from the `c` numbers at `a`, those that the ones at `b` name
COMBINE = 21  # the `c` finite rows at `a`, with the weights at `b`

_FEW_CELLS = 8  # a vectorised pass for each beats one pass whose additions wait on one another


@kernel
def run_tape(memory: Ints, instructions: Ints) -> None:
    I = pointer_to(memory)
    F = as_floats(I)
    for row in range(len(instructions)):
        code, address, length = instructions[row, 0], instructions[row, 1], instructions[row, 2]
        a, b, c = instructions[row, 3], instructions[row, 4], instructions[row, 5]
        out = shifted(F, address)
        if code <= SELECT:
            _arithmetic(code, out, length, shifted(F, a), shifted(F, b), shifted(F, c))
        elif code <= LOG_GAMMA:
            _function(code, out, length, shifted(F, a), shifted(F, b))
        elif code == FILL:
            _fill(out, length, F[a])
        elif code == COPY:
            for i in range(length):
                out[i] = F[I[a + i]]
        elif code == TAKE:
            _take(out, length, shifted(F, a), shifted(F, b), c)
        elif code == COMBINE:
            _combine(out, length, shifted(F, a), shifted(F, b), c)
        elif code == TALLY:
            _tally(out, length, shifted(F, a), shifted(F, b), c)
        else:
            for i in range(length):
                out[i] = _reduce(code, shifted(F, a + i * b), b)


@routine
def _arithmetic(code: int, out: Pointer, length: int, a: Pointer, b: Pointer, c: Pointer) -> None:
    # Each has a loop of its own, so that all are vectorised.
    if code == ADD:
        for i in range(length):
            out[i] = a[i] + b[i]
    elif code == SUBTRACT:
        for i in range(length):
            out[i] = a[i] - b[i]
    elif code == MULTIPLY:
        for i in range(length):
            out[i] = a[i] * b[i]
    elif code == DIVIDE:
        for i in range(length):
            out[i] = a[i] / b[i]
    elif code == LESS:
        for i in range(length):
            out[i] = select(a[i] < b[i], 1.0, 0.0)
    elif code == AT_MOST:
        for i in range(length):
            out[i] = select(a[i] <= b[i], 1.0, 0.0)
    elif code == EQUAL:
        for i in range(length):
            out[i] = select(a[i] == b[i], 1.0, 0.0)
    else:
        for i in range(length):
            out[i] = select(a[i] != 0.0, b[i], c[i])


@routine
def _function(code: int, out: Pointer, length: int, a: Pointer, b: Pointer) -> None:
    if code == ABSOLUTE:
        for i in range(length):
            out[i] = abs(a[i])
    elif code == ROOT:
        for i in range(length):
            out[i] = math.sqrt(a[i])
    elif code == EXP:
        for i in range(length):
            out[i] = vector_exp(a[i])
    elif code == LOG:
        for i in range(length):
            out[i] = vector_log(a[i])
    elif code == LOG1P:
        for i in range(length):
            out[i] = vector_log1p(a[i])
    elif code == POWER:
        for i in range(length):
            out[i] = a[i] ** b[i]
    else:
        for i in range(length):
            out[i] = math.lgamma(a[i])


@inlined
def _fill(out: Pointer, length: int, value: float) -> None:
    for i in range(length):
        out[i] = value


@inlined
def _check(indices: Pointer, count: int, start: int, stop: int) -> None:
    outside = 0
    for i in range(count):
        outside += not (indices[i] >= start) & (indices[i] < stop)
    if outside:
        raise IndexError("an index is out of range")


@inlined
def _take(out: Pointer, length: int, source: Pointer, indices: Pointer, size: int) -> None:
    _check(indices, length, -size, size)
    for i in range(length):
        out[i] = source[int(indices[i]) + select(indices[i] < 0.0, size, 0)]


@inlined
def _tally(out: Pointer, length: int, weights: Pointer, cells: Pointer, count: int) -> None:
    _check(cells, count, 0, length)
    if length > _FEW_CELLS:
        _fill(out, length, 0.0)
        for i in range(count):
            out[int(cells[i])] += weights[i]
        return
    for cell in range(length):
        total = 0.0
        for i in range(count):
            weight = weights[i]
            total = accumulate(total, select(cells[i] == cell, weight, 0.0))
        out[cell] = total


@inlined
def _combine(out: Pointer, length: int, rows: Pointer, weights: Pointer, count: int) -> None:
    _fill(out, length, 0.0)
    for k in range(count):
        weight, row = weights[k], shifted(rows, k * length)
        if weight != 0.0:  # in a selection, few are
            for i in range(length):
                out[i] += weight * row[i]


@inlined
def _reduce(code: int, row: Pointer, length: int) -> float:
    if code == SUM:
        total = 0.0
        for i in range(length):
            total = accumulate(total, row[i])
        return total
    largest = -math.inf
    for i in range(length):
        largest = select((row[i] > largest) | (row[i] != row[i]), row[i], largest)
    return largest
