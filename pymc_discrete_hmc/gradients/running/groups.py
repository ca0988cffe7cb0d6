"""Trees of one shape, laid out for a loop."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.running.lanes import LANES
from pymc_discrete_hmc.gradients.running.loops import RUN, Step
from pymc_discrete_hmc.gradients.running.trees import MAX_TREE, SMOOTH, Forest
from pymc_discrete_hmc.native.buffer import Ints

_SHORTEST_STRETCH = 10  # on average. With shorter ones it is quicker to gather a leaf


class Group(NamedTuple):
    """`columns` has each leaf's node in each tree, by the leaf's place in `steps`."""

    roots: Ints
    steps: list[Step]
    columns: dict[int, Ints]


class Stretches(NamedTuple):
    """An order for a group's trees. Each stretch is filled up with copies of its last tree."""

    trees: Ints
    is_copy: np.ndarray
    starts: Ints
    lengths: Ints


def group_of(circuit: Circuit, trees: Forest, motion: np.ndarray, roots: Ints) -> Group | None:
    """Places that hold the same node in every tree become one. None if too few do."""
    group = Group(roots, [], {})
    places: dict[bytes, int] = {}
    waiting = [roots]
    while waiting and len(group.steps) <= 2 * MAX_TREE:
        column = waiting.pop()
        first = column[:1]
        if column.tobytes() in places:
            continue
        is_leaf = column is not roots and trees.root[first[0]] == first[0]
        if not _are_alike(circuit, trees, motion, column, is_leaf):
            return None
        reads = [
            circuit.argument(column, k) for k in range(0 if is_leaf else circuit.widths(first)[0])
        ]
        if missing := [x for x in reads if x.tobytes() not in places]:
            waiting += [column, *reversed(missing)]
            continue
        places[column.tobytes()] = len(group.steps)
        if is_leaf:
            group.columns[len(group.steps)] = column
        op = RUN if is_leaf else int(circuit.nodes.op[first[0]])
        is_smooth = bool(motion[first[0]] == SMOOTH)
        group.steps.append(Step(op, tuple(places[x.tobytes()] for x in reads), is_smooth))
    return None if waiting else group


def _are_alike(c: Circuit, trees: Forest, motion: np.ndarray, nodes: Ints, is_leaf: bool) -> bool:
    """A shape is only a hash, on which no value may depend."""
    op = c.nodes.op[nodes]
    kinds = [op == o.CONSTANT] if is_leaf else [op, c.widths(nodes)]
    kinds += [trees.root[nodes] == nodes, motion[nodes] == SMOOTH]
    return all(np.all(x == x[0]) for x in kinds)


def stretches_of(circuit: Circuit, group: Group, address: Ints) -> Stretches:
    """In a stretch, as many leaves as may be are one node, or lie in a run of addresses."""
    count = group.roots.size
    most = max(count // _SHORTEST_STRETCH, 1)
    columns = [address[x] for x in group.columns.values() if circuit.nodes.op[x[0]] != o.CONSTANT]
    stretch, varied = np.zeros(count, np.int64), []
    for column in sorted(columns, key=lambda x: np.unique(x).size):
        finer = np.unique(stretch * 2**32 + column, return_inverse=True)[1]
        if finer.max() < most:
            stretch = finer
        else:
            varied.append(column)
    order = np.lexsort([*varied[-1:], stretch])
    is_first = np.diff(stretch[order], prepend=-1) != 0
    for column in reversed(varied):
        with_breaks = is_first | (np.diff(column[order], prepend=-1) != 1)
        is_first = with_breaks if with_breaks.sum() <= max(most // 2, 1) else is_first
    return _filled_up(order, np.flatnonzero(is_first))


def _filled_up(order: Ints, firsts: Ints) -> Stretches:
    sizes = np.diff(firsts, append=order.size)
    lengths = -(-sizes // LANES) * LANES
    starts = np.cumsum(lengths) - lengths
    along = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    last = np.repeat(sizes - 1, lengths)
    places = np.repeat(firsts, lengths) + np.minimum(along, last)
    return Stretches(order[places], along > last, starts, lengths)
