"""Cutting a circuit into trees, and finding those that have the same shape.

Only a tree's root is stored. Trees of one shape become one loop, with the rest in registers.
"""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import Nodes, arg, mixed, op_of, widened, width
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import inlined, kernel

# What a node does while NUTS moves: it stands still, changes by jumps, or has a slope.
STILL, JUMPS, SMOOTH = range(3)

MAX_TREE = 600  # arguments in all. A larger one would be slow to compile
_MAX_WIDTH = 48


class Forest(NamedTuple):
    """A number for each node."""

    root: Ints  # of its tree, or -1 if nothing needs it
    is_read: np.ndarray
    shape: Ints  # a hash of its part of the tree
    level: Ints  # above that of every root that it reads


def motions(circuit: Circuit, moving: Ints) -> np.ndarray:
    """Of each node, when these inputs move."""
    motion = np.zeros(circuit.size, np.int8)
    motion[moving] = SMOOTH
    _pass_on(circuit.nodes, motion)
    return motion


def forest(circuit: Circuit, motion: np.ndarray, wanted: Ints) -> Forest:
    count = motion.size
    trees = Forest(np.full(count, -1), np.zeros(count, bool), *np.zeros((2, count), np.int64))
    trees.root[wanted] = wanted
    _find_roots(circuit.nodes, motion, trees, np.zeros(count, np.int32))
    _find_shapes(circuit.nodes, motion, trees)
    return trees


def early_parts(circuit: Circuit, trees: Forest, nodes: Ints) -> Ints:
    """The parts of these nodes' trees that need not wait as long as their readers.

    The steps of a chain can share no loop, but their likelihoods can if they are cut off.
    """
    parts = circuit.arguments(nodes)
    is_early = trees.level[parts] < np.repeat(trees.level[nodes], circuit.widths(nodes))
    return parts[is_early & (trees.root[parts] != parts)]


def fit_in_loops(circuit: Circuit, nodes: Ints) -> np.ndarray:
    op = circuit.nodes.op[nodes]
    return (op >= o.SUM) & (op < o.TAKE) & (circuit.widths(nodes) <= _MAX_WIDTH)


@inlined
def _fits_in_loop(nodes: Nodes, n: int) -> bool:
    return o.SUM <= op_of(nodes, n) < o.TAKE and width(nodes, n) <= _MAX_WIDTH


@kernel
def _pass_on(nodes: Nodes, motion: np.ndarray) -> None:
    for n in range(motion.size):
        op = op_of(nodes, n)
        for k in range(width(nodes, n)):
            is_test = (op == o.SELECT and k == 0) or (op == o.TAKE and k == 1)
            most = SMOOTH if o.has_slope(op) and not is_test else JUMPS
            motion[n] = max(motion[n], min(motion[arg(nodes, n, k)], most))


@kernel
def _find_roots(nodes: Nodes, motion: np.ndarray, trees: Forest, size: np.ndarray) -> None:
    """A node joins a tree if all that read it are in that tree."""
    root = trees.root
    for n in range(root.size - 1, -1, -1):
        if root[n] < 0:
            continue
        fits = _fits_in_loop(nodes, n)
        if not fits or size[root[n]] + width(nodes, n) > MAX_TREE:
            root[n] = n
        size[root[n]] += width(nodes, n)
        for k in range(width(nodes, n)):
            a = arg(nodes, n, k)
            may_join = fits and (motion[a] == STILL) == (motion[n] == STILL)
            root[a] = root[n] if may_join and (root[a] < 0 or root[a] == root[n]) else a
            trees.is_read[a] = True


@kernel
def _find_shapes(nodes: Nodes, motion: np.ndarray, trees: Forest) -> None:
    for n in range(motion.size):
        op = op_of(nodes, n)
        shape, level = mixed(op, width(nodes, n) * 4 + motion[n]), 0
        for k in range(width(nodes, n) if trees.root[n] >= 0 else 0):
            a = arg(nodes, n, k)
            is_leaf = trees.root[a] == a
            kind = -1 if op_of(nodes, a) == o.CONSTANT else widened(motion[a] == SMOOTH)
            shape = mixed(shape, kind if is_leaf else trees.shape[a])
            level = max(level, trees.level[a] + is_leaf)
        trees.shape[n], trees.level[n] = shape, level
