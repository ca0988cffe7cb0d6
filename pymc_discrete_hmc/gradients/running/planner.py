"""Giving each node that is needed an address, and a stage in which it is computed."""

from collections.abc import Iterator

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, spans
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.running.groups import Group, Stretches, group_of, stretches_of
from pymc_discrete_hmc.gradients.running.lanes import LANES
from pymc_discrete_hmc.gradients.running.loops import COMMON, DATA, RUN
from pymc_discrete_hmc.gradients.running.machine import Instructions
from pymc_discrete_hmc.gradients.running.stages import (
    Gathered,
    HandedOver,
    Interpreted,
    Loop,
    Stage,
    efforts,
)
from pymc_discrete_hmc.gradients.running.trees import (
    SMOOTH,
    STILL,
    early_parts,
    fit_in_loops,
    forest,
)
from pymc_discrete_hmc.native.buffer import Floats, Ints

# To repay its compilation, a loop needs this much effort in all, and this many trees besides.
_LEAST_WORK, _LEAST_TREES = 800, 12
_FEWEST_TREES = 6  # even if it is compiled already
_MOST_STEPS = 4000  # in all the shapes that are compiled


class Planner:
    """`stages` has those of the nodes that stand still, and then those of the rest.

    The inputs come first in the memory, in their order. A term without an address is in a loop.
    """

    def __init__(
        self, circuit: Circuit, motion: np.ndarray, terms: Terms, outputs: Ints, use: float
    ) -> None:
        self._circuit = circuit
        self._motion = motion
        self._use = use
        self._weights = np.bincount(terms.nodes, terms.weights, motion.size)
        self._outputs = outputs
        wanted = np.concatenate([terms.nodes, outputs])
        groups = self._cut(wanted)
        if (early := early_parts(circuit, self._trees, self._alone(groups))).size:
            groups = self._cut(np.concatenate([wanted, early]))
        self.address = np.full(motion.size, -1)
        self.size = 0
        self._give_addresses(circuit.inputs)
        self._results = np.flatnonzero(self._is_needed(o.RESULT))
        self.stages: tuple[list[Stage], list[Stage]] = [], []
        self._plan(groups)
        self._give_constants(wanted)

    def _cut(self, stored: Ints) -> list[Group]:
        self._trees = trees = forest(self._circuit, self._motion, stored)
        self._is_only_term = ~trees.is_read & (self._motion != STILL)
        self._is_only_term[self._outputs] = False
        trees.level[~trees.is_read] = trees.level.max() + 1  # so that more of them go together
        return list(self._groups(np.flatnonzero(trees.root == np.arange(trees.root.size))))

    def _is_needed(self, op: int) -> np.ndarray:
        return (self._trees.root >= 0) & (self._circuit.nodes.op[: self._motion.size] == op)

    def _alone(self, groups: list[Group]) -> Ints:
        """The operations that are in no loop."""
        root = self._trees.root
        is_shared = np.zeros(root.size, bool)
        for group in groups:
            is_shared[group.roots] = True
        is_operation = self._circuit.nodes.op[: root.size] >= o.SUM
        return np.flatnonzero((root >= 0) & is_operation & ~is_shared[root])

    def _reserve(self, count: int) -> int:
        first = -(-self.size // LANES) * LANES
        self.size = first + count
        return first

    def _give_addresses(self, nodes: Ints) -> None:
        self.address[nodes] = self._reserve(nodes.size) + np.arange(nodes.size)

    def _give_constants(self, nodes: Ints) -> Ints:
        """Returns the addresses of all the nodes."""
        is_new = (self.address[nodes] < 0) & (self._circuit.nodes.op[nodes] == o.CONSTANT)
        self._give_addresses(np.unique(nodes[is_new]))
        return self.address[nodes]

    def _time(self, nodes: Ints) -> Ints:
        """A node reads only its own tree, and roots of an earlier time."""
        roots = self._trees.root[nodes]
        return (self._motion[roots] != STILL) * 2**32 + self._trees.level[roots]

    def _plan(self, groups: list[Group]) -> None:
        blocks = np.flatnonzero(self._is_needed(o.BLOCK))
        batches = list(_alike(blocks, self._time(blocks), self._circuit.argument(blocks, 0)))
        single = self._alone(groups)
        single = single[np.argsort(self._time(single), kind="stable")]
        times, done = self._time(single), 0
        work: list[tuple[Ints, Group | None]] = [(group.roots, group) for group in groups]
        work += [(batch, None) for batch in batches]
        timed = [(int(self._time(roots[0])), roots, group) for roots, group in work]
        for time, roots, group in sorted([*timed, (2**32, None, None)], key=lambda x: x[0]):
            earlier = int(np.searchsorted(times, time))
            self._add_single(single[done:earlier])
            done = earlier
            if roots is not None:
                stages = self._loop(group) if group else self._handed_over(roots)
                self.stages[time >= 2**32].extend(stages)
        self._add_single(single[done:])

    def _groups(self, roots: Ints) -> Iterator[Group]:
        """The most work first, while there is time to compile it."""
        trees = self._trees
        needed = np.flatnonzero(trees.root >= 0)
        effort = efforts(self._circuit.nodes.op[needed], self._circuit.widths(needed))
        sizes = np.bincount(trees.root[needed], effort, trees.root.size)
        roots = roots[fit_in_loops(self._circuit, roots) & (self._use > 0)]
        keys = self._time(roots), trees.shape[roots], self._is_only_term[roots]
        alike = list(_alike(roots, *keys, fewest=_FEWEST_TREES))
        steps: dict[int, int] = {}
        for chosen in sorted(alike, key=lambda x: -sizes[x].sum()):
            shape = trees.shape[chosen[0]]
            is_affordable = shape in steps or sum(steps.values()) < _MOST_STEPS
            gain = sizes[chosen[0]] * (self._use * chosen.size - _LEAST_TREES)
            is_worth = is_affordable and (shape in steps or gain >= _LEAST_WORK)
            if is_worth and (group := group_of(self._circuit, trees, self._motion, chosen)):
                steps[shape] = len(group.steps) + 20
                yield group

    def _add_single(self, nodes: Ints) -> None:
        if not nodes.size:
            return
        circuit = self._circuit
        self._give_addresses(nodes)
        ops = circuit.nodes.op[nodes]
        is_take = ops == o.TAKE
        widths = np.where(is_take, 3, circuit.widths(nodes))
        first = np.concatenate([[0], np.cumsum(widths)])
        reads = np.zeros(first[-1], np.int32)
        plain = spans(first[:-1][~is_take], widths[~is_take])
        reads[plain] = self._give_constants(circuit.arguments(nodes[~is_take]))
        lists, which = np.unique(circuit.argument(nodes[is_take], 0), return_inverse=True)
        lengths = circuit.widths(lists)
        places = self._give_constants(circuit.argument(nodes[is_take], 1))
        for k, entry in enumerate([places, (np.cumsum(lengths) - lengths)[which], lengths[which]]):
            reads[first[:-1][is_take] + k] = entry
        listed = self._give_constants(circuit.arguments(lists))
        arrays = (x.astype(np.int32) for x in (ops, self.address[nodes], first, reads, listed))
        self.stages[int(self._motion[nodes[0]] != STILL)].append(Interpreted(Instructions(*arrays)))

    def _handed_over(self, blocks: Ints) -> list[Stage]:
        circuit = self._circuit
        block = circuit.blocks[int(circuit.nodes.low[circuit.argument(blocks[0], 0)])]
        arguments = self._give_constants(circuit.arguments(blocks).reshape(blocks.size, -1)[:, 1:])
        firsts = self._reserve(arguments.size), self._reserve(blocks.size * block.results)
        results = self._results[np.isin(circuit.argument(self._results, 0), blocks)]
        rows = np.searchsorted(blocks, circuit.argument(results, 0))
        places = circuit.nodes.low[circuit.argument(results, 1)].astype(np.int64)
        self.address[results] = firsts[1] + rows * block.results + places
        is_smooth = bool(np.any(self._motion[blocks] == SMOOTH))
        gathered = Gathered(firsts[0], arguments, is_smooth)
        return [gathered, HandedOver(block, blocks.size, firsts, is_smooth)]

    def _loop(self, group: Group) -> list[Stage]:
        order = stretches_of(self._circuit, group, self.address)
        roots, steps = group.roots[order.trees], list(group.steps)
        stages: list[Stage] = []
        data: list[Floats] = []
        if are_terms := bool(self._is_only_term[roots[0]]):
            data.append(np.where(order.is_copy, 0.0, self._weights[roots]))
            table = [order.lengths, order.starts]
        else:
            first = self._reserve(roots.size)
            self.address[roots[~order.is_copy]] = first + np.flatnonzero(~order.is_copy)
            table = [order.lengths, first + order.starts]
        for k, column in group.columns.items():
            where, places = self._leaf(column[order.trees], order, data, stages)
            steps[k] = steps[k]._replace(op=where)
            table.append(places)
        all_data = np.concatenate([np.zeros(0), *data])
        return [*stages, Loop(tuple(steps), np.stack(table, axis=1), all_data, are_terms)]

    def _leaf(
        self, nodes: Ints, order: Stretches, data: list[Floats], stages: list[Stage]
    ) -> tuple[int, Ints]:
        """Where a loop finds it, and its place in each stretch. It may add data or a stage."""
        leading = nodes[order.starts]
        if np.array_equal(nodes, np.repeat(leading, order.lengths)):
            return COMMON, self._give_constants(leading)
        if self._circuit.nodes.op[nodes[0]] == o.CONSTANT:
            data.append(self._circuit.nodes.low[nodes])
            return DATA, (len(data) - 1) * nodes.size + order.starts
        addresses = self.address[nodes]
        if np.all((addresses == spans(addresses[order.starts], order.lengths)) | order.is_copy):
            return RUN, addresses[order.starts]
        first = self._reserve(nodes.size)
        stages.append(Gathered(first, addresses, bool(self._motion[nodes[0]] == SMOOTH)))
        return RUN, first + order.starts


def _alike(nodes: Ints, *keys: np.ndarray, fewest: int = 1) -> Iterator[Ints]:
    """The sets of at least that many which agree in every key, each in its order."""
    order = np.lexsort(keys)
    differs = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    ends = np.concatenate([[0], np.flatnonzero(differs) + 1, [nodes.size]])
    for k in np.flatnonzero(np.diff(ends) >= fewest):
        yield nodes[order[ends[k] : ends[k + 1]]]
