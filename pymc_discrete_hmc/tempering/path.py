"""The densities between prior and posterior: `prior * likelihood ** beta`.

The likelihood is all observed terms and Potentials. With parents integrated out, it is their
marginal. What is impossible stays so at every temperature.
"""

import dataclasses
from collections.abc import Collection, Iterator

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse import Collapse
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.model.variables import improper_variables
from pymc_discrete_hmc.ratios.graph.terms import Split

HOTTEST = 1e-100  # not 0, which would make NaN of minus infinity
_STAND_IN_SCALE = 3.0


class TemperedModel(PreparedModel):
    """`log_beta` is one more input, like live data. `terms` are the model's, or a marginal's."""

    def __init__(self, prepared: PreparedModel, terms: NamedTerms) -> None:
        self.log_beta = pytensor.shared(np.array(-1.0), "log_beta")
        findings = dataclasses.replace(prepared.findings, live_data=[self.log_beta])
        options = prepared.point, prepared.compile_kwargs, findings, prepared.owned
        super().__init__(prepared.model, prepared.sampled, *options)
        names, graphs = zip(*_tempered(prepared, terms, pt.exp(self.log_beta)), strict=True)
        self.terms = NamedTerms(names, graphs, terms.integrated)


def can_be_tempered(prepared: PreparedModel, collapse: Collapse) -> bool:
    """Not if one parent has both observed and free children. Its marginal has no prior part."""
    observed = _likelihood_names(prepared)
    return all(len({x in observed for x in names}) == 1 for names in collapse.marginal.laws)


def _likelihood_names(prepared: PreparedModel) -> Collection[str]:
    return {x.name for x in (*prepared.model.observed_RVs, *prepared.model.potentials)}


def _tempered(
    prepared: PreparedModel, terms: NamedTerms, beta: Variable
) -> Iterator[tuple[str, Variable]]:
    model, observed = prepared.model, _likelihood_names(prepared)
    improper = {model.values_to_rvs[v].name: v for v in improper_variables(model)}
    facts = prepared.graph_of(terms).facts()
    for name, graph, laws in zip(terms.names, terms.graphs, terms.laws, strict=True):
        if laws[0] in observed or name in improper:
            yield from ((name, part) for part in _raised(Split([graph], facts), beta))
        else:
            yield name, graph
        if name in improper:
            yield name, (1 - beta) * _stand_in(improper[name], prepared.point[improper[name].name])


def _raised(split: Split, beta: Variable) -> Iterator[Variable]:
    """Term by term, so that the sums can still see which sites each one reads."""
    for term in split.terms:
        yield pt.mul(beta * np.float64(term.weight), *term.factors) * term.variable
    yield from (pt.switch(condition, 0.0, -np.inf) for condition in split.conditions)
    yield from (beta * part for part in split.rest)


def _stand_in(value: Variable, centre: np.ndarray) -> Variable:
    """Takes an improper prior's place as beta falls. By Hölder's inequality, every density on the
    path is then proper if the posterior is."""
    return -1.5 * pt.log1p(((value - centre) / _STAND_IN_SCALE) ** 2)
