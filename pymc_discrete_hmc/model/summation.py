"""A model's compiled gradient, with some variables summed out or none, and its link to a state."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.tally import TALLY_SHAPE
from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.running import machine
from pymc_discrete_hmc.gradients.running.plan import Running
from pymc_discrete_hmc.gradients.summing.choice import Summable
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.gradients.summing.marginal import Marginal, marginal_of
from pymc_discrete_hmc.gradients.summing.redraw import Outcome, measure, redraw
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.tuning import costs


class Summation:
    """The log density in `moves`, with `integrates` summed out. It serves any number of chains.

    `written` is the model itself. `first` is the marginal before warm-up has set any window.
    """

    def __init__(
        self,
        model: ModelCircuit,
        written: Reference,
        space: Space,
        summable: Summable,
        moves: Sequence[Variable],
    ) -> None:
        self.model = model
        self.written = written
        self.space = space
        self.summable = summable
        self.moves = list(moves)
        self.integrates = frozenset(member.value for member in summable.members)
        self.moving = np.concatenate(
            [np.zeros(0, int), *map(model.inputs.__getitem__, moves)], None
        )
        self.first = self.marginal(summable.labels)

    def marginal(self, labels: Labels) -> Marginal:
        factors, owners = self.summable.factors, self.space.owners
        return marginal_of(self.model, factors, labels, self.moving, owners)

    def with_windows(self, lower: Ints, width: Ints) -> Marginal:
        """These are for `summable.windows`. It raises `TooLarge`."""
        labels = Labels(*map(np.copy, self.summable.labels))
        sites = self.summable.windows
        labels.lower[sites], labels.width[sites], labels.counts[sites] = lower, width, width + 1
        return self.marginal(labels)


class LinkedSummation:
    """Its calls stay the same objects when it is given another marginal.

    `prepare` and `evaluate` are for NUTS. `redraw` draws the summed sites, and leaves the model's
    log density at the result in `joint`.
    """

    def __init__(
        self,
        summation: Summation,
        state: State,
        rng: Generator,
        tally: Ints | None = None,
        probabilities: Floats | None = None,
    ) -> None:
        self.summation = summation
        self._state = state
        self._rng = rng
        self.position, self.gradient = np.zeros((2, summation.moving.size))
        self.logp, self.joint, self.gradient_cost, self.redraw_cost = np.zeros((4, 1))
        self.log_marginal = np.zeros(1)  # as of the last `weigh`
        self.doubt = np.array([-1, 0])  # as of the last `log_joint`: `measure` describes it
        self._outcome = Outcome(
            sites=state.sites,
            chosen=np.zeros_like(state.sites),
            logp=np.zeros(1),
            tally=np.zeros((len(state.space.members), *TALLY_SHAPE), np.int64)
            if tally is None
            else tally,
            probabilities=np.zeros(0) if probabilities is None else probabilities,
        )
        self.prepare, self.evaluate, self.weigh, self.redraw, self._measure = (
            in_order() for _ in range(5)
        )
        self.use(summation.first)

    def use(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self._link_gradient(marginal.gradient.link(wants_slopes=True))
        self._link_conditionals(marginal.conditionals.link(wants_slopes=False))
        self.gradient_cost[0] = marginal.gradient.cost + costs.leapfrog(self.position.size)
        self.redraw_cost[0] = marginal.redraw_cost

    def _loading(self, running: Running, variables: Sequence[Variable]) -> Call:
        """The sites, and these other variables."""
        inputs, first = self.summation.model.inputs, self.summation.model.circuit.inputs[0]
        kept = [v for v in variables if inputs[v].size]
        values = running.memory.values
        runs = [values[inputs[v].flat[0] - first :][: inputs[v].size] for v in kept]
        sources = [self._state.sites, *(self._state.values[v] for v in kept)]
        return copying(sources, [values[: self._state.sites.size], *runs])

    def _link_gradient(self, running: Running) -> None:
        summation, memory = self.summation, running.memory
        given = [v for v in summation.written.density.others if v not in summation.moves]
        addresses = (summation.moving - summation.model.circuit.inputs[0]).astype(np.int32)
        self.prepare.become(in_order(self._loading(running, given), running.prepare))
        put = Call(_put, self.position, memory.values, addresses)
        take = Call(machine.gather, self.gradient, memory.slopes, addresses)
        self.evaluate.become(
            in_order(put, running.evaluate, take, copying([memory.total], [self.logp]))
        )

    def _link_conditionals(self, running: Running) -> None:
        self._weighed = memory = running.memory
        summation = self.summation
        others = list(summation.written.density.others)
        work = self._loading(running, others), running.prepare, running.evaluate
        result = copying([memory.total], [self.log_marginal])
        is_whole = len(summation.integrates) == len(summation.space.members)
        is_whole &= not summation.summable.windows.size
        read = others if is_whole else list(summation.model.inputs)
        self.weigh.become(self._state.derived(read, *work, result).update)
        arguments = self.marginal.order, self.marginal.labels, memory.values, self._outcome
        draw = self._state.writing(summation.integrates, Call(redraw, *arguments, self._rng))
        join = Call(_join, self.joint, memory.total, self._outcome.logp)
        self.redraw.become(in_order(draw, join))
        self._measure.become(in_order(Call(measure, *arguments, memory.total, self.doubt), join))

    def log_joint(self) -> float:
        """At the state: the marginal times the conditional. Minus infinity if that underflows."""
        self.weigh()
        self._measure()
        return self.joint.item() if math.isfinite(self.log_marginal[0]) else -math.inf

    def log_marginals(self) -> tuple[float, float]:
        """At the state: by the plan that NUTS uses, and by the redraw's."""
        values = [self._state.values[v] for v in self.summation.moves]
        self.position[:] = np.concatenate([np.zeros(0), *values], axis=None)
        for call in (self.weigh, self.prepare, self.evaluate):
            call()
        still = self._weighed.values[self.marginal.conditionals.outputs[-1]]
        return self.logp.item() + float(still), self.log_marginal.item()


@routine
def _put(run: Floats, memory: Floats, addresses: np.ndarray) -> None:
    for k in range(run.size):
        memory[addresses[k]] = run[k]


@routine
def _join(joint: Floats, marginal: Floats, conditional: Floats) -> None:
    joint[0] = marginal[0] + conditional[0]
