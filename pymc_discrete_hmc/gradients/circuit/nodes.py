"""How a circuit is stored. No node is held twice, and each comes after its arguments."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, kernel, routine
from pymc_discrete_hmc.native.intrinsics import Pointer, at, to_bits

# The nodes with which every circuit starts. Its inputs follow them.
ZERO, ONE, IMPOSSIBLE, FIRST_INPUT = o.whole_numbers(0, 4)
FIRST_VALUES = 0.0, 1.0, -math.inf

widened = cast(Callable[[Any], int], np.int64)  # so that one compilation serves every caller


class Full(Exception):
    """The arrays must grow. Work that is then done again finds the nodes that it has made."""


class Nodes(NamedTuple):
    """Node `n` has the arguments `args[start[n] : start[n + 1]]`."""

    used: Ints  # one number
    op: np.ndarray
    start: np.ndarray
    args: np.ndarray
    # Bounds on its value, as `bounds.py` describes them. A constant's are its value.
    low: Floats
    high: Floats
    slots: np.ndarray  # a hash table of nodes, with -1 for none; its length is a power of two


@inlined
def op_of(nodes: Nodes, n: int) -> int:
    return widened(at(nodes.op, n))


@inlined
def width(nodes: Nodes, n: int) -> int:
    return widened(at(nodes.start, n + 1) - at(nodes.start, n))


@inlined
def arg(nodes: Nodes, n: int, k: int) -> int:
    return widened(at(nodes.args, at(nodes.start, n) + k))


@inlined
def is_constant(nodes: Nodes, n: int) -> bool:
    return at(nodes.op, n) == o.CONSTANT


@inlined
def mixed(code: int, word: int) -> int:
    """One step of a hash. Small arguments neither cancel nor give a small result."""
    code = ((code + 0x1E3779B97F4A7C15) * 0x3F58476D1CE4E5B9 + word) * 0x2545F4914F6CDD1D
    return code ^ ((code >> 29) & 0x7FFFFFFFF)


@inlined
def _first_slot(nodes: Nodes, code: int) -> int:
    return mixed(code, code >> 32) & (nodes.slots.size - 1)


@inlined
def _append(nodes: Nodes, slot: int, op: int, count: int, low: float, high: float) -> int:
    n = nodes.used[0]
    if n + 1 >= nodes.op.size or nodes.start[n] + count > nodes.args.size:
        raise Full
    nodes.used[0] += 1
    nodes.slots[slot], nodes.op[n], nodes.start[n + 1] = n, op, nodes.start[n] + count
    nodes.low[n], nodes.high[n] = low, high
    return n


@routine
def constant(nodes: Nodes, value: float) -> int:
    value += 0.0  # there is no minus zero
    slot = _first_slot(nodes, mixed(o.CONSTANT, to_bits(value)))
    while nodes.slots[slot] >= 0:
        n = widened(nodes.slots[slot])
        if is_constant(nodes, n) and to_bits(nodes.low[n]) == to_bits(value):
            return n
        slot = (slot + 1) & (nodes.slots.size - 1)
    return _append(nodes, slot, o.CONSTANT, 0, value, value)


@routine
def node(nodes: Nodes, op: int, args: Pointer, count: int, low: float, high: float) -> int:
    """Found, or else added just as it is given."""
    code = op
    for k in range(count):
        code = mixed(code, args[k])
    slot = _first_slot(nodes, code)
    while nodes.slots[slot] >= 0:
        n = widened(nodes.slots[slot])
        if op_of(nodes, n) == op and width(nodes, n) == count:
            same = 0
            while same < count and arg(nodes, n, same) == args[same]:
                same += 1
            if same == count:
                return n
        slot = (slot + 1) & (nodes.slots.size - 1)
    n = _append(nodes, slot, op, count, low, high)
    for k in range(count):
        nodes.args[nodes.start[n] + k] = args[k]
    return n


@kernel
def fill_slots(nodes: Nodes) -> None:
    """For a table that is empty."""
    for n in range(nodes.used[0]):
        code = op_of(nodes, n)
        if code == o.INPUT:
            continue
        if code == o.CONSTANT:
            code = mixed(code, to_bits(nodes.low[n]))
        for k in range(width(nodes, n)):
            code = mixed(code, arg(nodes, n, k))
        slot = _first_slot(nodes, code)
        while nodes.slots[slot] >= 0:
            slot = (slot + 1) & (nodes.slots.size - 1)
        nodes.slots[slot] = n
