"""Short runs in private, each of which finds a mode and estimates its weight."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.tally import RATIOS
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.starts.sweep import AnnealedSweep
from pymc_discrete_hmc.tuning.stand_in import StandIn
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.nuts import NUTS_STATISTICS
from pymc_discrete_hmc.updates.tracker import ImpossibleState
from pymc_discrete_hmc.updates.update import Update

Values = dict[str, np.ndarray]

_MELTING, _COOLING = 2, 12  # sweeps
_MOLTEN = 1e-100  # not 0, so that minus infinity stays
_KEPT_STATES = 16
_SAME_DENSITY = 0.1  # in logs. Far above rounding, and too little to pass for another mode
_CLUSTER_SHARE = 0.25  # of the work, for each kind of cluster move
_PYTHON = 3e4  # nanoseconds around a sweep


class SearchPlan(NamedTuple):
    """What a model's tries are made of. All chains share it."""

    density: CompiledDensity
    groups: Sequence[Components]
    indicators: Sequence[int]  # the numbers of the variables that switch many coefficients
    cluster_moves: Sequence[Update]
    given_sites: Update  # moves `continuous`
    settling: Update  # the same, or something quicker that moves sites too
    parents: Update  # draws what `density` integrates out
    continuous: Sequence[Variable]
    improper: Sequence[Variable]  # those of them whose spread says nothing of a mode's weight
    borrowed: Sequence[Variable]  # those of them that are other steps'
    default: Mapping[str, np.ndarray]  # PyMC's start, for each variable that has no `initval`
    holds_all: bool  # whether the tries move every variable
    has_telling_tries: bool  # whether a state that a try stays near must be a mode
    overhead: float  # of one of the chain's draws


class Try(NamedTuple):
    end: Values
    history: Ints  # some of its states of the sites, one in a row
    score: float  # the log of the mode's weight, but for a constant
    error: float


