"""Summing sites out while NUTS moves, and drawing them again afterwards."""

import contextlib
import math

import numpy as np

from pymc_discrete_hmc.dynamics.tally import FAULTS, NEAR
from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.summing.marginal import Marginal
from pymc_discrete_hmc.model.summation import LinkedSummation, Summation
from pymc_discrete_hmc.model.summation_checks import audit, faulty_site
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.windows import WindowTuner, ever_narrower
from pymc_discrete_hmc.updates.context import Context, adding
from pymc_discrete_hmc.updates.smooth import Linked, SmoothDensity
from pymc_discrete_hmc.updates.tracker import ImpossibleState
from pymc_discrete_hmc.updates.update import Kernel, Update, listed


def _linked(summation: Summation, context: Context) -> LinkedSummation:
    def make() -> LinkedSummation:
        state = context.state
        linked = LinkedSummation(
            summation, state, context.rng, context.tally, context.probabilities
        )
        context.audits.append(lambda: _audit(linked, context))
        return linked

    return context.shared(summation, make)


def _audit(linked: LinkedSummation, context: Context) -> None:
    audit(linked, context.state)
    if (site := faulty_site(linked, context.state)) is not None:
        _faults(context)[linked.summation.space.owners[site]] = 1


def _faults(context: Context) -> Ints:
    """For each variable, whether an audit has found one. The next redraw reports it."""
    return context.shared(_faults, lambda: np.zeros(len(context.tally), np.int64))


class CompiledGradient(SmoothDensity):
    """Whatever it sums out must be drawn by a `RedrawSites` of the same summation."""

    def __init__(self, summation: Summation) -> None:
        self.summation = summation
        self.moves = summation.moves
        self.integrates = summation.integrates

    def link(self, context: Context) -> Linked:
        x = _linked(self.summation, context)
        return Linked(x.position, x.gradient, x.logp, x.prepare, x.evaluate, x.gradient_cost)

    def describe(self) -> list[str]:
        if names := ", ".join(self.summation.first.gradient.in_python):
            return [f"The gradient is compiled, but PyTensor runs {names} from Python."]
        return ["The gradient is compiled."]


class RedrawSites(Update):
    """An exact draw of all the summed sites at once, given the rest.

    A count that is outside its window stays there, so it needs the scan as well.
    """

    def __init__(self, summation: Summation) -> None:
        self.summation = summation
        self.redraws = summation.integrates
        self.min_warm_up = 100 if summation.summable.windows.size else 0

    def start(self, context: Context) -> Kernel:
        linked = _linked(self.summation, context)
        run = in_order(
            linked.weigh,
            Call(_require_possible, linked.log_marginal),
            linked.redraw,
            copying([linked.joint], [context.logp]),
            context.measured.accept,
            Call(_report_faults, context.tally, _faults(context)),
            adding(context.cost, linked.redraw_cost),
        )
        return Kernel(run, (_Windows(linked, context),) if self.min_warm_up else ())

    def describe(self) -> list[str]:
        has_windows = self.summation.summable.windows.size
        within = ", counts within windows that warm-up sets" if has_windows else ""
        return [f"Draw all of {listed(self.redraws)} exactly{within}."]


class _Windows(Tuner):
    """Builds the chain's marginal again when its windows change."""

    def __init__(self, linked: LinkedSummation, context: Context) -> None:
        self._linked = linked
        self._state = context.state
        sites, support = linked.summation.summable.windows, linked.summation.space.sites
        self._tuner = context.remember(
            lambda: WindowTuner(sites, support.lower[sites], support.upper[sites])
        )
        self._changes = 0
        if self._tuner.changes:
            self._rebuild()

    def update(self, draw: Draw) -> None:
        self._tuner.update(draw)
        self._follow()

    def finish(self) -> None:
        self._tuner.finish()
        self._follow()

    def _follow(self) -> None:
        """The check at the build has not seen the new marginal, so it is audited at once."""
        if self._tuner.changes != self._changes:
            self._rebuild()
            audit(self._linked, self._state)

    def _rebuild(self) -> None:
        tuner, linked = self._tuner, self._linked
        self._changes = tuner.changes
        linked.use(_widest_marginal(linked.summation, tuner.lower, tuner.width))


def _widest_marginal(summation: Summation, lower: Ints, width: Ints) -> Marginal:
    for windows in ever_narrower(lower, width):
        with contextlib.suppress(TooLarge):
            return summation.with_windows(*windows)
    return summation.first


@routine
def _report_faults(tally: Ints, faults: Ints) -> None:
    for variable in range(faults.size):
        tally[variable, NEAR, FAULTS] += faults[variable]
        faults[variable] = 0


@routine
def _require_possible(log_marginal: Floats) -> None:
    if not abs(log_marginal[0]) < math.inf:
        raise ImpossibleState
