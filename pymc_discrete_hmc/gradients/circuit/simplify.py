"""Making a node in its simplest form.

Once a label or a datum stands in for a variable, most of a log density's switches fall away. A
product with zero is zero here, even where the other factor is infinite.
"""

import math

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.bounds import bounds_of
from pymc_discrete_hmc.gradients.circuit.nodes import (
    IMPOSSIBLE,
    ONE,
    ZERO,
    Nodes,
    arg,
    constant,
    is_constant,
    node,
    op_of,
    width,
)
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import Pointer

SPARE = 2  # words that `args` must have room for, whatever the count
_NONE = o.whole_numbers(-1, 0)[0]


@routine
def make(nodes: Nodes, op: int, args: Pointer, count: int) -> int:
    """It may overwrite `args`."""
    found = _NONE
    if op == o.SELECT:
        found = _selection(nodes, args[0], args[1], args[2])
    elif op == o.TAKE:
        if is_constant(nodes, args[1]):
            place = nodes.low[args[1]] if nodes.low[args[1]] > 0 else 0.0
            found = arg(nodes, args[0], int(min(place, width(nodes, args[0]) - 1)))
    elif op >= o.ADD:
        a, b = args[0], args[count - 1]
        if is_constant(nodes, a) and is_constant(nodes, b):
            return constant(nodes, o.value_of(op, nodes.low[a], nodes.low[b]))
        found = _of_two(nodes, op, a, b, args) if count == 2 else _of_one(nodes, op, a, args)
    elif op == o.SUM:
        return _sum(nodes, args, count)
    elif op == o.ALL:
        return _all(nodes, args, count)
    elif op >= o.DOT:
        return _of_pairs(nodes, op, args, count)
    return found if found >= 0 else _plain(nodes, op, args, count)


@routine
def _plain(nodes: Nodes, op: int, args: Pointer, count: int) -> int:
    low, high = bounds_of(nodes, op, args, count)
    return node(nodes, op, args, count, low, high)


@routine
def _call(nodes: Nodes, op: int, a: int, b: int, room: Pointer) -> int:
    room[0], room[1] = a, b
    return _plain(nodes, op, room, o.arity(op))


@routine
def _negated(nodes: Nodes, a: int, room: Pointer) -> int:
    return (
        arg(nodes, a, ZERO) if op_of(nodes, a) == o.NEGATE else _call(nodes, o.NEGATE, a, a, room)
    )


@inlined
def _selection(nodes: Nodes, test: int, yes: int, no: int) -> int:
    if nodes.low[test] > 0 or nodes.high[test] < 0 or yes == no:
        return yes
    return no if test == ZERO else _NONE


@inlined
def _of_two(nodes: Nodes, op: int, a: int, b: int, room: Pointer) -> int:
    if o.LESS <= op <= o.EQUAL:
        return _comparison(nodes, op, a, b)
    is_sum = op == o.ADD or op == o.SUBTRACT
    if b == (ZERO if is_sum else ONE):
        return a
    if (op == o.ADD and a == ZERO) or (op == o.MULTIPLY and a == ONE):
        return b
    if op == o.MULTIPLY and (a == ZERO or b == ZERO):
        return ZERO
    if op == o.SUBTRACT and a == ONE and op_of(nodes, b) == o.SIGMOID:
        mirrored = _negated(nodes, arg(nodes, b, ZERO), room)
        return _call(nodes, o.SIGMOID, mirrored, mirrored, room)
    if op == o.POWER and is_constant(nodes, b):
        return _power(nodes, a, nodes.low[b], room)
    return _NONE


@inlined
def _comparison(nodes: Nodes, op: int, a: int, b: int) -> int:
    if op == o.EQUAL:
        return ZERO if nodes.high[a] < nodes.low[b] or nodes.high[b] < nodes.low[a] else _NONE
    if o.value_of(op, nodes.high[a], nodes.low[b]):
        return ONE
    opposite = o.AT_MOST if op == o.LESS else o.LESS
    return ZERO if o.value_of(opposite, nodes.high[b], nodes.low[a]) else _NONE


