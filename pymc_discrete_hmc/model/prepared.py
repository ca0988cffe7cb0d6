"""A model with its sampled variables and a start: what every sampler is built from."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.data import read
from pymc_discrete_hmc.model.density import CompiledDensity, DensityFailure, GradientFailure
from pymc_discrete_hmc.model.terms import NamedTerms, model_density, terms_of
from pymc_discrete_hmc.model.variables import Point, default_start
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.spaces.space import Space, check_site_count


@dataclasses.dataclass(frozen=True)
class Findings:
    """What earlier chains have shown, which a new sampler must heed."""

    live_data: Sequence[Variable] = ()  # they change within a chain, so they are not compiled in
    are_extras_held: bool = False  # in this chain, no other step moves them
    extras_failure: str | None = None
    collapse_failure: str | None = None
    ratio_failure: str | None = None
    gradient_failure: str | None = None

    def after(self, failure: DensityFailure, was_collapsed: bool, had_extras: bool) -> "Findings":
        """The extra parents are given up first, then the collapse, and then the fast ratios."""
        if isinstance(failure, GradientFailure):
            return dataclasses.replace(self, gradient_failure=str(failure))
        if had_extras:
            return dataclasses.replace(self, extras_failure=str(failure))
        if was_collapsed:
            return dataclasses.replace(self, collapse_failure=str(failure))
        return dataclasses.replace(self, ratio_failure=str(failure))


class PreparedModel:
    """`others` has the start's value of each input that is not a site, live data included.

    `owned` are the continuous value variables that the user has given to the step.
    """

    def __init__(
        self,
        model: Any,
        sampled: Sequence[Variable],
        point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        findings: Findings | None = None,
        owned: Sequence[Variable] = (),
    ) -> None:
        check_site_count(model, sampled)
        self.model = model
        self.sampled = list(sampled)
        self.owned = list(owned)
        self.has_given_point = bool(point)
        self.point = point or default_start(model)
        self.findings = findings or Findings()
        self.space = Space(model, {value: np.shape(self.point[value.name]) for value in sampled})
        self.compile_kwargs = compile_kwargs or {}
        sites = set(sampled)
        inputs = [v for v in (*model.value_vars, *self.findings.live_data) if v not in sites]
        self.others = {v: np.array(read(v, self.point), v.type.dtype) for v in inputs}

    @functools.cached_property
    def terms(self) -> NamedTerms:
        """Those of the model as written."""
        return terms_of(self.model)

    @functools.cached_property
    def written(self) -> Reference:
        """The model as written, to which every fast path is held."""
        return Reference(self.graph_of(self.terms))

    def graph_of(self, terms: NamedTerms, statistics: Sequence[Variable] = ()) -> Density:
        live_data = self.findings.live_data
        return model_density(
            self.model, terms, self.space, self.point, statistics, self.compile_kwargs, live_data
        )

    def compile(
        self,
        terms: NamedTerms,
        statistics: Sequence[Variable] = (),
        most_sums: int = 0,
        wants_label_table: bool = False,
    ) -> CompiledDensity:
        """`Density` describes the options.

        The model as written may fall back on its full log density. Any other terms raise instead,
        since the fault may lie in their graph.
        """
        graph = self.graph_of(terms, statistics)
        graph.most_sums = most_sums
        graph.wants_label_table = wants_label_table
        sites = self.space.state_of(self.point)
        make = functools.partial(CompiledDensity, graph, terms, self.space, sites)
        if terms is not self.terms:
            return make(None)
        try:
            return make(self.findings.ratio_failure)
        except DensityFailure as failure:
            return make(str(failure))
