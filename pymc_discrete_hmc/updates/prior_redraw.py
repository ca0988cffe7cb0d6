"""Coefficients that cannot be collapsed, but that no data see while their indicator is off.

Such a coefficient has its prior for a conditional law. An indicator can come on only if
its coefficient happens to suit the data, so each fresh draw from that prior is another chance.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.collapse.predictor import prior_kind
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.slabs import draw_standard
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.formula import Formula
from pymc_discrete_hmc.model.graphs import constant, flat, mentioned
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name, step_for
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update

_MIN_SITES = 16
_LINEAR = ("Add", "Sub", "Mul", "Neg", "Cast")


class PriorRedraw(Update):
    """Draws the coefficients whose indicators are off. The others stay."""

    def __init__(
        self, view: ModelView, law: Factor, indicators: Member, density: CompiledDensity
    ) -> None:
        self.coefficients = law.value
        self.moves = frozenset([law.value])
        self.integrates = density.integrates
        self._indicators = indicators.value
        self._density = density
        self._kind = prior_kind(law)
        nu_mean_scale = [constant(math.inf), *law.parameters][-3:]
        parameters = [flat(x, indicators.shape, view.facts) for x in nu_mean_scale]
        self._parameters = Formula(view.inputs, view.in_values(parameters), view.value_facts)

    def start(self, context: Context) -> Kernel:
        state, inputs = context.state, self._parameters.inputs
        evaluate, parameters = self._parameters.link([state.values[v] for v in inputs])
        indicators = state.values[self._indicators].reshape(-1)
        fresh = np.zeros(indicators.size)
        run = in_order(
            state.derived(inputs, evaluate).update,
            copying([state.values[self.coefficients]], [fresh]),
            Call(redraw_inactive, self._kind, fresh, indicators, *parameters, context.rng),
            self._taking(fresh, context),
            context.spending(costs.PARENT * fresh.size),
        )
        return Kernel(run)

    def _taking(self, fresh: Floats, context: Context) -> Call:
        """They are refused only if they, or the density, have overflowed."""
        state, tracker = context.state, Tracker.of(self._density, context)
        value = state.values[self.coefficients]
        old, is_refused = np.zeros(value.size), np.zeros(1, np.int64)
        return in_order(
            tracker.require_possible,
            copying([value], [old]),
            state.writing([self.coefficients], copying([fresh], [value])),
            tracker.sync,
            Call(_find_overflow, fresh, tracker.logp, is_refused),
            repeated(is_refused, state.writing([self.coefficients], copying([old], [value]))),
        )

    def describe(self) -> list[str]:
        name, indicators = self.coefficients.name, self._indicators.name
        return [f"Draw {name!r} from its prior where {indicators!r} is 0."]


@routine
def redraw_inactive(
    kind: int, x: Floats, indicators: Ints, nu: Floats, mean: Floats, scale: Floats, rng: Generator
) -> None:
    for k in range(x.size):
        if indicators[k] == 0:
            x[k] = mean[k] + scale[k] * draw_standard(kind, nu[k], rng)


def find_prior_redraws(view: ModelView, density: CompiledDensity) -> list[PriorRedraw]:
    switches = [m for m in view.space.members if m.is_binary and m.size >= _MIN_SITES]
    moving = [*(member.value for member in view.space.members), *density.integrates]
    found = []
    for law in view.law_of.values() if switches else ():
        if prior_kind(law) is None or law.transform or mentioned([law.term], moving):
            continue
        with contextlib.suppress(Exception):  # a graph that is not understood costs only speed
            if member := next((m for m in switches if _is_gated(view, law, m)), None):
                found.append(PriorRedraw(view, law, member, density))
    return found


def _is_gated(view: ModelView, law: Factor, member: Member) -> bool:
    """Whether each element reaches the other terms only if its own indicator is on.

    Two sets of arrays are followed, each with the number of the indicator behind every element:
    the `zero` ones vanish where that is off, and the `exposed` ones still show its coefficient.
    """
    facts = view.value_facts
    terms = [user.term for user in view.users(law)]
    if not terms or facts.shape(law.value) != member.shape:
        return False
    numbers = np.arange(member.size).reshape(member.shape)
    zero, exposed = {member.value: numbers}, {law.value: numbers}
    for node in nodes_behind(terms, facts.__contains__):
        output = node.outputs[0]
        name = scalar_name(node.op)
        shown = [exposed[v] for v in node.inputs if v in exposed]
        gates = [zero[v] for v in node.inputs[: 1 if name == "Switch" else None] if v in zero]
        if isinstance(node.op, DimShuffle):
            for known in (known for known in (zero, exposed) if node.inputs[0] in known):
                (known[output],) = step_for(node)(known[node.inputs[0]])
        elif name in ("Mul", "Cast") and gates and _agree(gates[0], shown):
            zero[output] = gates[0]
        elif name == "Switch" and gates and _agree(gates[0], shown):
            if node.inputs[2] in exposed:
                exposed[output] = shown[0]
        elif shown:
            # Any other function may overflow at a draw from the prior, and spoil a gradient.
            is_linear = name in _LINEAR or (name == "TrueDiv" and node.inputs[1] not in exposed)
            if not is_linear or not _agree(shown[0], shown):
                return False
            exposed[output] = shown[0]
    return exposed.keys().isdisjoint(terms)


def _agree(numbers: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(numbers, x) for x in others)


@routine
def _find_overflow(values: Floats, logp: Floats, is_found: Ints) -> None:
    is_found[0] = not abs(logp[0]) < np.inf
    for x in values:
        is_found[0] |= not abs(x) < np.inf
