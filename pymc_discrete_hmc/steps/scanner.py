"""The scan scheme on one density, from the start of a chain to its end."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.dynamics.scan import WHOLE_DRAW
from pymc_discrete_hmc.steps.candidates import Candidates
from pymc_discrete_hmc.steps.landmarks import Landmarks
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.variables import Point
from pymc_discrete_hmc.steps.warm_up import Settings, WarmUp
from pymc_discrete_hmc.steps.watch import ChainWatch

_CAPPED = (
    " That is the most that it will choose, and too few to cross this direction in one draw. "
    "Pass a larger `sweeps`, or take more draws."
)


class Scanner:
    def __init__(
        self, problem: Problem, candidates: Candidates, landmarks: Landmarks, settings: Settings
    ) -> None:
        self.problem, self.candidates = problem, candidates
        self._landmarks, self._settings = landmarks, settings
        self.has_started = False
        self.news: str | None = None  # what warm-up chose, for the log
        self._new_warm_up(np.random.default_rng(0)).load_kernels()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "has_started": False, "chain": None, "warm_up": None}

    def _new_warm_up(self, rng: Generator) -> WarmUp:
        problem = self.problem
        target, sites = problem.target, problem.space.sites
        others = sum(values.size for values in problem.density.others.values())
        return WarmUp(target, sites, self.candidates, self._settings, others, rng)

    def start(self, point: Point, rng: Generator) -> None:
        """The target must hold the point."""
        self.warm_up: WarmUp | None = self._new_warm_up(rng)
        self.chain, self.has_started = self.warm_up.chain, True
        self._place_landmarks(point)

    def _place_landmarks(self, point: Point) -> None:
        arrays = self.chain.arrays
        self.chain.arrays = arrays._replace(plan=self._landmarks.place(arrays.plan, point))

    def _end_warm_up(self, warm_up: WarmUp) -> int:
        """Freeze the tuning. Returns the ratios spent on making up for too short a warm-up."""
        ratios = warm_up.catch_up(self.problem.target) if self._settings.is_asked_for else 0
        warm_up.finish()
        if warm_up.tuner.is_capped:
            self.problem.note(warm_up.summary + _CAPPED)
        elif self.chain.sweeps and self._settings.sweeps is None:
            self.news = warm_up.summary
        self._chosen, self.warm_up = warm_up.stats, None
        return ratios

    def move(self, point: Point, tune: bool, watch: ChainWatch) -> tuple[float, dict[str, Any]]:
        """Returns the change in log density, and the draw's statistics."""
        chain, target, warm_up = self.chain, self.problem.target, self.warm_up
        chain.use(target)
        other_ratios = self._end_warm_up(warm_up) if warm_up and not tune else 0
        tally, sweeps = chain.arrays.tally, chain.next_length()
        tally[...] = 0
        if warm_up and tune:
            if warm_up.tuner.draws % 25 == 24:
                self._place_landmarks(point)
            logp_change, other_ratios = warm_up.draw(target, sweeps)
            self._chosen = warm_up.stats
        else:
            logp_change = chain.run(sweeps, WHOLE_DRAW)
        by_variable = tally.sum(axis=1)
        totals = by_variable.sum(axis=0).tolist()
        if totals[FAULTS]:
            watch.note_faults(by_variable[:, FAULTS], target.take_error)
        watch.note_draw(target.state, by_variable[:, POSSIBLE], tune)
        return logp_change, {
            "dhmc_ratios": totals[RATIOS] + other_ratios,
            "dhmc_jumps": totals[JUMPS],
            "dhmc_kinetic_energy": chain.kinetic_energy,
            "dhmc_sweeps": sweeps,
            **self._chosen,
        }
