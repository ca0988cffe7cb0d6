"""One chain of the process: its momentum, its refresh clock, and the call that makes a draw."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import (
    EXITS,
    LOGP_CHANGE,
    Exits,
    Process,
    Settings,
)
from pymc_discrete_hmc.dynamics.process.momentum import time_to_refresh
from pymc_discrete_hmc.dynamics.process.neighbours import Neighbours
from pymc_discrete_hmc.dynamics.process.rates import run_survey
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.process.balance import Balance
from pymc_discrete_hmc.ratios.target import Target

MAX_DIRECTION_ENTRIES = 2**25  # over all the neighbours of one state

Gradient = Callable[[Ints, Sequence[np.ndarray]], Floats]


class Design(NamedTuple):
    """All that the chains of one step have in common."""

    sites: Sites
    statistics: Statistics
    neighbours: Neighbours
    dimension: int  # of the momentum
    settings: Settings
    balance: Balance
    gradient: Gradient | None = None


class ProcessChain:
    def __init__(self, target: Target, design: Design, rng: Generator) -> None:
        self._settings, self._rng = design.settings, rng
        self._surveyed: Ints | None = None  # the state that the exits describe
        self._others: list[np.ndarray] = []
        exits, counters = _empty_exits(design), np.zeros(3, np.int64)
        gradient = np.zeros(target.state.size if design.gradient else 0)
        # The kernels hold only the addresses of these two.
        self._apply_balance = functools.partial(_apply_balance, design.balance, exits, counters)
        self._fill_gradient = lambda: self._store_gradient(design.gradient)
        draw = rng.laplace if design.settings.is_laplace else rng.normal
        self._target = target
        self.process = Process(
            buffer=target.buffer,
            sites=design.sites,
            statistics=design.statistics,
            neighbours=design.neighbours,
            settings=design.settings,
            exits=exits,
            momentum=draw(size=design.dimension),
            gradient=gradient,
            apply_balance=id(self._apply_balance),
            fill_gradient=id(self._fill_gradient),
            tally=np.zeros((design.sites.kind.size, 4), np.int64),
            running=np.array([time_to_refresh(design.settings, rng), 0.0, 0.0]),
            counters=counters,
        )

    def _store_gradient(self, gradient: Any) -> None:
        self.process.gradient[:] = gradient(self._target.state, self._others)

    @property
    def kinetic_energy(self) -> float:
        p = self.process.momentum
        return float(np.abs(p).sum() if self._settings.is_laplace else 0.5 * p @ p)

    def compile(self, kernel: Any, length: Any) -> None:
        """Choose the kernel that makes a draw, and its argument that says how long one is."""
        # Calling these skips Numba's look at the types, which takes longer than a short draw.
        types = tuple(map(numba.typeof, (self.process, length, self._rng)))
        self._survey, self._run = run_survey.compile(types[:1]), kernel.compile(types)
        self._length = length

    def draw(self, target: Target, others: Sequence[np.ndarray]) -> float:
        """Returns the change in log density. `others` are the values of the other steps'
        variables, on which the target is conditioned."""
        is_surveyed = (
            target is self._target
            and self._surveyed is not None
            and np.array_equal(self._surveyed, target.state)
            and all(map(np.array_equal, others, self._others))
        )
        self._surveyed = None  # in case the kernel is interrupted
        if target is not self._target:
            self._target, self.process = target, self.process._replace(buffer=target.buffer)
        self.process.tally[...], self.process.running[LOGP_CHANGE] = 0, 0.0
        if not is_surveyed:
            self._others = [value.copy() for value in others]
            self._survey(self.process)
        self._run(self.process, self._length, self._rng)
        self._surveyed = target.state.copy()
        return float(self.process.running[LOGP_CHANGE])


def _empty_exits(design: Design) -> Exits:
    slots = design.neighbours.kind.size
    widest = design.statistics.changed.size + design.neighbours.graph.direction.shape[1]
    entries = min(slots * widest, max(MAX_DIRECTION_ENTRIES, 2 * slots))
    return Exits(
        slot=np.zeros(slots, np.int64),
        log_ratio=np.zeros(slots),
        rate=np.zeros(slots),
        start=np.zeros(slots + 1, np.int64),
        coordinate=np.empty(entries, np.int64),  # pages that stay unused cost no memory
        component=np.empty(entries),
        drift=np.zeros(design.dimension),
    )


def _apply_balance(balance: Balance, exits: Exits, counters: Ints) -> None:
    count = counters[EXITS]
    exits.rate[:count] *= balance(exits.log_ratio[:count])