class Explorer:
    """It has a state of its own, and remembers nothing from one try to the next."""

    def __init__(
        self, plan: SearchPlan, state: State, statistics: Mapping[str, Any], rng: Generator
    ) -> None:
        self.plan = plan
        self.state = state
        self._context = context = Context(
            state, rng, {**statistics, **NUTS_STATISTICS}, False, None
        )
        self._sweep = AnnealedSweep(plan.density, context)
        updates = plan.given_sites, plan.settling, plan.parents, *plan.cluster_moves
        kernels = [update.start(context).run for update in updates]
        self._given_sites, self._settle, self.draw_parents, *self._cluster_moves = kernels
        self._cluster_costs = np.zeros(len(plan.cluster_moves))
        self._fresh = copy.deepcopy(context.memory)
        self.sweeps = 0

    @property
    def cost(self) -> float:
        return self._context.cost.item() + _PYTHON * self.sweeps

    @property
    def ratios(self) -> int:
        return int(self._context.tally[..., RATIOS].sum())

    def is_possible(self) -> bool:
        self._sweep.tracker.sync()
        return self._sweep.tracker.is_possible

    def load(self, values: Values) -> None:
        self.state.load(values)
        self.state.touch()
        _restore(self._context.memory, self._fresh)
        self._sweep.centre_on(self.state.sites, self.plan.indicators)

    def relabel(self, group: Components, order: Ints) -> None:
        """Only if the density stays: its symmetry was judged at other states than this."""
        tracker, before = self._sweep.tracker, self.state.to_point()
        tracker.sync()
        logp = tracker.logp.item()
        group.relabel(self.state, order)
        if not (self.is_possible() and abs(tracker.logp.item() - logp) <= _SAME_DENSITY):
            self.state.load(before)

    def melt(self, beta: float) -> None:
        """Walk to a random state, through possible ones, and cool from `beta`."""
        for _ in range(_MELTING):
            self._sweep(_MOLTEN)
        self._jitter()
        for level in np.geomspace(beta, 1, _COOLING, endpoint=False):
            self._given_sites()
            self._sweep(level)
        self.sweeps += _MELTING + _COOLING

    def _jitter(self) -> None:
        before = self.state.to_point()
        for variable in self.plan.continuous:
            values = self.state.values[variable]
            values[...] = values + self._context.rng.uniform(-1, 1, values.shape)
        self.state.touch()
        if not self.is_possible():
            self.state.load(before)

    def run(self, values: Values, sweeps: int, beta: float | None = None) -> Try | None:
        """From these values, melted first if there is a `beta`. None if it ends nowhere."""
        self.load(values)
        return self._attempt(sweeps, beta)

    def extend(self, found: Try, sweeps: int) -> Try | None:
        """Go on in a try's mode. A lucky long stride would lose it, and hide a rival."""
        self.load(found.end)
        self._sweep.stay_near(found.history)
        return self._attempt(sweeps, None)

    def _attempt(self, sweeps: int, beta: float | None) -> Try | None:
        try:
            with np.errstate(all="ignore"):
                if beta is not None:
                    self.melt(beta)
                found = self._settled(sweeps)
        except ImpossibleState:
            return None
        return found if math.isfinite(found.score) else None

    def _settled(self, sweeps: int) -> Try:
        """A mode's weight is its mean log density plus its entropy. Without the entropy, a mode
        whose labels are certain would beat a far heavier one whose components overlap."""
        state, sweep = self.state, self._sweep
        sweep.open_box()
        counted = [state.values[v] for v in self.plan.continuous if v not in self.plan.improper]
        first = sweeps // 3
        period = max((sweeps - first) // _KEPT_STATES, 1)
        scores, history, points = [], [], []
        for turn in range(-first, sweeps - first):
            self._move_clusters()
            self._settle()
            score = sweep(1.0) + sweep.tracker.logp.item()
            if turn >= 0:
                scores.append(score)
                points.append(np.concatenate([state.sites[sweep.strided], *counted], axis=None))
                if turn % period == 0:
                    history.append(_narrow(state.sites))
        self.sweeps += sweeps
        mean, error = _mean_and_error(np.array(scores))
        entropy = _entropy(np.array(points, float), sweep.strided.size)
        error = math.hypot(error, math.sqrt(points[0].size / len(points)))
        return Try(state.to_point(), np.array(history), mean + entropy, error)

    def _move_clusters(self) -> None:
        for k, move in enumerate(self._cluster_moves):
            if self._cluster_costs[k] <= _CLUSTER_SHARE * (before := self.cost):
                move()
                self._cluster_costs[k] += self.cost - before


def _narrow(sites: Ints) -> np.ndarray:
    is_small = not sites.size or (sites.min() >= 0 and sites.max() < 128)
    return sites.astype(np.int8 if is_small else np.int64)


def _mean_and_error(scores: Floats) -> tuple[float, float]:
    """From four batches, since the scores are correlated."""
    means = [batch.mean() for batch in np.array_split(scores, 4)]
    return float(np.mean(means)), float(np.std(means, ddof=1) / 2)


def _entropy(points: Floats, integers: int) -> float:
    """As of independent Normals. The first columns are whole numbers, whose spread is taken over
    short stretches, since one long jump would pass for a wide mode."""
    variances = points.var(axis=0) + 1e-24 * (1 + points[0] ** 2)
    stretches = [x.var(axis=0, ddof=1) for x in np.array_split(points[:, :integers], 4)]
    variances[:integers] = np.median(stretches, axis=0) + 1 / (2 * math.pi * math.e)
    return float(np.log(variances).sum() / 2)


def _restore(memory: Any, fresh: Any) -> None:
    """In place, since calls are bound to the arrays."""
    if isinstance(memory, np.ndarray):
        memory[...] = fresh
    elif isinstance(memory, tuple | list):
        for part, original in zip(memory, fresh, strict=True):
            _restore(part, original)
    elif isinstance(memory, StandIn):
        memory.is_blank[:] = True  # so that it is fitted where the next try settles
