"""A compiled model: its buffer, and the means to fill it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_discrete_hmc.native import buffer as header
from pymc_discrete_hmc.native.buffer import Ints, run_delta, run_discard, run_init
from pymc_discrete_hmc.ratios.callbacks import Callback, SpecialFunction, View
from pymc_discrete_hmc.ratios.source import compile_source
from pymc_discrete_hmc.ratios.tape.tape import fill


class Fallback(NamedTuple):
    """An operation that a move hands to PyTensor."""

    name: str
    is_batched: bool  # only the changed elements of a batch are redone
    elements: int  # that one call reads
    sites: int  # whose moves may cause a call


@dataclass
class Blueprint:
    """All that is needed to make the target again in another process."""

    source: str
    log_start: int
    size: int
    site_count: int
    move_cost: float  # in nanoseconds, very roughly
    constants: list[tuple[View, np.ndarray]] = field(default_factory=list)
    functions: list[tuple[int, Callback | SpecialFunction]] = field(default_factory=list)
    statistics: list[View] = field(default_factory=list)
    tables: list[View] = field(default_factory=list)
    weights: list[View] = field(default_factory=list)  # labels by sites, if those are independent
    # From the other steps' variables to the tables, and then the terms that no move changes, summed
    refresh: Callable[..., Sequence] = list
    fallbacks: list[Fallback] = field(default_factory=list)


class _Linked(NamedTuple):
    """What a target has in one process only."""

    buffer: Ints
    tables: list[np.ndarray]
    callbacks: list[Callable[[], bool]]  # the buffer holds only their addresses


class Target:
    """Call `condition_on`, then `restart`; after that, kernels may move it."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self._rest = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return Target, (self.blueprint,)

    @functools.cached_property
    def _linked(self) -> _Linked:
        plan = self.blueprint
        memory = np.zeros(plan.size + 8, np.int64)
        buffer = memory[-memory.ctypes.data % 64 // 8 :][: plan.size]  # aligned for SIMD
        buffer[header.INIT], buffer[header.DELTA] = compile_source(plan.source)
        buffer[header.LOG_START] = buffer[header.LOG_END] = plan.log_start
        for view, values in plan.constants:
            view.array(buffer)[...] = values
        callbacks = []
        for address, function in plan.functions:
            if isinstance(function, Callback):
                callbacks.append(function.bind(buffer))
                buffer[address] = id(callbacks[-1])
            else:
                buffer[address] = function.address
        return _Linked(buffer, [view.array(buffer) for view in plan.tables], callbacks)

    @functools.cached_property
    def buffer(self) -> Ints:
        """Kernels may use it only while this target lives, since it has addresses of callbacks."""
        return self._linked.buffer

    @functools.cached_property
    def state(self) -> Ints:
        """A view of the sites, for reading."""
        return self.buffer[header.STATE : header.STATE + self.blueprint.site_count]

    def condition_on(self, others: Sequence[np.ndarray]) -> float:
        """Take new values of the other inputs. Returns the terms that no move changes."""
        results = self.blueprint.refresh(*others)
        fill(self._linked.tables, results)
        self._rest = float(results[-1])
        return self._rest

    def restart(self, state: Ints) -> float:
        """Take a state inside the supports. Returns its log density, which must be finite
        before any move is made."""
        self.state[:] = state
        return self.recompute()

    def recompute(self) -> float:
        """Restart from the present state."""
        return run_init(self.buffer) + self._rest

    def move(self, sites: ArrayLike, values: ArrayLike) -> float:
        """Make a move, on the terms that `native.buffer` sets out, and return its log ratio."""
        return run_delta(self.buffer, np.asarray(sites, np.int64), np.asarray(values, np.int64))

    def discard(self) -> None:
        run_discard(self.buffer)

    def statistics(self) -> np.ndarray:
        """Their present values."""
        parts = [view.array(self.buffer) for view in self.blueprint.statistics]
        return np.concatenate([np.zeros(0), *parts])

    def changes(self, size: int) -> np.ndarray:
        """How the last move, which must have been possible, changed the first statistics."""
        start, count = self.buffer[[header.CHANGES, header.CHANGE_COUNT]]
        pairs = self.buffer[start : start + 2 * count]
        return np.bincount(pairs[::2], pairs[1::2].view(np.float64), size)[:size]

    def take_error(self) -> str | None:
        """An exception that a fallback has raised since the last call of this method."""
        found = None
        for _, function in self.blueprint.functions:
            if isinstance(function, Callback):
                found = function.last_error or found
                function.last_error = None
        return found
