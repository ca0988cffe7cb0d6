"""One chain of the scan scheme: its momentum, and the call that makes a draw."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import (
    OCTAVES,
    TALLY_SHAPE,
    Directions,
    Handle,
    Momentum,
    ScanArrays,
    ScanSettings,
    Survey,
    handle_for,
)
from pymc_discrete_hmc.dynamics.scan import advance
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.ratios.target import Target


class ScanChain:
    def __init__(
        self,
        target: Target,
        sites: Sites,
        plan: ScanSettings,
        statistics: Statistics,
        records: bool,
        rng: Generator,
    ) -> None:
        self.rng, self.sweeps, size, empty = rng, 0.0, target.state.size, np.zeros(0)
        self.wakings = 0  # passes that each come with a draw of the dormant coefficients
        self.arrays = ScanArrays(
            buffer=target.buffer,
            sites=sites,
            statistics=statistics,
            settings=plan,
            directions=Directions(np.zeros(0, np.int64), np.zeros((0, 0)), empty),
            momentum=Momentum(rng.standard_normal(size), empty, empty),
            survey=Survey(empty, empty, np.zeros((0, 0))),
            tally=np.zeros((sites.kind.size, *TALLY_SHAPE), np.int64),
            moved=np.zeros(size, np.int64),
            swaps=np.zeros((sites.kind.size, OCTAVES, 2)),
            chances=np.zeros(size if records else 0),
            running=np.zeros(2),
            direction=empty,
        )

    @property
    def arrays(self) -> ScanArrays:
        return self._arrays

    @arrays.setter
    def arrays(self, arrays: ScanArrays) -> None:
        self._arrays, self._handle = arrays, handle_for(arrays, self.rng)

    def follow(self, statistics: Statistics, directions: Directions) -> None:
        """New directions need a new momentum: the old one's coordinates mean nothing in them."""
        shared = self.rng.standard_normal(int(directions.basis.shape[1]))
        own = self.rng.standard_normal(directions.scale.size if directions.scale.any() else 0)
        self.arrays = self.arrays._replace(
            statistics=statistics,
            directions=directions,
            momentum=Momentum(self.arrays.momentum.local, shared, own),
            direction=np.zeros(shared.size),
        )

    def replan(self, **changes: Any) -> None:
        self.arrays = self.arrays._replace(settings=self.arrays.settings._replace(**changes))

    def use(self, target: Target) -> None:
        if self.arrays.buffer is not target.buffer:
            self.arrays = self.arrays._replace(buffer=target.buffer)

    @property
    def kinetic_energy(self) -> float:
        _, shared, own = self.arrays.momentum
        energy = 0.5 * float(shared @ shared)
        return (
            energy + 0.5 * float(own**2 @ (self.arrays.directions.scale > 0))
            if own.size
            else energy
        )

    def next_length(self) -> int:
        """A fixed number of sweeps could fall in step with the period of the motion."""
        return (
            int(self.sweeps * (0.5 + self.rng.random()) + self.rng.random()) if self.sweeps else 0
        )

    def run(self, sweeps: int, parts: int, arrays: ScanArrays | None = None) -> float:
        """Make collective sweeps and these other parts of a draw, adding to the tally.

        Returns the change in log density.
        """
        handle: Handle = self._handle if arrays is None else handle_for(arrays, self.rng)
        return advance(handle, sweeps, parts)
