"""One chain of a sampler: its start, its draws, its warm-up and its audits."""

import dataclasses
import functools
import gc
import math
import pickle
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.exceptions import SamplingError

from pymc_discrete_hmc.dynamics.tally import FAULTS, POSSIBLE, write_totals
from pymc_discrete_hmc.model.density import DensityFailure
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call, clearing, in_order
from pymc_discrete_hmc.sampler.audit import AuditCalendar, JointAudit
from pymc_discrete_hmc.sampler.loans import Loan
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.sampler.settled import settled
from pymc_discrete_hmc.sampler.watch import ChainWatch
from pymc_discrete_hmc.starts.guide import Guide
from pymc_discrete_hmc.starts.tries import Explorer
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.tuning.calendar import Date, Draw, WarmUp
from pymc_discrete_hmc.tuning.readiness import Readiness
from pymc_discrete_hmc.updates.conjugate import linked
from pymc_discrete_hmc.updates.context import Context, adding
from pymc_discrete_hmc.updates.schedule import Trial
from pymc_discrete_hmc.updates.tracker import ImpossibleState, Tracker

_DRAWS_BETWEEN_RESTARTS = 64  # bounds the rounding error that running sums can gather
_LARGE_BUFFER = 2**22  # words


@dataclasses.dataclass
class _Progress:
    """What the chain itself carries from draw to draw."""

    watch: ChainWatch
    audits: AuditCalendar
    tuned: np.ndarray  # one number: the draws of warm-up
    features: Floats  # after the last of them
    draws: int = 0
    last_cost: float = 0.0  # of a draw, without other steps' work
    private_ratios: int = 0  # spent on draws that were not reported
    early_divergences: int = 0  # in the part of warm-up after the tuning has frozen
    is_frozen: bool = False
    has_warned: bool = False


