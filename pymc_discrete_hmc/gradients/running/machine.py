"""Running nodes one at a time, for those that share no loop, and the copying that loops need."""

import math
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.nodes import widened
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    accumulate,
    call_address,
    pointer_to,
    select,
    shifted,
)
from pymc_discrete_hmc.native.vector_math import quick_decay, vector_log


class Instructions(NamedTuple):
    """Number `k` reads the addresses `reads[first[k] : first[k + 1]]`.

    A `TAKE` reads its place and then the whole list, which other instructions may share. So its
    three entries are the place's address, where the list starts in `lists`, and its length.
    """

    op: np.ndarray
    out: np.ndarray
    first: np.ndarray
    reads: np.ndarray
    lists: np.ndarray


@routine
def run_forward(code: Instructions, shares: Floats, memory: Floats) -> None:
    """`shares` keeps the weights of each `LOG_DOT`, beside its reads."""
    values = pointer_to(memory)
    ops, outs, firsts = pointer_to(code.op), pointer_to(code.out), pointer_to(code.first)
    for k in range(code.op.size):
        op, first = widened(ops[k]), widened(firsts[k])
        reads, count = shifted(pointer_to(code.reads), first), firsts[k + 1] - first
        if op == o.LOG_DOT:
            value = _log_dot(values, reads, count // 2, shifted(pointer_to(shares), first))
        elif op < o.LOG_DOT:
            value = _joined(op, values, reads, count)
        elif op == o.SELECT:
            value = values[reads[1] if values[reads[0]] != 0 else reads[2]]
        elif op == o.TAKE:
            value = values[_taken(values, reads, pointer_to(code.lists))]
        else:
            value = o.value_of(op, values[reads[0]], values[reads[count - 1]])
        values[outs[k]] = value


@routine
def run_backward(code: Instructions, shares: Floats, memory: Floats, offset: int) -> None:
    """The slope of the value at an address lies `offset` further on."""
    values, slopes = pointer_to(memory), shifted(pointer_to(memory), offset)
    ops, outs, firsts = pointer_to(code.op), pointer_to(code.out), pointer_to(code.first)
    for k in range(code.op.size - 1, -1, -1):
        op, first, slope = widened(ops[k]), widened(firsts[k]), slopes[outs[k]]
        if slope == 0 or not o.has_slope(op):
            continue
        reads, count = shifted(pointer_to(code.reads), first), firsts[k + 1] - first
        if op == o.LOG_DOT:
            weights = shifted(pointer_to(shares), first)
            slope *= weights[count - 1]
            for j in range(count // 2):
                slopes[reads[2 * j]] += slope * weights[j]
                slopes[reads[2 * j + 1]] += slope * weights[j]
        elif op < o.LOG_DOT:
            for j in range(count):
                slopes[reads[j]] += slope * values[reads[j ^ 1]] if op == o.DOT else slope
        elif op == o.SELECT:
            slopes[reads[1] if values[reads[0]] != 0 else reads[2]] += slope
        elif op == o.TAKE:
            slopes[_taken(values, reads, pointer_to(code.lists))] += slope
        else:
            a, b = reads[0], reads[count - 1]
            in_a, in_b = o.slopes_of(op, values[a], values[b], values[outs[k]])
            slopes[a] += slope * in_a
            if count == 2:
                slopes[b] += slope * in_b


@inlined
def _joined(op: int, values: Pointer, reads: Pointer, count: int) -> float:
    total = 1.0 if op == o.ALL else 0.0
    if op == o.DOT:
        for j in range(0, count, 2):
            total += values[reads[j]] * values[reads[j + 1]]
    else:
        for j in range(count):
            total = total * values[reads[j]] if op == o.ALL else total + values[reads[j]]
    return total


@inlined
def _log_dot(values: Pointer, reads: Pointer, pairs: int, weights: Pointer) -> float:
    """It leaves each pair's weight, and in the last of twice as many words, their sum's inverse."""
    top = -math.inf
    for j in range(pairs):
        weights[j] = x = values[reads[2 * j]] + values[reads[2 * j + 1]]
        top = select(x > top, x, top)
    total = 0.0
    for j in range(pairs):
        gap = top - weights[j]
        weights[j] = weight = select(gap < 700.0, quick_decay(gap), 0.0)
        total = accumulate(total, weight)
    weights[2 * pairs - 1] = 1 / total if total else 0.0
    return top + vector_log(total)


@inlined
def _taken(values: Pointer, reads: Pointer, lists: Pointer) -> int:
    place = values[reads[0]]
    return lists[reads[1] + int(min(place, reads[2] - 1) if place > 0 else 0)]


@routine
def run_loop(
    address: int, memory: Floats, data: Floats, table: Ints, offset: int, total: Floats
) -> None:
    arrays = pointer_to(memory), pointer_to(data), pointer_to(table)
    total[0] += call_address(address, (*arrays, len(table), offset))


@routine
def gather(run: Floats, memory: Floats, addresses: np.ndarray) -> None:
    values = pointer_to(memory)
    for k in range(run.size):
        run[k] = values[addresses[k]]


@routine
def scatter(run: Floats, memory: Floats, addresses: np.ndarray) -> None:
    values = pointer_to(memory)
    for k in range(run.size):
        values[addresses[k]] += run[k]


@routine
def seed(memory: Floats, offset: int, addresses: Ints, weights: Floats, total: Floats) -> None:
    """Start the log density from its stored terms, and the slopes from their weights."""
    values, slopes = pointer_to(memory), shifted(pointer_to(memory), offset)
    for k in range(offset):
        slopes[k] = 0.0
    logp = 0.0
    for k in range(addresses.size):
        logp += weights[k] * values[addresses[k]]
        slopes[addresses[k]] = weights[k]
    total[0] = logp
