"""Flips and exchanges of a regression's indicators, each with new coefficients to suit it."""

import numpy as np

from pymc_discrete_hmc.dynamics import screen
from pymc_discrete_hmc.dynamics.effects import redraw_unused
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.flips import FlipPlanner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.predictor import CompiledPredictor
from pymc_discrete_hmc.updates.stand_in import LinkedStandIn, most_moving
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel, listed

_TYPICAL_ACTIVE = 16


class ScreenedFlips(SiteUpdate):
    """`prior` has every term that the indicators enter, but for those of the predictor."""

    def __init__(self, compiled: CompiledPredictor, prior: CompiledDensity) -> None:
        super().__init__(prior)
        self.compiled = compiled
        self.moves = frozenset([*compiled.indicators, *compiled.values])
        switched = np.flatnonzero(compiled.sites >= 0)
        columns = switched[np.argsort(compiled.sites[switched], kind="stable")]
        starts = np.searchsorted(compiled.sites[columns], np.arange(prior.space.owners.size + 1))
        self._groups = screen.Groups(starts, columns, compiled.is_in)
        spans = [m.span for m in prior.space.members if m.value in compiled.indicators]
        self._sites = np.concatenate([np.arange(x.start, x.stop) for x in spans])

    def start(self, context: Context) -> Kernel:
        stand_in, tracker = (
            LinkedStandIn.of(self.compiled, context),
            Tracker.of(self.density, context),
        )
        planner = context.remember(lambda: FlipPlanner(self._sites))
        linked, active, (width, rows) = (
            stand_in.linked,
            stand_in.active,
            self.compiled.columns.shape,
        )
        true = linked.likelihood
        likelihood = screen.Likelihood(
            true.predictor, true.logp, true.evaluate.cell, stand_in.fit.pseudo, linked.predictor
        )
        owners = self.density.space.owners
        prior = screen.Prior(tracker.target.buffer, tracker.logp_change, context.tally, owners)
        work = screen.new_work(rows, width, active.members.size, most_moving(self.compiled))
        arguments = planner.plan, prior, self._groups, linked.effects, active, likelihood, work
        run = in_order(
            stand_in.begin,
            linked.measure,
            tracker.moving(Call(screen.run_plan, *arguments, context.rng)),
            Call(redraw_unused, linked.effects, context.rng),
            linked.store,
            Call(_spend, context.cost, planner.plan.length, work.counts, self._prices()),
        )
        return Kernel(run, (stand_in, _Replanning(planner, stand_in)))

    def _prices(self) -> Floats:
        """Of a screen, and of a test on the truth."""
        column = costs.PRODUCT * self.compiled.columns.shape[1]
        return np.array([costs.SCREEN + column, self.compiled.plan.cost + _TYPICAL_ACTIVE * column])

    def describe(self) -> list[str]:
        compiled = self.compiled
        return [
            f"Flip and exchange {listed(compiled.indicators)}, with new {listed(compiled.values)}"
            f"{self.condition}.",
            "  A Gaussian regression screens each move, and the model as written then tests it.",
        ]


class _Replanning(Tuner):
    def __init__(self, planner: FlipPlanner, stand_in: LinkedStandIn) -> None:
        self._planner = planner
        self._stand_in = stand_in

    def update(self, draw: Draw) -> None:
        self._planner.observe(draw.sites)
        if draw.date.ends_window:
            active, sites = self._stand_in.active, self._stand_in.linked.effects.sites
            self._planner.replan(active.columns, active.weights, sites)


@routine
def _spend(total: Floats, moves: Ints, counts: Ints, prices: Floats) -> None:
    total[0] += moves[0] * prices[0] + counts[screen.TESTS] * prices[1]
