"""A finished tape, as a function from arrays to arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.ratios.graph.evaluate import step_for
from pymc_discrete_hmc.ratios.tape.machine import run_tape


class Slot(NamedTuple):
    """An array in the memory, where it is held as doubles whatever its `dtype`."""

    address: int
    shape: tuple[int, ...]
    dtype: str

    def view(self, memory: Ints) -> Floats:
        return memory[self.address :][: math.prod(self.shape)].view(np.float64).reshape(self.shape)


class NumpyStep(NamedTuple):
    """A node that has no instruction. An input that is no slot is a static value."""

    node: Apply
    inputs: list[Any]
    outputs: list[Slot]


class Tape:
    """Results of type float64 are views, which the next call overwrites."""

    def __init__(
        self, memory: Ints, inputs: list[Slot], parts: list[Ints | NumpyStep], outputs: list[Any]
    ) -> None:
        self._memory = memory
        self._inputs = inputs
        self.parts = parts
        self._outputs = outputs
        run_tape(memory, np.zeros((0, 6), np.int64))  # compile now, so that workers inherit it

    @property
    def size(self) -> int:
        """In words."""
        return self._memory.size

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape, (self._memory.copy(), self._inputs, self.parts, self._outputs)

    def _reader(self, entries: Sequence[Any]) -> Callable[[], list[Any]]:
        arrays = [x.view(self._memory) if isinstance(x, Slot) else x for x in entries]
        casts = [
            (k, x.dtype)
            for k, x in enumerate(entries)
            if isinstance(x, Slot) and x.dtype != "float64"
        ]

        def read() -> list[Any]:
            values = arrays.copy()
            for k, dtype in casts:
                values[k] = values[k].astype(dtype)
            return values

        return read

    def _runner(self, part: Ints | NumpyStep) -> Callable[[], None]:
        if not isinstance(part, NumpyStep):
            return functools.partial(run_tape, self._memory, part)
        step = step_for(part.node)
        read = self._reader(part.inputs)
        views = [slot.view(self._memory) for slot in part.outputs]

        def run() -> None:
            with np.errstate(all="ignore"):
                fill(views, step(*read()))

        return run

    @functools.cached_property
    def _linked(self) -> tuple[list[Floats], list[Callable[[], None]], Callable[[], list[Any]]]:
        views = [slot.view(self._memory) for slot in self._inputs]
        return views, list(map(self._runner, self.parts)), self._reader(self._outputs)

    def link(self, sources: Sequence[np.ndarray]) -> tuple[Call, list[np.ndarray]]:
        """A call that runs a copy of the tape on these arrays, and where it leaves its results."""
        copy = Tape(self._memory.copy(), self._inputs, self.parts, self._outputs)
        memory = copy._memory
        steps = [
            Call(copy._runner(part))
            if isinstance(part, NumpyStep)
            else Call(run_tape, memory, part)
            for part in self.parts
        ]
        load = copying(sources, [slot.view(memory) for slot in self._inputs])
        results = [x.view(memory) if isinstance(x, Slot) else np.asarray(x) for x in self._outputs]
        return in_order(load, *steps), results

    def __call__(self, *arguments: Any) -> list[Any]:
        views, runners, read = self._linked
        fill(views, arguments)
        for run in runners:
            run()
        return read()


def fill(views: Sequence[np.ndarray], results: Sequence[Any]) -> None:
    """Copy the first results into arrays whose shapes were fixed when the step was built."""
    for view, values in zip(views, results, strict=False):
        if view.shape != getattr(values, "shape", ()):
            raise ValueError(
                f"An array in the model changed its shape from {view.shape} to "
                f"{np.shape(values)} during sampling. Give its Op an `infer_shape` method."
            )
        view[...] = values