class Chain:
    """After warm-up, all the updates of a draw are one compiled call."""

    def __init__(self, sampler: Sampler, rng: Generator, saved: bytes | None = None) -> None:
        """It is not ready until `start` is called. `saved` is from the `save` of another."""
        self.sampler = sampler
        self.state = sampler.new_state()
        memory = None if saved is None else pickle.loads(saved)
        records = sampler.records_probabilities
        self.context = Context(self.state, rng, sampler.statistics, records, memory)
        self._main = Tracker.of(sampler.density, self.context)
        self._joint = JointAudit(sampler) if sampler.conditionals else None

    def start(self, point: Point, length: int | None = None) -> Point:
        """As `go_to`. The first settings are guessed there. `length` counts the draws to come."""
        point = self.go_to(point)
        self.link(length)
        for tracker in self._trackers:
            tracker.check()
        return point

    def go_to(self, point: Point) -> Point:
        """Returns the point, or a possible one near it."""
        self.state.load(point)
        self._make_possible()
        return point | self.state.to_point(self.sampler.variables)

    def link(self, length: int | None = None) -> None:
        """Bind the schedule to this chain, compiling whatever is not yet compiled."""
        sampler, context = self.sampler, self.context
        watch = ChainWatch(sampler.space, self.state.sites, length)
        progress = _Progress(watch, AuditCalendar(), np.zeros(1, np.int64), np.zeros(0))
        self._progress = context.remember(lambda: progress)
        self._loan = Loan(sampler, context) if sampler.borrowed_parents else None
        self._guide = sampler.search and Guide(
            sampler.search, context, self.new_explorer, length, sampler.is_tempered
        )
        kernel = sampler.schedule.start(context)
        self._readiness = context.remember(lambda: Readiness(sampler.has_nuts))
        watchers = [self._readiness] if sampler.may_freeze_early else []
        self._warm_up = WarmUp([*kernel.tuners, *watchers], self._progress.tuned)
        self._trials = [tuner for tuner in kernel.tuners if isinstance(tuner, Trial)]
        self._faults = np.zeros(1, np.int64)
        totals = *map(context.statistic, ("dhmc_ratios", "dhmc_jumps")), self._faults
        self._write_totals = Call(write_totals, context.tally, *totals)
        blank = list(map(clearing, (context.record, context.tally, context.cost)))
        report = self._measuring(), self._write_totals
        self._run = in_order(*blank, kernel.run, *report)
        self._stand_still = in_order(*blank, *report)
        self._trackers = [part for part in context.parts.values() if isinstance(part, Tracker)]
        joints = [x.density for x in self._trackers if not x.density.integrates]
        self._audit_cost = sum(x.cost for x in {sampler.written, *(x.reference for x in joints)})

    def new_explorer(self) -> Explorer:
        sampler = self.sampler
        assert sampler.search
        state = sampler.new_state()
        state.take(self.state.to_point())
        return Explorer(sampler.search, state, sampler.statistics, self.context.rng)

    def _measuring(self) -> Call:
        """The model's log density, whose parts are worked out again only if they are outdated."""
        calls, parts = [self._main.sync], [self._main.logp]
        if conditionals := self.sampler.conditionals:
            law = linked(conditionals, self.context)
            calls.append(law.measure)
            parts.append(law.log_densities)
        context = self.context
        total = clearing(context.logp), *(adding(context.logp, part) for part in parts)
        context.measure.become(in_order(*calls, *total))
        return in_order(context.measured.update, context.adding("dhmc_logp", context.logp))

    def draw(self, point: Point, tune: bool) -> tuple[Point, dict[str, Any]]:
        """The point's arrays are not touched: they may be shared."""
        progress, context, loan = self._progress, self.context, self._loan
        self.state.load(given := point)
        is_waiting = loan and loan.is_awaited(tune, progress.draws)
        if self._guide and self._guide.before_draw(tune and not progress.is_frozen):
            point = point | self.state.to_point(self._guide.variables)
        if not (tune or progress.is_frozen):
            self.end_warm_up()
        context.wants_repeats[0] = not (tune and progress.is_frozen)
        if progress.draws % _DRAWS_BETWEEN_RESTARTS == 0:
            self.state.touch()
        if is_audited := progress.audits.is_due(progress.last_cost, self._audit_cost):
            for tracker in self._trackers:
                tracker.open_audit()
        if not is_waiting:
            self._move(point)
            if is_waiting := loan and loan.would_stop_other_steps(tune):
                self.state.load(point := given)
        if is_waiting:
            self._stand_still()
        progress.last_cost = costs.draw_overhead(has_other_steps=False) + context.cost.item()
        if not (progress.is_frozen or is_waiting):
            self._learn()
            if self._has_nothing_to_learn():
                self.end_warm_up()
        progress.draws += 1
        point = point | self.state.to_point(self.sampler.variables)
        self._watch(point, tune)
        stats = self._statistics(tune)
        if is_audited or not math.isfinite(stats["dhmc_logp"]):
            self.audit(point, stats["dhmc_logp"])
        return point, stats

    def _statistics(self, tune: bool) -> dict[str, Any]:
        """The draw's own, with what the chain has carried over."""
        progress, stats = self._progress, self.context.statistics()
        searched = self._guide.take_ratios() if self._guide else 0
        stats["dhmc_ratios"] += progress.private_ratios + searched
        progress.private_ratios = 0
        if divergences := stats.get("dhmc_divergences"):
            progress.early_divergences = divergences if tune else progress.early_divergences
            stats["dhmc_divergences"] -= progress.early_divergences
        progress.has_warned |= bool(self.context.warnings)
        if "dhmc_has_warned" in stats:  # PyMC drops the warnings themselves from the trace
            stats["dhmc_has_warned"] = np.bool_(progress.has_warned)
        return stats

    def save(self) -> bytes:
        """All that the chain carries from draw to draw, but for the point and the generator."""
        self.state.touch()  # as after a restart, so that both go on alike to the last bit
        self.context.saves[0] += 1
        return pickle.dumps(self.context.memory)

    def _move(self, point: Point) -> None:
        """The state holds the point."""
        while True:
            try:
                return self._run()
            except ImpossibleState:
                self.state.load(point)
                point = self._recover(point)
            except BaseException:  # such as Ctrl-C, which may leave a target half way
                self.state.touch()
                raise

    def _recover(self, point: Point) -> Point:
        """Find out why a draw from this point met an impossible state, and remove the cause."""
        is_frozen = self._progress.is_frozen
        if self._make_possible():
            warning = "A chain was handed a state of probability zero, and moved on from it."
            self.context.warnings.append(warning)
        # Moves given the parents may have failed because one of those has underflowed.
        elif not any([trial.retreat(is_frozen) for trial in self._trials]):
            for audit in self.context.audits:
                audit()
            if self.sampler.density.failure:
                raise SamplingError(
                    "The log density at one state is finite at times, and not at others."
                )
            raise DensityFailure.in_chain("a move led to a state where they have no finite value")
        return point | self.state.to_point(self.sampler.variables)

    def _make_possible(self) -> bool:
        """Make sure that the target is right about a new state. Returns whether it had to move."""
        self._main.audit_start()
        if self._main.is_possible:
            return False
        point = self.state.to_point()
        try:
            self._main.repair(self.context.rng)
        except SamplingError:
            if self._joint and math.isfinite(self._joint.reading_at(point).logp):
                raise DensityFailure(
                    "they have no finite value at a state that is possible"
                ) from None
            raise
        return True

    def _learn(self) -> None:
        progress, context = self._progress, self.context
        last = progress.features
        features = self.sampler.features(self.state) if self._warm_up.wants_features else last[:0]
        steps = features - (last if last.size == features.size else features)
        progress.features = features
        date = Date(progress.tuned.item() + 1)
        cost = self.sampler.overhead + context.cost.item()
        has_diverged = self.sampler.has_nuts and bool(context.statistic("dhmc_diverging").item())
        seen = features, steps, has_diverged, context.statistic("dhmc_logp").item()
        self._warm_up.update(Draw(date, self.state.sites, context.tally, cost, *seen))
        self._write_totals()  # tuners may have evaluated ratios

    def _has_nothing_to_learn(self) -> bool:
        return (
            self._readiness.is_ready
            and self._progress.tuned[0] >= self.sampler.min_warm_up
            and not any(trial.is_open for trial in self._trials)
            and not (self._guide and self._guide.is_busy)
        )

    def end_warm_up(self) -> None:
        """Freeze the tuning. Too short a warm-up is first made up for, in private."""
        progress = self._progress
        start = self.state.to_point()
        while progress.tuned[0] < self.sampler.min_warm_up:
            self._move(self.state.to_point())
            self._learn()
            progress.private_ratios += self.context.statistic("dhmc_ratios").item()
        if not self.sampler.keeps_private_draws:
            self.state.load(start)
        self._warm_up.finish()
        progress.is_frozen = True

    def _watch(self, point: Point, tune: bool) -> None:
        watch, context = self._progress.watch, self.context
        for number, cap in enumerate(() if tune else self.sampler.caps):
            context.warn_once(("cap", number), functools.partial(cap.warning, point))
        if self._faults[0]:
            errors = [tracker.target.take_error() for tracker in self._trackers]
            faults = context.tally[..., FAULTS].sum(axis=1)
            context.warnings += watch.of_faults(faults, next(filter(None, errors), None))
        if watch.is_open:
            possible = context.tally[..., POSSIBLE].sum(axis=1)
            if (stuck := watch.note_draw(self.state.sites, possible, tune)).any():
                graphs = self.sampler.written.density, self.sampler.density.graph
                context.warnings += watch.of_stuck(stuck & ~settled(*graphs, watch.start, stuck))

    def audit(self, point: Point, logp: float) -> None:
        self.context.warn_once("ties", functools.partial(self.sampler.ties.warning, point))
        self._progress.has_warned |= bool(self.context.warnings)
        for audit in self.context.audits:
            audit()
        self._main.sync()
        errors = {tracker: tracker.close_audit() for tracker in self._trackers}
        claims = logp + errors[self._main], self._main.logp.item() + errors[self._main]
        if self._joint and (mismatch := self._joint.mismatch(point, *claims)):
            raise DensityFailure.in_chain(mismatch)


def load_kernels(sampler: Sampler, point: Point) -> None:
    """Compile now, so that workers inherit the kernels or find them in the cache."""
    _link_a_chain(sampler, point)
    if sampler.density.blueprint.size > _LARGE_BUFFER:
        gc.collect()  # a chain's parts refer to each other, and hold copies of the data


def _link_a_chain(sampler: Sampler, point: Point) -> None:
    chain = Chain(sampler, np.random.default_rng(0))
    sites = sampler.space.sites
    chain.state.take(point)
    np.clip(chain.state.sites, sites.lower, sites.upper, out=chain.state.sites)
    chain.link()
    if sampler.search:
        chain.new_explorer()
    in_order()()  # the way in from Python
