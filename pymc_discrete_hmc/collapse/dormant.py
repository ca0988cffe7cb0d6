"""Coefficients that cannot be collapsed, but that no data see while their indicator is off.

Such a dormant coefficient has its prior for a conditional law. An indicator can come on only if
its coefficient happens to suit the data, so each fresh draw from that prior is another chance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import LaplaceRV, NormalRV

from pymc_discrete_hmc.collapse.view import Factor, ModelView, Point, read
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name, step_for
from pymc_discrete_hmc.ratios.tape import taped
from pymc_discrete_hmc.spaces.space import Member

_PRIORS = (NormalRV, LaplaceRV, pm.StudentT.rv_type)
_MIN_SITES = 16
_LINEAR = ("Add", "Sub", "Mul", "Neg", "Cast")


class Dormant(NamedTuple):
    coefficients: str
    indicators: str
    prior: Any  # the random variable's Op
    inputs: list[Variable]
    parameters: Any  # of the prior, as a function of the inputs

    def redraw(self, point: Point, rng: Generator) -> np.ndarray:
        old, parameters = point[self.coefficients], [read(v, point) for v in self.inputs]
        fresh = self.prior.rng_fn(rng, *self.parameters(*parameters), old.shape)
        return np.where(point[self.indicators], old, fresh).astype(old.dtype, copy=False)

    def explain(self) -> str:
        where = f"where {self.indicators!r} is 0"
        return f"{self.coefficients!r} may also be drawn from its prior {where}."


def find_dormant(view: ModelView, collapsed: Sequence[Variable]) -> list[Dormant]:
    switches = [m for m in view.space.members if m.is_binary and m.size >= _MIN_SITES]
    moving = [*(member.value for member in view.space.members), *collapsed]
    found = []
    for law in view.law_of.values():
        if not isinstance(law.op, _PRIORS) or law.transform or mentioned([law.term], moving):
            continue
        if member := next((m for m in switches if _is_gated(view, law, m)), None):
            parameters = view.in_values(law.parameters)
            inputs = mentioned(parameters, view.inputs)
            function = taped(inputs, parameters, view.value_facts)
            found.append(Dormant(law.value.name, member.name, law.op, inputs, function))
    return found


def _is_gated(view: ModelView, law: Factor, member: Member) -> bool:
    """Whether each element reaches the other terms only if its own indicator is on.

    Two sets of arrays are followed, each with the number of the indicator behind every element:
    the `zero` ones vanish where that is off, and the `exposed` ones still show its coefficient.
    """
    facts, terms = view.value_facts, [user.term for user in view.users(law)]
    if not terms or facts.shape(law.value) != member.shape:
        return False
    numbers = np.arange(member.size).reshape(member.shape)
    zero, exposed = {member.value: numbers}, {law.value: numbers}
    for node in nodes_behind(terms, facts.__contains__):
        output, name = node.outputs[0], scalar_name(node.op)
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
