"""Writing instructions.

A value is an array of addresses, so transposing, slicing or joining it costs no instruction. Its
elements are brought together only when one needs them.
"""

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.tape import machine
from pymc_discrete_hmc.ratios.tape.tape import NumpyStep

_MAX_WORDS = 2**21  # beyond this, NumPy's overhead does not matter and its thrift with memory does


class NoTape(Exception):
    """The graph is better left to NumPy as a whole."""


class Writer:
    """Collects a tape's instructions and constants, and hands out its memory."""

    def __init__(self) -> None:
        self._size = 0
        self._contents: list[tuple[int, Ints]] = []
        self._rows: list[tuple[int, ...]] = []  # the instructions since the last step in NumPy
        self._parts: list[list[tuple[int, ...]] | NumpyStep] = [self._rows]
        self._known: dict[Hashable, int] = {}  # results and constants, so that none comes twice

    def reserve(self, shape: tuple[int, ...]) -> int:
        address = self._size
        self._size = self._size + math.prod(shape)
        if self._size > _MAX_WORDS:
            raise NoTape
        return address

    def _store(self, words: Ints) -> int:
        if (key := words.tobytes()) not in self._known:
            self._known[key] = self.reserve(words.shape)
            self._contents.append((self._known[key], words.ravel()))
        return self._known[key]

    def constant(self, values: ArrayLike) -> Ints:
        if np.size(values) > _MAX_WORDS:
            raise NoTape
        numbers = np.array(values, np.float64, order="C")
        return run_at(self._store(numbers.view(np.int64)), numbers.shape)

    def write(self, code: int, shape: tuple[int, ...], a: int, b: int = 0, c: int = 0) -> Ints:
        """One instruction. Returns its result."""
        if (key := (code, math.prod(shape), a, b, c)) not in self._known:
            self._known[key] = self.reserve(shape)
            self._rows.append((code, self._known[key], *key[1:]))
        return run_at(self._known[key], shape)

    def together(self, x: Ints) -> int:
        """The address of a run that holds these elements."""
        if x.size > _MAX_WORDS:
            raise NoTape
        first = int(x.flat[0]) if x.size else 0
        if np.array_equal(x, run_at(first, x.shape)):
            return first
        if np.all(x == first):
            return int(self.write(machine.FILL, x.shape, first).flat[0])
        return int(self.write(machine.COPY, x.shape, self._store(np.array(x, order="C"))).flat[0])

    def elementwise(self, code: int, *operands: Ints) -> Ints:
        spread = np.broadcast_arrays(*operands)
        return self.write(code, spread[0].shape, *map(self.together, spread))

    def reduce(self, code: int, x: Ints, axes: tuple[int, ...]) -> Ints:
        kept = [axis for axis in range(x.ndim) if axis not in axes]
        rows = x.transpose(*kept, *axes)
        length = math.prod(x.shape[axis] for axis in axes)
        return self.write(code, rows.shape[: len(kept)], self.together(rows), length)

    def hand_over(self, step: NumpyStep) -> None:
        self._rows = []
        self._parts += [step, self._rows]

    def finish(self) -> tuple[Ints, list[Ints | NumpyStep]]:
        """The memory with its constants, and the parts of the tape."""
        memory = np.zeros(self._size, np.int64)
        for address, words in self._contents:
            memory[address : address + words.size] = words
        parts = [x if isinstance(x, NumpyStep) else np.array(x, np.int64) for x in self._parts if x]
        return memory, parts


def run_at(address: int, shape: tuple[int, ...]) -> Ints:
    return np.arange(address, address + math.prod(shape), dtype=np.int64).reshape(shape)
