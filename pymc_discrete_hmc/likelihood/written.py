"""The model's own log density, at the untransformed values that a trace holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import Variable

from pymc_discrete_hmc.distributions.restaurant import is_restaurant
from pymc_discrete_hmc.likelihood.restaurants import seating_term
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.terms import is_determined
from pymc_discrete_hmc.model.variables import choose_variables
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors, stabilised
from pymc_discrete_hmc.spaces.axes import model_sites
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    draws_of,
    evenly_spaced,
    integers_of,
    one_draw,
    posterior_of,
)

Point = dict[Variable, np.ndarray]

_PROBES = 3


class WrittenModel:
    """A model and a trace of it.

    `terms` has those of the observed variables, and then the others that a discrete variable can
    change. The rest would cancel. `draws` has a row for each draw of what they read, the discrete
    variables first. `probes` are the rows at which things are checked.
    """

    def __init__(self, model: Any, idata: Any) -> None:
        discrete = choose_variables(model, None) if model.discrete_value_vars else []
        values = _plain_values(model)
        self.observed: list[str] = [law.name for law in model.observed_RVs]
        terms = _terms(model, values, discrete)
        continuous = [values[law] for law in model.free_RVs if values[law] not in discrete]
        inputs = [*discrete, *mentioned(terms.values(), continuous)]
        self.draws = {v: _rows(idata, v, model) for v in inputs}
        sizes = posterior_of(idata).sizes
        self.count: int = sizes.get("chain", 1) * sizes["draw"]
        self.probes = evenly_spaced(self.count, _PROBES)
        shapes = {v: self.draws[v].shape[1:] for v in discrete}
        self.space = Space(model, shapes) if discrete else None
        self._seat(model, values, discrete)
        self._stabilise(terms)
        self._program = Program(inputs, list(self.terms.values()), self.facts)

    def _seat(self, model: Any, values: dict[Variable, Variable], discrete: list[Variable]) -> None:
        """`seatings` has a term for each restaurant, and `drawn` the copy of its labels in it."""
        self.drawn = {v: v.type() for v in discrete if is_restaurant(model.values_to_rvs[v])}
        self.seatings = {}
        for v, copy in self.drawn.items():
            term = seating_term(model.values_to_rvs[v], v, copy)
            (self.seatings[v.name],) = replace_rvs_by_values([term], rvs_to_values=values)

    def _stabilise(self, terms: dict[str, Variable]) -> None:
        domains = self.space.domains if self.space else []
        sites = {domain.variable for domain in domains}
        others = {v: x for v, x in self.point(0).items() if v not in sites}
        others |= {copy: self.draws[v][0] for v, copy in self.drawn.items()}
        density = Density(
            plain_tensors([*terms.values(), *self.seatings.values()]), domains, others
        )
        self.facts: Facts = density.facts()
        for name, term in terms.items():
            if not is_determined(term, density.inputs, self.facts):
                raise ValueError(
                    f"The log density of {name!r} is random, as with `pm.Minibatch` or "
                    "`pm.Simulator`. Pass a model that has all the data and a likelihood."
                )
        graphs = stabilised(density.terms)
        self.terms = dict(zip(terms, graphs, strict=False))
        self.seatings = dict(zip(self.seatings, graphs[len(terms) :], strict=True))

    def point(self, row: int) -> Point:
        return {v: np.array(rows[row]) for v, rows in self.draws.items()}

    def evaluate(self, point: Point) -> list[np.ndarray]:
        """Each of `terms`, element by element."""
        return [np.asarray(x, float) for x in self._program(*point.values())]

    def as_drawn(self, name: str) -> np.ndarray:
        """An observed variable's log likelihood at each draw, with nothing summed out."""
        program = Program(list(self.draws), [self.terms[name]], self.facts)
        rows = (program(*self.point(row).values())[0] for row in range(self.count))
        return np.array(list(rows), float)


def _plain_values(model: Any) -> dict[Variable, Variable]:
    values = {law: model.rvs_to_values[law] for law in model.basic_RVs}
    transformed = [law for law in model.free_RVs if model.rvs_to_transforms.get(law) is not None]
    return values | {law: law.type(law.name) for law in transformed}


def _terms(
    model: Any, values: dict[Variable, Variable], discrete: Sequence[Variable]
) -> dict[str, Variable]:
    logps = conditional_logp(values, warn_rvs=False)
    names = [x.name for x in (*model.observed_RVs, *model.free_RVs, *model.potentials)]
    graphs = [logps[values[law]] for law in (*model.observed_RVs, *model.free_RVs)]
    if model.potentials:
        graphs += replace_rvs_by_values(model.potentials, rvs_to_values=values)
    return {
        name: graph
        for k, (name, graph) in enumerate(zip(names, plain_tensors(graphs), strict=True))
        if k < len(model.observed_RVs) or mentioned([graph], discrete)
    }


def _rows(idata: Any, value: Variable, model: Any) -> np.ndarray:
    """A variable's draws, laid out as in the model even if the trace was reordered."""
    if value.name not in posterior_of(idata).data_vars:
        raise ValueError(
            f"The trace has no draws of {value.name!r}, which the log likelihood needs. Pass the "
            "model that was sampled, and keep its free variables in `var_names` of `pm.sample`."
        )
    dtype = np.dtype(value.type.dtype)
    draws = (draws_of if dtype.kind == "f" else integers_of)(idata, value.name)
    sites, rows = model_sites(one_draw(draws), model), as_matrix(draws)
    if np.any(sites.ravel() != np.arange(sites.size)):
        rows = rows[:, sites.ravel()]
    if dtype.kind == "f" and np.isnan(rows).any():
        raise ValueError(f"{value.name!r} has missing draws. Drop those draws first.")
    return rows.reshape(len(rows), *sites.shape).astype(dtype, copy=False)
