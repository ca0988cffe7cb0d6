"""Which nodes of a circuit a site reaches, and what they become when it is given another value."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, TooLarge
from pymc_discrete_hmc.gradients.circuit.nodes import Nodes, arg, op_of, width
from pymc_discrete_hmc.gradients.circuit.simplify import make
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to

_MOST_REACHED = 2**27


def reach_of(circuit: Circuit, sites: Ints, wanted: Ints) -> sparse.csr_array:
    """A row for each site of `sites`, true at the nodes on its ways to the wanted ones."""
    size, starts = circuit.size, circuit.nodes.start[: circuit.size + 1]
    is_needed = np.zeros(size, bool)
    is_needed[wanted] = True
    _mark_arguments(circuit.nodes, is_needed)
    edges = np.repeat(is_needed, np.diff(starts))
    arrays = edges, circuit.nodes.args[: starts[-1]].copy(), starts.copy()
    reads = sparse.csr_array(arrays, shape=(size, size))
    reads.eliminate_zeros()
    readers = reads.tocsc()
    lists = readers.indptr.astype(np.int64), readers.indices.astype(np.int64)
    ends, found = np.zeros(sites.size + 1, np.int64), np.zeros(4 * size, np.int32)
    while not _descend(*lists, circuit.inputs[sites], np.full(size, -1), ends, found):
        if found.size > _MOST_REACHED:
            raise TooLarge("too many of its terms read too many sites")
        found = np.zeros(4 * found.size, np.int32)
    arrays = np.ones(ends[-1], bool), found[: ends[-1]], ends
    return sparse.csr_array(arrays, shape=(sites.size, size))


def row_of(matrix: sparse.csr_array, row: int) -> list[int]:
    """The columns at which it is true."""
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()


def incidence(sets: Sequence[Sequence[int]] | Ints, columns: int) -> sparse.csr_array:
    """A row for each set, true at its members."""
    ends = np.cumsum([0, *map(len, sets)])
    members = np.fromiter((x for one in sets for x in one), np.int64, ends[-1])
    return sparse.csr_array((np.ones(ends[-1], bool), members, ends), shape=(len(sets), columns))


class Labeller:
    """Adds tables to its own copy of a circuit. `reach` has a row for every site."""

    def __init__(self, circuit: Circuit, reach: sparse.csr_array) -> None:
        self.circuit = circuit.copy()
        self._reach = reach
        self._room = circuit.room_for_arguments()

    def tables(self, sites: Ints, lower: Ints, shape: Sequence[int], wanted: Ints) -> Ints:
        """For each row of sites, and each way to label them, what its wanted nodes become.

        The labels of a column are as many as `shape` says, from `lower`. Other sites stay as drawn.
        """
        circuit, count = self.circuit, math.prod(shape)
        below = incidence(sites, self._reach.shape[0]) @ self._reach
        below.sort_indices()
        order = below.indices.astype(np.int64)
        values = circuit.constant(lower[:, None] + offsets(shape))
        images = np.zeros((len(sites), count, wanted.shape[1]), np.int64)
        arrays = circuit.inputs[sites], values, below.indptr.astype(np.int64), order, wanted
        scratch = np.zeros(self._reach.shape[1], np.int64), self._room
        circuit.run(_substitute, *map(np.ascontiguousarray, arrays), images, *scratch)
        return images


def offsets(shape: Sequence[int]) -> Ints:
    """A row for each labelling, in the order of a table's entries."""
    return np.indices(shape).reshape(len(shape), -1).T


@kernel
def _mark_arguments(nodes: Nodes, is_needed: np.ndarray) -> None:
    for n in range(is_needed.size - 1, -1, -1):
        for k in range(width(nodes, n) if is_needed[n] else 0):
            is_needed[arg(nodes, n, k)] = True


@kernel
def _descend(
    firsts: Ints, readers: Ints, sources: Ints, visitor: Ints, ends: Ints, found: np.ndarray
) -> bool:
    """A search from each source, which queues in `found`. Returns False if that may overflow."""
    for source in range(sources.size):
        done = end = ends[source]
        if end + visitor.size > found.size:
            return False
        found[end] = sources[source]
        end += 1
        while done < end:
            for k in range(firsts[found[done]], firsts[found[done] + 1]):
                if visitor[readers[k]] != source:
                    visitor[readers[k]], found[end] = source, readers[k]
                    end += 1
            done += 1
        ends[source + 1] = end
    return True


@kernel
def _substitute(
    nodes: Nodes,
    sites: Ints,
    values: Ints,
    firsts: Ints,
    order: Ints,
    wanted: Ints,
    images: Ints,
    image: Ints,
    room: Ints,
) -> None:
    """`order` lists the nodes that each row of sites reaches, each after its arguments."""
    for n in range(image.size):
        image[n] = n
    for row in range(len(sites)):
        for entry in range(values.shape[1]):
            for k in range(sites.shape[1]):
                image[sites[row, k]] = values[row, entry, k]
            for j in range(firsts[row], firsts[row + 1]):
                n = order[j]
                if op_of(nodes, n) != o.INPUT:
                    for k in range(width(nodes, n)):
                        room[k] = image[arg(nodes, n, k)]
                    image[n] = make(nodes, op_of(nodes, n), pointer_to(room), width(nodes, n))
            for k in range(wanted.shape[1]):
                images[row, entry, k] = image[wanted[row, k]]
        for j in range(firsts[row], firsts[row + 1]):
            image[order[j]] = order[j]