@inlined
def _power(nodes: Nodes, base: int, exponent: float, room: Pointer) -> int:
    size = abs(exponent)
    if size == 0:
        return ONE
    if size != 0.5 and size != 1 and size != 2 and size != 3:
        return _NONE
    power = _call(nodes, o.ROOT, base, base, room) if size == 0.5 else base
    for _ in range(1, int(size)):
        power = _call(nodes, o.MULTIPLY, power, base, room)
    return power if exponent > 0 else _call(nodes, o.DIVIDE, ONE, power, room)


@inlined
def _of_one(nodes: Nodes, op: int, a: int, room: Pointer) -> int:
    """These are PyTensor's safeguards, for where a label has hidden the pattern from it."""
    inner = op_of(nodes, a)
    if op == o.ABSOLUTE and nodes.low[a] >= 0:
        return a
    if (op == o.NEGATE and inner == o.NEGATE) or (op == o.LOG and inner == o.EXP):
        return arg(nodes, a, ZERO)
    if op == o.LOG and inner == o.SIGMOID:
        x = _negated(nodes, arg(nodes, a, ZERO), room)
    elif op == o.LOG1P and inner == o.NEGATE and op_of(nodes, arg(nodes, a, ZERO)) == o.SIGMOID:
        x = arg(nodes, arg(nodes, a, ZERO), ZERO)
    else:
        return _NONE
    return _negated(nodes, _call(nodes, o.SOFTPLUS, x, x, room), room)


@inlined
def _sum(nodes: Nodes, args: Pointer, count: int) -> int:
    total = 0.0
    kept = ZERO
    for k in range(count):
        if is_constant(nodes, args[k]):
            total += nodes.low[args[k]]
        else:
            args[kept] = args[k]
            kept += 1
    if total or not kept:
        args[kept] = constant(nodes, total)
        kept += 1
    return args[0] if kept == 1 else _plain(nodes, o.SUM, args, kept)


@inlined
def _all(nodes: Nodes, args: Pointer, count: int) -> int:
    kept = ZERO
    for k in range(count):
        if args[k] == ZERO:
            return ZERO
        if args[k] != ONE and not (kept and args[kept - 1] == args[k]):
            args[kept] = args[k]
            kept += 1
    if kept < 2:
        return args[0] if kept else ONE
    return _plain(nodes, o.ALL, args, kept)


@inlined
def _of_pairs(nodes: Nodes, op: int, args: Pointer, count: int) -> int:
    nothing = ZERO if op == o.DOT else IMPOSSIBLE
    kept = ZERO
    are_constant = True
    for k in range(0, count, 2):
        if args[k] != nothing and args[k + 1] != nothing:
            are_constant &= is_constant(nodes, args[k]) and is_constant(nodes, args[k + 1])
            args[kept], args[kept + 1] = args[k], args[k + 1]
            kept += 2
    if are_constant:
        return constant(nodes, _fold_pairs(nodes, op, args, kept))
    if kept > 2:
        return _plain(nodes, op, args, kept)
    neutral = ONE if op == o.DOT else ZERO
    if args[0] == neutral or args[1] == neutral:
        return args[0] + args[1] - neutral
    return _plain(nodes, o.MULTIPLY if op == o.DOT else o.ADD, args, kept)


@inlined
def _fold_pairs(nodes: Nodes, op: int, args: Pointer, count: int) -> float:
    total = 0.0 if op == o.DOT else -math.inf
    for k in range(0, count, 2):
        a, b = nodes.low[args[k]], nodes.low[args[k + 1]]
        if op == o.DOT:
            total += a * b
        elif not math.isnan(a + b):
            total = np.logaddexp(total, a + b)
    return total
