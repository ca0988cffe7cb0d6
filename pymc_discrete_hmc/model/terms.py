"""From a PyMC model to the compiler's input."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.data import value_of_data
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import model_terms
from pymc_discrete_hmc.spaces.space import Space


class NamedTerms(NamedTuple):
    """The parts of a log density, each with the model's name for it."""

    names: Sequence[str]
    graphs: Sequence[Variable]
    integrated: Sequence[Variable] = ()  # the value variables that are in none of them
    joined: Sequence[Sequence[str]] = ()  # for the last few, each of which stands for several laws

    @property
    def laws(self) -> list[Sequence[str]]:
        """For each term, the names of the laws and Potentials that it stands for."""
        return [
            *([name] for name in self.names[: len(self.names) - len(self.joined)]),
            *self.joined,
        ]


def terms_of(model: Any) -> NamedTerms:
    names = [variable.name for variable in (*model.basic_RVs, *model.potentials)]
    return NamedTerms(names, model_terms(model))


def model_density(
    model: Any,
    terms: NamedTerms,
    space: Space,
    point: Point,
    statistics: Sequence[Variable],
    compile_kwargs: Mapping[str, Any],
    live_data: Sequence[Variable],
) -> Density:
    """`statistics` are already in terms of the value variables."""
    sampled = [*(member.value for member in space.members), *terms.integrated]
    others = {
        v: np.array(point[v.name], v.type.dtype) for v in model.value_vars if v not in sampled
    }
    others |= {variable: np.array(value_of_data(variable)) for variable in live_data}
    density = Density(terms.graphs, space.domains, others, statistics, compile_kwargs)
    facts = density.facts()
    for name, term in zip(terms.names, terms.graphs, strict=True):
        if not is_determined(term, density.inputs, facts):
            raise ValueError(
                f"The log density of {name!r} is random, as with `pm.Minibatch` or `pm.Simulator`. "
                "Exact sampling needs one that the model's variables determine."
            )
    return density


def is_determined(variable: Variable, inputs: Sequence[Variable], facts: Facts) -> bool:
    """Whether it depends on nothing but these inputs, constants and data."""
    nodes = nodes_behind([variable], facts.__contains__)
    roots = {v for v in (variable, *(v for node in nodes for v in node.inputs)) if v.owner is None}
    return all(v in facts for v in roots.difference(inputs))
