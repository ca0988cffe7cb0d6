"""One chain of the scan scheme: its momentum, its tuning, and the call that makes a draw."""

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import TALLY_SHAPE, Chain, Momentum
from pymc_discrete_hmc.dynamics.scan import advance
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.steps.directions import Followed
from pymc_discrete_hmc.tuning.directions import DirectionTuner
from pymc_discrete_hmc.tuning.moves import MoveTuner


class ScanChain:
    def __init__(
        self, target: Target, sites: Sites, followed: Followed, sweeps: float | None, rng: Generator
    ) -> None:
        self._rng, size = rng, target.state.size
        self.moves = MoveTuner(sites, target.state)
        self.directions = DirectionTuner(followed.is_mixed, sweeps)
        self.arrays = Chain(
            buffer=target.buffer,
            sites=sites,
            statistics=followed.statistics,
            plan=self.moves.plan,
            directions=self.directions.directions,
            momentum=Momentum(rng.standard_normal(size), np.zeros(0), np.zeros(0)),
            survey=self.directions.survey,
            tally=np.zeros((sites.kind.size, *TALLY_SHAPE), np.int64),
            moved=np.zeros(size, np.int64),
            running=np.zeros(2),
            direction=np.zeros(0),
        )
        self._adopt_directions()

    def _adopt_directions(self) -> None:
        """New directions need a new momentum: the old one's coordinates mean nothing in them."""
        directions = self.directions.directions
        shared = self._rng.standard_normal(int(directions.basis.shape[1]))
        own = self._rng.standard_normal(directions.scale.size)
        self.arrays = self.arrays._replace(
            directions=directions,
            momentum=Momentum(self.arrays.momentum.local, shared, own),
            survey=self.directions.survey,
            direction=np.zeros(shared.size),
        )

    @property
    def kinetic_energy(self) -> float:
        _, shared, own = self.arrays.momentum
        own = own[self.arrays.directions.scale > 0]
        return 0.5 * float(shared @ shared + own @ own)

    def draw(self, target: Target, tune: bool) -> tuple[float, int, Ints]:
        """Returns the change in log density, the number of collective sweeps, and the tally."""
        if self.arrays.buffer is not target.buffer:
            self.arrays = self.arrays._replace(buffer=target.buffer)
        arrays, rng = self.arrays, self._rng
        arrays.tally[...] = 0
        if tune:
            arrays.moved[:] = 0
        # A fixed length could fall in step with the period of the motion.
        sweeps = int(self.directions.sweeps * (0.5 + rng.random()) + rng.random())
        logp_change = advance(arrays, sweeps, tune and self.directions.wants_survey, rng)
        if tune:
            self.moves.update(arrays.moved, arrays.tally)
            if self.directions.update():
                self._adopt_directions()
        return logp_change, sweeps, arrays.tally.sum(axis=1)
