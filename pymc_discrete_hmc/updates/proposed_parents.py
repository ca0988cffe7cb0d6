"""Draws of parents from a law that is nearly theirs, each tested on the whole density."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated
from pymc_discrete_hmc.updates.conjugate import linked
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update, listed


class ProposeParents(Update):
    """The scalars `shared` take a random step first. The parents then follow them, where they
    would otherwise hold them in place."""

    def __init__(
        self, proposal: Conditionals, density: CompiledDensity, shared: Sequence[Variable] = ()
    ) -> None:
        self._proposal = proposal
        self._density = density
        self._shared = shared
        self.moves = frozenset([*proposal.values, *shared])
        self.integrates = density.integrates

    def start(self, context: Context) -> Kernel:
        state, rng = context.state, context.rng
        tracker, law = Tracker.of(self._density, context), linked(self._proposal, context)
        values = [state.values[v] for v in self.moves]
        old, level, is_refused = [x.copy() for x in values], np.zeros(1), np.zeros(1, np.int64)
        weight = tracker.logp, law.log_densities
        begin = tracker.require_possible, law.measure, Call(set_level, *weight, level, rng)
        steps = (Call(step, state.values[v].reshape(-1), rng) for v in self._shared)
        propose = (
            state.writing(self._shared, *steps),
            law.draw,
            context.spending(self._proposal.cost),
        )
        test = law.measure, tracker.sync, Call(judge, *weight, level, is_refused)
        undo = repeated(is_refused, state.writing(self.moves, copying(old, values)))
        return Kernel(in_order(*begin, copying(values, old), *propose, *test, undo))

    def describe(self) -> list[str]:
        step = f", after a step of {listed(self._shared)}" if self._shared else ""
        return [f"Offer {listed(self._proposal.values)} a nearly conjugate draw{step}."]


@routine
def set_level(logp: Floats, log_proposal: Floats, level: Floats, rng: Generator) -> None:
    level[0] = logp[0] - log_proposal[0] - rng.standard_exponential()


@routine
def step(x: Floats, rng: Generator) -> None:
    """Of a random scale, from 0.1 to 3, so that it needs no tuning."""
    x[0] += 0.1 * 30 ** rng.random() * rng.standard_normal()


@routine
def judge(logp: Floats, log_proposal: Floats, level: Floats, is_refused: Ints) -> None:
    is_refused[0] = not level[0] < logp[0] - log_proposal[0] < math.inf
