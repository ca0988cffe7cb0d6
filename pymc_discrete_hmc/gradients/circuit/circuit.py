"""Building a circuit from Python, an array of nodes at a time."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.nodes import (
    FIRST_INPUT,
    FIRST_VALUES,
    IMPOSSIBLE,
    ZERO,
    Full,
    Nodes,
    constant,
    fill_slots,
)
from pymc_discrete_hmc.gradients.circuit.simplify import SPARE, make
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to

T = TypeVar("T")

MAX_NODES = 2**25  # which take about 1.5 GB
_ARGS_PER_NODE = 3


class TooLarge(Exception):
    """A circuit or a table would pass its limit."""


class Circuit:
    """Nodes are numbers. `blocks` has the kinds of work that a `BLOCK` hands to other code."""

    def __init__(self, low: Floats, high: Floats) -> None:
        """With an input for each of these bounds."""
        count = FIRST_INPUT + low.size
        ops = np.repeat([o.CONSTANT, o.INPUT], [FIRST_INPUT, low.size])
        low, high = (np.concatenate([FIRST_VALUES, x]) for x in (low, high))
        none = np.zeros(0, np.int32)
        self.nodes = Nodes(np.array([count]), ops, none, none, low, high, none)
        self.inputs = np.arange(FIRST_INPUT, count)
        self.blocks: list[Any] = []
        self._resize(2 ** int(count + 4096).bit_length())

    @property
    def size(self) -> int:
        return int(self.nodes.used[0])

    def _resize(self, room: int) -> None:
        if room > MAX_NODES:
            raise TooLarge(f"it would take more than {MAX_NODES:,} operations")

        def resized(old: np.ndarray, length: int, dtype: type) -> np.ndarray:
            new: np.ndarray = np.zeros(length, dtype)
            new[: old.size] = old
            return new

        old = self.nodes
        self.nodes = Nodes(
            old.used.copy(),
            resized(old.op, room, np.int8),
            resized(old.start, room, np.int32),
            resized(old.args, _ARGS_PER_NODE * room, np.int32),
            resized(old.low, room, np.float64),
            resized(old.high, room, np.float64),
            np.full(2 * room, -1, np.int32),
        )
        fill_slots(self.nodes)

    def copy(self) -> "Circuit":
        """One that can grow without changing this."""
        other = copy.copy(self)
        other._resize(self.nodes.op.size)
        return other

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """A kernel that adds nodes. It starts again whenever they run out of room."""
        while True:
            try:
                return function(self.nodes, *arguments)
            except Full:
                self._resize(2 * self.nodes.op.size)

    def constant(self, values: ArrayLike) -> Ints:
        check_size(np.size(values))
        numbers = np.array(values, np.float64, order="C")
        made = np.empty(numbers.shape, np.int64)
        self.run(_constants, numbers.reshape(-1), made.reshape(-1))
        return made

    def combine(self, op: int, args: Ints) -> Ints:
        """A node for each row of arguments, which lie along the last axis."""
        check_size(args.size // _ARGS_PER_NODE)
        made = np.empty(args.shape[:-1], np.int64)
        rows = np.array(args, np.int64, order="C").reshape(made.size, args.shape[-1])
        self.run(_rows, op, rows, np.empty(rows.shape[1] + SPARE, np.int64), made.reshape(-1))
        return made

    def apply(self, op: int, *operands: ArrayLike) -> Ints:
        """Elementwise, with broadcasting."""
        return self.combine(op, stacked(*operands))

    def pairs(self, op: int, a: ArrayLike, b: ArrayLike) -> Ints:
        """`DOT` or `LOG_DOT` along the last axis."""
        both = stacked(a, b)
        return self.combine(op, both.reshape(*both.shape[:-2], 2 * both.shape[-2]))

    def guard(self, tests: ArrayLike) -> Ints:
        """A log density's term for a condition."""
        return self.apply(o.SELECT, tests, ZERO, IMPOSSIBLE)

    def negation(self, tests: ArrayLike) -> Ints:
        return self.apply(o.EQUAL, tests, ZERO)

    def argument(self, nodes: Ints, place: ArrayLike) -> Ints:
        return self.nodes.args[self.nodes.start[nodes] + place].astype(np.int64)

    def widths(self, nodes: Ints) -> Ints:
        """How many arguments they have."""
        return (self.nodes.start[nodes + 1] - self.nodes.start[nodes]).astype(np.int64)

    def arguments(self, nodes: Ints) -> Ints:
        """Those of all the nodes, in one row."""
        return self.nodes.args[spans(self.nodes.start[nodes], self.widths(nodes))].astype(np.int64)

    def are_constant(self, nodes: Ints) -> np.ndarray:
        return self.nodes.op[nodes] == o.CONSTANT

    def lie_within(self, nodes: Ints, low: float, high: float) -> bool:
        return bool(np.all((self.nodes.low[nodes] >= low) & (self.nodes.high[nodes] <= high)))

    def room_for_arguments(self) -> Ints:
        """For a kernel that makes a node like any that is here."""
        return np.empty(np.diff(self.nodes.start[: self.size + 1]).max() + SPARE, np.int64)


def check_size(nodes: int) -> None:
    """Before an array of that many is made."""
    if nodes > MAX_NODES // 2:
        raise TooLarge(f"one of its arrays has {nodes:,} elements")


def stacked(*operands: ArrayLike) -> Ints:
    """Broadcast, and joined along a new last axis."""
    like = np.broadcast(*operands, 0)
    check_size(like.size)
    result = np.empty((*like.shape, len(operands)), np.int64)
    for k, operand in enumerate(operands):
        result[..., k] = operand
    return result


def spans(firsts: np.ndarray, lengths: np.ndarray) -> Ints:
    """Runs of consecutive numbers, joined."""
    return np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


@kernel
def _constants(nodes: Nodes, values: Floats, made: Ints) -> None:
    for k in range(made.size):
        made[k] = constant(nodes, values[k])


@kernel
def _rows(nodes: Nodes, op: int, rows: Ints, room: Ints, made: Ints) -> None:
    for row in range(made.size):
        for k in range(rows.shape[1]):
            room[k] = rows[row, k]
        made[row] = make(nodes, op, pointer_to(room), rows.shape[1])
