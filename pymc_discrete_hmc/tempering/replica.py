"""One temperature of one chain, with a state and tuned settings of its own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, clearing, copying, in_order, repeated
from pymc_discrete_hmc.tempering.path import HOTTEST
from pymc_discrete_hmc.tuning.calendar import Draw, WarmUp
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Update


class ReplicaPlan(NamedTuple):
    """What all replicas of all chains share."""

    density: CompiledDensity
    log_beta: Variable
    others: Mapping[Variable, np.ndarray]
    continuous: Sequence[Variable]  # all that the density does not integrate out
    moves: Update  # under the density itself
    # Under a gradient or a sum. These can reach values at which the density overflows, and are
    # then taken back. So together they must be reversible.
    leaps: Update
    statistics: Mapping[str, Any]

    def new_context(self, beta: float, rng: Generator, saved: list[Any] | None = None) -> Context:
        state = State(self.density.space, self.others)
        state.values[self.log_beta][...] = math.log(beta)
        return Context(state, rng, self.statistics, False, saved)


class Row(NamedTuple):
    """A state in the form in which replicas trade it."""

    sites: Ints
    numbers: Floats

    def _arrays(self, plan: ReplicaPlan, state: State) -> tuple[list[Any], list[Any]]:
        values = [state.values[variable] for variable in plan.continuous]
        pieces = np.split(self.numbers, np.cumsum([x.size for x in values]))[:-1]
        return [self.sites, *pieces], [state.sites, *values]

    def fetching(self, plan: ReplicaPlan, state: State) -> Call:
        variables = [*(member.value for member in state.space.members), *plan.continuous]
        return state.writing(variables, copying(*self._arrays(plan, state)))

    def storing(self, plan: ReplicaPlan, state: State) -> Call:
        return copying(*reversed(self._arrays(plan, state)))


class Replica:
    def __init__(
        self, plan: ReplicaPlan, beta: float, row: Row, rng: Generator, saved: list[Any] | None
    ) -> None:
        self._plan = plan
        self._beta = beta
        self._row = row
        self.context = context = plan.new_context(beta, rng, saved)
        self._fetch = row.fetching(plan, context.state)
        self._fetch()
        self._tracker = Tracker.of(plan.density, context)
        self._moves, self._leaps = plan.moves.start(context), plan.leaps.start(context)
        draws = context.remember(lambda: np.zeros(1, np.int64))
        self._warm_up = WarmUp([*self._moves.tuners, *self._leaps.tuners], draws)
        self.clear = in_order(*map(clearing, (context.record, context.tally, context.cost)))

    def scanning(self, is_new: Ints, probes: "Probes", energy: Floats) -> Call:
        """Take the row if `is_new`, move, put the state back, and work out its log likelihood."""
        tracker, store = self._tracker, self._row.storing(self._plan, self.context.state)
        verdict = np.zeros(2, np.int64)
        far_beta, measure, far_logp = probes.far_from(self._beta, self._row)
        return in_order(
            repeated(is_new, self._fetch),
            self._moves.run,
            store,
            self._leaps.run,
            tracker.sync,
            Call(_judge, tracker.logp, verdict),
            repeated(verdict[:1], store),
            repeated(verdict[1:], self._fetch, tracker.sync),
            measure,
            Call(_slope, tracker.logp, far_logp, np.array([far_beta - self._beta]), energy),
        )

    def learn(self, draw: Draw) -> None:
        context = self.context
        self._warm_up.update(draw._replace(sites=context.state.sites, tally=context.tally))

    def finish(self) -> None:
        self._warm_up.finish()

    def audit(self) -> None:
        self._tracker.audit_start()
        for audit in self.context.audits:
            audit()


class Probes:
    """The density at both ends of the path. Its slope in beta is the log likelihood."""

    def __init__(self, plan: ReplicaPlan, rng: Generator) -> None:
        self._plan = plan
        self._contexts = {beta: plan.new_context(beta, rng) for beta in (HOTTEST, 1.0)}

    def far_from(self, beta: float, row: Row) -> tuple[float, Call, Floats]:
        """The other end, a call that measures the row there, and where it leaves the result."""
        far = 1.0 if beta < 0.5 else HOTTEST
        context = self._contexts[far]
        tracker = Tracker.of(self._plan.density, context)
        return far, in_order(row.fetching(self._plan, context.state), tracker.sync), tracker.logp


@routine
def _judge(logp: Floats, verdict: Ints) -> None:
    verdict[0] = abs(logp[0]) < math.inf
    verdict[1] = 1 - verdict[0]


@routine
def _slope(logp: Floats, far_logp: Floats, distance: Floats, energy: Floats) -> None:
    slope = (far_logp[0] - logp[0]) / distance[0]
    energy[0] = slope if abs(slope) < math.inf else -math.inf
