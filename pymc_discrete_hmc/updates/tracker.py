"""A chain's own target of a compiled density, kept in step with the chain's state."""

import math

import numpy as np

from pymc_discrete_hmc.dynamics.tally import RATIOS, count_of
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.formula import cost_of, link_function
from pymc_discrete_hmc.native.buffer import INIT, Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.native.intrinsics import call_address, pointer_to, raise_pending
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.update import Update, listed

_STEEP_CLIMB = 1e3  # a running log density that shrinks by this factor has lost digits

# The entries of a tracker's numbers. The rest is the terms that no move changes, the peak is of
# the log density's size, and the ratios are the tally's before the last moves.
_LOGP, _CHANGE, _REST, _PEAK, _RATIOS, _RATIO_COST, _HAS_MOVED, _IS_AUDITED = range(8)
_ERROR_PEAK, _ERROR = 8, 9  # the first is the log density's size where the second was gathered


class ImpossibleState(Exception):
    """An update has found the state to have no finite log density, so it cannot move it."""


class SiteUpdate(Update):
    """An update that moves the sites under one density."""

    def __init__(self, density: CompiledDensity) -> None:
        self.density = density
        self.moves = frozenset(member.value for member in density.space.members)
        self.integrates = density.integrates

    @property
    def condition(self) -> str:
        """For the end of a description."""
        return f", with {listed(self.integrates)} integrated out" if self.integrates else ""


class Tracker:
    """After `sync`, the target holds the state and `logp[0]` is its log density."""

    def __init__(self, density: CompiledDensity, context: Context) -> None:
        self.density = density
        self.target = target = Target(density.blueprint)
        self._state = state = context.state
        self._numbers = numbers = np.zeros(_ERROR + 1)
        self.logp = numbers[_LOGP : _LOGP + 1]
        self.logp_change = numbers[_CHANGE : _CHANGE + 1]  # for kernels to add to
        blueprint = density.blueprint
        others = list(density.graph.others)
        sampled = [member.value for member in state.space.members]
        numbers[_RATIO_COST] = density.ratio_cost

        tables = [view.array(target.buffer) for view in blueprint.tables]
        tables.append(numbers[_REST : _REST + 1].reshape(()))
        refresh = link_function(blueprint.refresh, others, self._others(), tables)
        refresh_cost = cost_of(blueprint.refresh, [table.shape for table in tables])
        arguments = target.buffer, numbers, context.tally, context.cost
        filled = state.derived(others, refresh, context.spending(refresh_cost))
        loaded = state.derived(sampled, copying([state.sites], [target.state]))
        restart = Call(_restart, *arguments, keeps=target)
        started = state.derived(
            [*sampled, *others], restart, context.spending(density.restart_cost)
        )
        self.sync = in_order(filled.update, loaded.update, started.update)
        self.require_possible = in_order(self.sync, Call(_open, *arguments))

        written = state.writing(sampled, copying([target.state], [state.sites]))
        marks = [context.flagging("dhmc_collapsed")] if density.integrates else []
        self._close = [written, loaded.accept, started.accept, Call(_close, *arguments), *marks]

    @classmethod
    def of(cls, density: CompiledDensity, context: Context) -> "Tracker":
        return context.shared(density, lambda: cls(density, context))

    def _others(self) -> list[np.ndarray]:
        return [self._state.values[variable] for variable in self.density.graph.others]

    def moving(self, *calls: Call) -> Call:
        """For calls that move the target's sites, and add to `logp_change`."""
        return in_order(self.require_possible, *calls, *self._close)

    @property
    def is_possible(self) -> bool:
        """As of the last sync or move."""
        return math.isfinite(self.logp[0])

    def check(self) -> None:
        """Compare ratios near the state, if that could not be done when the density was made."""
        density, sites = self.density, self._state.sites
        if density.possible_sites is None and density.is_possible(sites, self._others()):
            density.check(Target(density.blueprint), sites, self._others())

    def audit_start(self) -> None:
        self.sync()
        self.density.audit(self.logp.item(), self._state.sites, self._others())

    def open_audit(self) -> None:
        """Until `close_audit`, compare each run of moves with a fresh start where it ends."""
        self._numbers[[_IS_AUDITED, _HAS_MOVED, _ERROR_PEAK, _ERROR]] = True, False, 0.0, 0.0

    def close_audit(self) -> float:
        """Returns the error that moves have gathered, and adds it to a comparison with the graph.

        A marginal's graph is no authority, so that comparison is left to the joint audit.
        """
        numbers, density = self._numbers, self.density
        if is_compared := numbers[_HAS_MOVED] and not density.integrates:
            self.sync()
        # NUTS may have climbed since the moves, whose rounding would then look like a fault.
        has_climbed = numbers[_ERROR_PEAK] > _STEEP_CLIMB * (10 + abs(numbers[_LOGP]))
        error = 0.0 if has_climbed else float(numbers[_ERROR])
        numbers[[_IS_AUDITED, _ERROR]] = 0.0
        if is_compared:
            density.audit(self.logp.item() + error, self._state.sites, self._others())
        return error

    def repair(self, rng: np.random.Generator) -> None:
        """Move the sites from an impossible state to a possible one nearby."""
        density, sites = self.density, self._state.sites
        sites[:] = density.repair(sites.copy(), self._others(), rng)
        self._state.touch()
        self.sync()
        if not self.is_possible:
            raise density.impossible(density.reference(sites, self._others()))


@routine
def _restart(buffer: Ints, numbers: Floats, tally: Ints, cost: Floats) -> None:
    numbers[_LOGP] = call_address(buffer[INIT], (pointer_to(buffer),)) + numbers[_REST]
    numbers[_PEAK] = 0.0
    raise_pending()


@routine
def _open(buffer: Ints, numbers: Floats, tally: Ints, cost: Floats) -> None:
    if not abs(numbers[_LOGP]) < math.inf:
        raise ImpossibleState
    numbers[_CHANGE] = 0.0
    numbers[_RATIOS] = count_of(tally, RATIOS)


@routine
def _close(buffer: Ints, numbers: Floats, tally: Ints, cost: Floats) -> None:
    cost[0] += (count_of(tally, RATIOS) - numbers[_RATIOS]) * numbers[_RATIO_COST]
    numbers[_HAS_MOVED] = True
    numbers[_PEAK] = max(numbers[_PEAK], abs(numbers[_LOGP]))
    numbers[_LOGP] += numbers[_CHANGE]
    running = numbers[_LOGP]
    is_accurate = numbers[_PEAK] < _STEEP_CLIMB * (10 + abs(running))
    if numbers[_IS_AUDITED] or not is_accurate:
        _restart(buffer, numbers, tally, cost)
        if is_accurate:
            numbers[_ERROR] += running - numbers[_LOGP]
            numbers[_ERROR_PEAK] = max(numbers[_ERROR_PEAK], abs(running))
