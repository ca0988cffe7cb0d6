"""Bounds on a node's value. They settle most of the checks that PyMC puts in a log density.

They are NaN if a root, a log or a power behind the node may leave its domain, since a model may
test for that. They say nothing of a NaN that comes of an overflow, of `0 / 0` or from a block.
"""

import math

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.nodes import Nodes
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import Pointer

Bounds = tuple[float, float]


@routine
def bounds_of(nodes: Nodes, op: int, args: Pointer, count: int) -> Bounds:
    low, high = -math.inf, math.inf
    if op == o.ALL or o.LESS <= op <= o.EQUAL:
        low, high = 0.0, 1.0
    elif _may_be_nan(nodes, op, args, count):
        return math.nan, math.nan
    elif op == o.LIST or op == o.SELECT:
        low, high = math.inf, -math.inf
        for k in range(1 if op == o.SELECT else 0, count):
            low, high = min(low, nodes.low[args[k]]), max(high, nodes.high[args[k]])
    elif op == o.SUM or op == o.ADD:
        low = high = 0.0
        for k in range(count):
            low, high = low + nodes.low[args[k]], high + nodes.high[args[k]]
    elif op == o.DOT:
        low = high = 0.0
        for k in range(0, count, 2):
            least, most = _of_product(nodes, args[k], args[k + 1])
            low, high = low + least, high + most
    elif op > o.ADD:
        low, high = _of_function(nodes, op, args[0], args[count - 1])
    return (low, high) if low <= high else (-math.inf, math.inf)


@inlined
def _may_be_nan(nodes: Nodes, op: int, args: Pointer, count: int) -> bool:
    for k in range(1 if op == o.SELECT else 0, count):
        if math.isnan(nodes.low[args[k]]):
            return True
    if op == o.ROOT or op == o.LOG or op == o.POWER:
        return nodes.low[args[0]] < 0
    return op == o.LOG1P and nodes.low[args[0]] < -1


@inlined
def _of_function(nodes: Nodes, op: int, a: int, b: int) -> Bounds:
    low, high = nodes.low[a], nodes.high[a]
    if op == o.TAKE:
        return low, high
    if op == o.SUBTRACT:
        return low - nodes.high[b], high - nodes.low[b]
    if op == o.MULTIPLY:
        return _of_product(nodes, a, b)
    if op == o.NEGATE:
        return -high, -low
    if op == o.ABSOLUTE:
        return 0.0, max(-low, high)
    if op == o.FLOOR:
        return o.value_of(op, low, low), o.value_of(op, high, high)
    if op == o.SIGMOID:
        return 0.0, 1.0
    if op == o.DIVIDE and 0 < nodes.low[b] == nodes.high[b]:
        return low / nodes.low[b], high / nodes.low[b]
    is_positive = op == o.DIVIDE and low >= 0 and nodes.low[b] >= 0
    is_positive |= op == o.ROOT or op == o.EXP or op == o.SOFTPLUS or op == o.ERFC
    return 0.0 if is_positive else -math.inf, math.inf


@routine
def _of_product(nodes: Nodes, a: int, b: int) -> Bounds:
    low, high = math.inf, -math.inf
    for x in (nodes.low[a], nodes.high[a]):
        for y in (nodes.low[b], nodes.high[b]):
            corner = x * y if x and y else 0.0
            low, high = min(low, corner), max(high, corner)
    return max(low, 0.0) if a == b else low, high
