"""The stages in which a circuit is evaluated, and how each is bound to a chain's memory."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.lowering.blocks import Block, Sides
from pymc_discrete_hmc.gradients.running import loops, machine
from pymc_discrete_hmc.gradients.running.machine import Instructions
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.tuning import costs

Passes = tuple[list[Call], list[Call]]  # forward and backward


class Memory(NamedTuple):
    """A chain's numbers. `whole` is the values followed by their slopes."""

    whole: Floats
    values: Floats
    slopes: Floats
    total: Floats  # the log density

    @classmethod
    def of_size(cls, size: int) -> "Memory":
        room = np.zeros(2 * size + loops.LANES)
        whole = room[-room.ctypes.data // 8 % loops.LANES :][: 2 * size]  # on a cache line
        return cls(whole, whole[:size], whole[size:], np.zeros(1))


class Stage(ABC):
    """Work that reads only what earlier stages have written."""

    cost: float

    @abstractmethod
    def link(self, memory: Memory, wants_slopes: bool) -> Passes: ...


def efforts(ops: np.ndarray, widths: np.ndarray) -> Floats:
    """Of some operations, in arguments of a plain one."""
    functions = np.where(ops == o.LOG_DOT, 1 + widths / 6, (ops >= o.ROOT) & (ops != o.TAKE))
    return widths + costs.FUNCTION_ARGUMENTS * functions


class Interpreted(Stage):
    """Nodes that are run one by one."""

    def __init__(self, code: Instructions) -> None:
        self._code = code
        self.cost = costs.INTERPRETED * efforts(code.op, np.diff(code.first)).sum()

    def link(self, memory: Memory, wants_slopes: bool) -> Passes:
        arguments = self._code, np.zeros(self._code.reads.size), memory.whole
        backward = [Call(machine.run_backward, *arguments, memory.values.size)] * wants_slopes
        return [Call(machine.run_forward, *arguments)], backward


class Gathered(Stage):
    """Copies of scattered values, in a run that starts at `first`."""

    def __init__(self, first: int, addresses: Ints, is_smooth: bool) -> None:
        self._run = slice(first, first + addresses.size)
        self._addresses = addresses.astype(np.int32).ravel()
        self._is_smooth = is_smooth
        self.cost = costs.GATHERED * addresses.size

    def link(self, memory: Memory, wants_slopes: bool) -> Passes:
        forward = Call(machine.gather, memory.values[self._run], memory.values, self._addresses)
        backward = Call(machine.scatter, memory.slopes[self._run], memory.slopes, self._addresses)
        return [forward], [backward] * (wants_slopes and self._is_smooth)


class Loop(Stage):
    """Trees of one shape. `loops.py` describes the table."""

    def __init__(self, tree: loops.Tree, table: Ints, data: Floats, are_terms: bool) -> None:
        self._tree = tree
        self._table = table
        self._data = data
        self._are_terms = are_terms
        ops, widths = np.array([(step.op, len(step.reads)) for step in tree]).T
        self.cost = costs.IN_LOOP * efforts(ops, widths).sum() * table[:, 0].sum() * (2 - are_terms)
        self.cost += costs.INTERPRETED * table.size

    def link(self, memory: Memory, wants_slopes: bool) -> Passes:
        def call(task: int) -> Call:
            arrays = memory.whole, self._data, self._table
            address = loops.address_of(self._tree, task)
            return Call(machine.run_loop, address, *arrays, memory.values.size, memory.total)

        if self._are_terms:
            return [], [call(loops.TERMS if wants_slopes else loops.TERMS_WITHOUT_SLOPES)]
        is_smooth = wants_slopes and self._tree[-1].is_smooth
        return [call(loops.FORWARD)], [call(loops.BACKWARD)] if is_smooth else []


class HandedOver(Stage):
    """Uses of one block, whose arguments and results lie in runs from these addresses."""

    def __init__(self, block: Block, rows: int, firsts: tuple[int, int], is_smooth: bool) -> None:
        self.block = block
        self._rows = rows
        self._firsts = firsts
        self._is_smooth = is_smooth
        self.cost = block.cost(rows) * (1 + is_smooth)

    def _sides(self, numbers: Floats) -> Sides:
        runs = zip(self._firsts, (self.block.arguments, self.block.results), strict=True)
        return Sides(*(numbers[a : a + self._rows * n].reshape(self._rows, n) for a, n in runs))

    def link(self, memory: Memory, wants_slopes: bool) -> Passes:
        values, slopes = self._sides(memory.values), self._sides(memory.slopes)
        backward = [self.block.backward(values, slopes)] if wants_slopes and self._is_smooth else []
        return [self.block.forward(values)], backward
