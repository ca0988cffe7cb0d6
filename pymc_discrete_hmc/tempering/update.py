"""Parallel tempering as one update of a chain."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_discrete_hmc.dynamics.swaps import Ladder, offer_swaps, report_evidence
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated
from pymc_discrete_hmc.tempering import spacing
from pymc_discrete_hmc.tempering.prior_mass import Mass, prior_mass
from pymc_discrete_hmc.tempering.replica import Probes, Replica, ReplicaPlan, Row
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.updates.context import Context, adding
from pymc_discrete_hmc.updates.schedule import indented
from pymc_discrete_hmc.updates.update import Kernel, Update, listed

TEMPERING_STATISTICS: dict[str, type] = {
    "dhmc_replicas": np.int64,
    "dhmc_round_trips": np.int64,
    "dhmc_log_evidence": np.float64,
    "dhmc_prior_mass_error": np.float64,
}

_FIRST_REPLICAS = 10
_RING, _LEAST_SCANS = 1024, 200  # scans that are remembered, and that the last ladder needs
_SCAN_BUDGET, _SCAN_OVERHEAD = 1e6, 2e3  # nanoseconds: of a draw, and of a replica in a scan
_LAST_RESPACING = 800
_MISSED_SHARE, _PATIENCE = 0.1, 3000  # of the prior's draws; in scans

_CUT_OFF = (
    "A constraint seems to cut the possible states into parts, and no replica has reached some "
    "that the prior often draws. So these draws may miss a large part of the posterior. Soften the "
    "constraint into a finite penalty, which tempering can cross."
)


class Tempering(Update):
    """The chain's state is the coldest replica's. The others are this update's memory, so nothing
    outside the step may move a variable: they would not follow."""

    min_warm_up = 120

    def __init__(self, plan: ReplicaPlan, count: int | None, model: Any) -> None:
        """Without a `count`, warm-up chooses the number of replicas."""
        self.plan = plan
        self.count = count
        self.model = model
        self.moves = frozenset([*(m.value for m in plan.density.space.members), *plan.continuous])
        self.integrates = plan.density.integrates

    def start(self, context: Context) -> Kernel:
        replicas = _Replicas(self, context)
        return Kernel(replicas.run, (replicas,))

    def describe(self) -> list[str]:
        count = self.count or "as many as warm-up chooses"
        without = f", with {listed(self.integrates)} integrated out" if self.integrates else ""
        lines = [*self.plan.moves.describe(), *self.plan.leaps.describe()]
        return [
            f"Swap states with tempered replicas ({count}){without}. In each:",
            *indented(lines),
        ]


@dataclasses.dataclass
class _Memory:
    ladder: Ladder
    replicas: list[Any]  # each one's own memory
    scans: Ints  # in a draw
    running: Floats  # of the evidence
    mass_error: Floats


def _new_ladder(betas: Floats, sites: Ints, numbers: Floats) -> Ladder:
    count = betas.size
    return Ladder(
        betas,
        sites,
        numbers,
        energies=np.zeros(count),
        is_new=np.zeros(count, np.int64),
        origins=np.zeros(count, np.int64),
        scans=np.zeros(1, np.int64),
        seen=np.zeros((_RING, count)),
        guesses=np.zeros(count - 1),
        upward=np.ones(count - 1),
        downward=np.ones(count - 1),
    )


class _Replicas(Tuner):
    """Those of one chain. They are bound afresh whenever warm-up moves the temperatures."""

    def __init__(self, update: Tempering, context: Context) -> None:
        self._update = update
        self._plan = update.plan
        self._context = context
        self._probes = Probes(update.plan, context.rng)
        self._memory = context.remember(self._first_memory)
        self.run = in_order()
        self._bind()
        context.audits.append(lambda: self._replicas[-1].audit())

    def _first_memory(self) -> _Memory:
        state = self._context.state
        betas = spacing.first_betas(self._update.count or _FIRST_REPLICAS)
        numbers = np.concatenate([[], *(state.values[v] for v in self._plan.continuous)], axis=None)
        rows = betas.size, 1
        ladder = _new_ladder(betas, np.tile(state.sites, rows), np.tile(numbers, rows))
        return _Memory(ladder, [None] * betas.size, np.array([2]), np.zeros(3), np.zeros(1))

    def _bind(self) -> None:
        memory, plan, context = self._memory, self._plan, self._context
        ladder = memory.ladder
        rows = list(map(Row, ladder.sites, ladder.numbers))
        parts = zip(ladder.betas, rows, memory.replicas, strict=True)
        self._replicas = [Replica(plan, beta, row, context.rng, own) for beta, row, own in parts]
        memory.replicas = [replica.context.memory for replica in self._replicas]
        scans = [
            replica.scanning(ladder.is_new[k : k + 1], self._probes, ladder.energies[k : k + 1])
            for k, replica in enumerate(self._replicas)
        ]
        swap = Call(offer_swaps, ladder, context.statistic("dhmc_round_trips"), context.rng)
        self._scan = in_order(
            *(replica.clear for replica in self._replicas),
            copying([np.ones_like(ladder.is_new)], [ladder.is_new]),
            repeated(memory.scans, *scans, swap),
        )
        run = in_order(
            rows[-1].storing(plan, context.state),
            self._scan,
            rows[-1].fetching(plan, context.state),
            *(adding(context.cost, replica.context.cost) for replica in self._replicas),
            self._reporting(),
        )
        self.run.become(run)

    def _reporting(self) -> Call:
        memory, statistic = self._memory, self._context.statistic
        given = [np.array([memory.ladder.betas.size]), memory.mass_error]
        return in_order(
            copying(given, [statistic("dhmc_replicas"), statistic("dhmc_prior_mass_error")]),
            Call(report_evidence, memory.ladder, memory.running, statistic("dhmc_log_evidence")),
        )

    def update(self, draw: Draw) -> None:
        for replica in self._replicas:
            replica.learn(draw)
        if draw.date.ends_window and draw.date.draws <= _LAST_RESPACING:
            self._respace()

    def _energies(self) -> Floats:
        """Of the later half of this ladder's scans."""
        ladder = self._memory.ladder
        scans = ladder.scans.item()
        return ladder.seen[np.arange(max(scans // 2, scans - _RING), scans) % _RING]

    def _respace(self) -> None:
        """Each new replica takes its state and settings from the nearest old one."""
        memory = self._memory
        old = memory.ladder
        betas = spacing.respaced(old.betas, self._energies(), self._update.count)
        nearest = np.rint(np.interp(betas, old.betas, np.arange(old.betas.size))).astype(int)
        each = np.mean([x.context.cost.item() for x in self._replicas]) / memory.scans.item()
        affordable = _SCAN_BUDGET / (betas.size * (each + _SCAN_OVERHEAD))
        # A round trip takes about twice as many scans as there are replicas.
        memory.scans[0] = np.clip(affordable, 2 + betas.size // 8, 2 * betas.size)
        memory.ladder = _new_ladder(betas, old.sites[nearest], old.numbers[nearest])
        memory.replicas = [copy.deepcopy(memory.replicas[k]) for k in nearest]
        self._bind()

    def finish(self) -> None:
        memory, context = self._memory, self._context
        ladder = memory.ladder
        while ladder.scans[0] < _LEAST_SCANS:
            self._scan()
        for replica in self._replicas:
            replica.finish()
        ladder.guesses[:] = spacing.log_ratios(ladder.betas, self._energies())
        mass = prior_mass(self._update.model, self._energy_function(), context.rng)
        if mass.log_share < 0 and self._misses(mass.energies):
            context.warnings.append(_CUT_OFF)
            mass = Mass(0.0, math.inf)
        ladder.upward[:] = ladder.downward[:] = 1.0  # so that neither is ever 0
        memory.running[:] = 0.0, 0.0, mass.log_share
        memory.mass_error[0] = mass.error

    def _misses(self, energies: Floats) -> bool:
        """Whether many of these, from the prior, lie beyond all that the hottest replica meets."""
        ladder = self._memory.ladder
        seen, last = self._energies()[:, 0], ladder.scans.item() + _PATIENCE
        low, high = seen.min(), seen.max()
        slack = 1e-6 * (1 + np.abs(energies))
        while np.mean((energies + slack < low) | (energies - slack > high)) > _MISSED_SHARE:
            if ladder.scans[0] > last:
                return True
            self._scan()
            low, high = min(low, ladder.energies[0]), max(high, ladder.energies[0])
        return False

    def _energy_function(self) -> Callable[[Point], float]:
        plan, ladder = self._plan, self._memory.ladder
        row = Row(ladder.sites[0].copy(), ladder.numbers[0].copy())
        ends = [self._probes.far_from(beta, row)[1:] for beta in (1.0, 0.0)]

        def energy_of(point: Point) -> float:
            row.sites[:] = plan.density.space.state_of(point)
            row.numbers[:] = np.concatenate([[], *(point[v.name] for v in plan.continuous)], None)
            if plan.density.space.complaint(row.sites):
                return -math.inf
            for measure, _ in ends:
                measure()
            return ends[1][1].item() - ends[0][1].item()

        return energy_of
