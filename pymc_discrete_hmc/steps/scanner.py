"""The scan scheme on one density, from the start of a chain to its end."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.collapse import Dormant
from pymc_discrete_hmc.dynamics.chain import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.dynamics.scan import FOCUS, WHOLE_DRAW
from pymc_discrete_hmc.model.candidates import Candidates
from pymc_discrete_hmc.model.landmarks import Landmarks
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.sampler.watch import ChainWatch
from pymc_discrete_hmc.steps.independent import IndependentSweep
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.warm_up import Settings, WarmUp

_CAPPED = (
    " That is the most that it will choose, and too few to cross this direction in one draw. "
    "Pass a larger `sweeps`, or take more draws."
)
_NOTHING_TUNED: dict[str, Any] = {
    "dhmc_kinetic_energy": 0.0,
    "dhmc_sweeps": 0,
    "dhmc_directions": 0,
    "dhmc_relaxation": 0.0,
    "dhmc_passes": 0,
    "dhmc_rounds": 1,
    "dhmc_paired_moves": 0,
}


class Scanner:
    def __init__(
        self,
        problem: Problem,
        candidates: Candidates,
        landmarks: Landmarks,
        settings: Settings,
        dormant: Sequence[Dormant],
    ) -> None:
        self.problem, self.candidates, self._dormant = problem, candidates, dormant
        self._landmarks, self._settings = landmarks, settings
        self.has_started = False
        self.news: str | None = None  # what warm-up chose, for the log
        weights = problem.target.blueprint.weights
        self._independent = IndependentSweep(problem.target, problem.space) if weights else None
        self._load_kernels()

    def _load_kernels(self) -> None:
        """Compile now, so that workers inherit the kernels or find them in the cache."""
        warm_up = self._new_warm_up(np.random.default_rng(0))
        if self._independent:
            self._independent.load_kernel(warm_up.chain.arrays)
        else:
            warm_up.load_kernels()

    @property
    def is_independent(self) -> bool:
        """That ends if the target fails a check, and is replaced."""
        return bool(self.problem.target.blueprint.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "has_started": False, "chain": None, "warm_up": None}

    def _new_warm_up(self, rng: Generator) -> WarmUp:
        problem = self.problem
        target, sites = problem.target, problem.space.sites
        others = sum(values.size for values in problem.density.others.values())
        return WarmUp(
            target, sites, self.candidates, self._settings, others, bool(self._dormant), rng
        )

    def start(self, point: Point, rng: Generator) -> None:
        """The target must hold the point."""
        self.warm_up: WarmUp | None = self._new_warm_up(rng)
        self.chain, self.has_started = self.warm_up.chain, True
        self._place_landmarks(point)

    def _place_landmarks(self, point: Point) -> None:
        if tables := self._landmarks.tables(point):
            self.chain.replan(**tables)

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

    def wake(self, point: Point) -> Point:
        """Make the passes that come with draws of the dormant coefficients. Returns the point
        with their new values, which the target then holds."""
        if not self.chain.wakings:
            return point
        self.chain.use(self.problem.target)
        problem, rng, sites = self.problem, self.chain.rng, self.problem.views()
        for _ in range(self.chain.wakings):
            self.chain.run(0, FOCUS)
            fresh = {x.coefficients: x.redraw(point | sites, rng) for x in self._dormant}
            problem.condition_on(point | fresh)
            if math.isfinite(problem.logp):
                point = point | fresh
            else:  # a heavy tail has overflowed; this is a Metropolis rejection
                problem.condition_on(point)
        return point

    def sweep_independently(self) -> float:
        assert self._independent
        return self._independent(self.chain.arrays, self.chain.rng)

    def _scan(self, point: Point, tune: bool) -> tuple[float, int, dict[str, Any]]:
        """Returns the change in log density, the ratios that the tally lacks, and statistics."""
        chain, target, warm_up = self.chain, self.problem.target, self.warm_up
        chain.use(target)
        other_ratios = self._end_warm_up(warm_up) if warm_up and not tune else 0
        sweeps = chain.next_length()
        if warm_up and tune:
            if warm_up.tuner.draws % 25 == 24:
                self._place_landmarks(point)
            logp_change, other_ratios = warm_up.draw(target, sweeps)
            self._chosen = warm_up.stats
        else:
            logp_change = chain.run(sweeps, WHOLE_DRAW)
        stats = {"dhmc_kinetic_energy": chain.kinetic_energy, "dhmc_sweeps": sweeps, **self._chosen}
        return logp_change, other_ratios, stats

    def move(self, point: Point, tune: bool, watch: ChainWatch) -> tuple[float, dict[str, Any]]:
        """Returns the change in log density, and the draw's statistics."""
        if self.is_independent:
            logp_change, other_ratios, stats = self.sweep_independently(), 0, _NOTHING_TUNED
        else:
            logp_change, other_ratios, stats = self._scan(point, tune)
        target, tally = self.problem.target, self.chain.arrays.tally
        by_variable = tally.sum(axis=1)
        totals = by_variable.sum(axis=0).tolist()
        tally[...] = 0
        if totals[FAULTS]:
            watch.note_faults(by_variable[:, FAULTS], target.take_error)
        watch.note_draw(target.state, by_variable[:, POSSIBLE], tune)
        return logp_change, {
            "dhmc_ratios": totals[RATIOS] + other_ratios,
            "dhmc_jumps": totals[JUMPS],
            **stats,
        }
