"""The pieces from which `DiscreteHMC` makes its schedule. Each is built when it is first wanted."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse import Collapse, find_collapse
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.candidates import Candidates, candidates_for
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.density import CompiledDensity, DensityFailure
from pymc_discrete_hmc.model.directions import MAX_DENSE, named_measure, value_expressions
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.grouping import find_components
from pymc_discrete_hmc.model.landmarks import Landmarks
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.model.variables import continuous_variables, has_known_prior
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.sampler.gradient_parts import GradientParts
from pymc_discrete_hmc.sampler.sampler import Sampler, borrowed_parents, has_other_steps
from pymc_discrete_hmc.starts.tries import SearchPlan
from pymc_discrete_hmc.updates.conjugate import DrawParents
from pymc_discrete_hmc.updates.independent import has_label_table
from pymc_discrete_hmc.updates.nuts import NutsSettings
from pymc_discrete_hmc.updates.pytensor_density import without_gradient
from pymc_discrete_hmc.updates.schedule import Schedule
from pymc_discrete_hmc.updates.update import Update, listed

LARGE_GRAPH = 5e6  # in the cost of its arrays: a mixture of some 50,000 rows
_WATCHED_ELEMENTS = 8  # of each parent


class Options(NamedTuple):
    """The user's, checked."""

    directions: str | list[Variable] = "auto"
    sweeps: float | None = None
    collapse: bool = True
    record_probabilities: bool = False
    nuts: NutsSettings = NutsSettings()
    tempering: bool | int = False

    @property
    def is_default(self) -> bool:
        """If not, the user has asked for a trajectory."""
        return self.sweeps is None and isinstance(self.directions, str) and self.selects_directions

    @property
    def selects_directions(self) -> bool:
        """Whether warm-up picks among candidates, rather than following all that it is given."""
        is_named = isinstance(self.directions, str)
        return self.directions == "auto" if is_named else self.sweeps is None


class LostParents(SamplingError):
    """PyMC has given the claimed variables to no other step, so they would stand still."""


class Parts:
    """`density` is the marginal if anything is collapsed, and else the model as written.

    `claimed` are the parents that an earlier sampler has taken over, though they are not owned.
    `sliced` has them if the collapse has since failed a check.
    """

    def __init__(
        self, prepared: PreparedModel, options: Options, claimed: Sequence[Variable] = ()
    ) -> None:
        self.prepared = prepared
        self.options = options
        self.sliced: list[Variable] = []
        self.warnings: list[str] = []
        self._expressions: list[Variable] = []
        self._expression_count = 0
        if not isinstance(options.directions, str):
            self._expressions, self._expression_count = value_expressions(
                options.directions, prepared.model, prepared.space, prepared.point
            )
        failure = prepared.findings.collapse_failure
        if failure is None:
            try:
                self.collapse, self.density = self._collapsed(claimed)
            except DensityFailure as error:
                failure = str(error)
        if failure is not None:
            self._abandon_collapse(failure, claimed)

    def _collapsed(self, claimed: Sequence[Variable]) -> tuple[Collapse, CompiledDensity]:
        """Trouble with the extra parents must not cost the others their collapse."""
        findings = self.prepared.findings
        failure = findings.extras_failure
        collapse = self._find_collapse(claimed, not (failure or findings.are_extras_held))
        try:
            density = self._compile(collapse.marginal, self._expressions)
        except (DensityFailure, LimitError) as error:
            if not collapse.extras:
                raise
            failure, collapse = str(error), self._find_collapse(claimed, False)
            density = self._compile(collapse.marginal, self._expressions)
        if failure:
            self.warnings.append(
                f"Fewer parents are collapsed than could be, because {failure}. That is exact, but "
                "may mix slowly. It may help to centre and scale the data."
            )
        if borrowed := borrowed_parents(self.prepared, collapse.conditionals):
            collapse.notes.append(
                f"PyMC also gives {listed(borrowed)} a step. `continuous=True` saves its time."
            )
        return collapse, density

    def _find_collapse(self, claimed: Sequence[Variable], with_extras: bool) -> Collapse:
        written = self.prepared.terms
        if not self.options.collapse:
            return Collapse(written, ["It is switched off."])
        collapse = find_collapse(self.prepared, with_extras)
        if mentioned(self._expressions, collapse.extras):
            collapse = find_collapse(self.prepared, with_extras=False)
        if used := mentioned(self._expressions, collapse.values):
            names = listed(self.prepared.model.values_to_rvs[value] for value in used)
            collapse = Collapse(
                written, [f"Nothing is collapsed, because the directions use {names}."]
            )
        if lost := set(claimed).difference(collapse.values):
            raise LostParents(
                f"With the new data, {listed(lost)} can no longer be collapsed. Build a new step, "
                "so that PyMC assigns another one to them."
            )
        return collapse

    def _abandon_collapse(self, failure: str, claimed: Sequence[Variable]) -> None:
        instead = (
            f"The step now samples the model as written, and moves {listed(claimed)} by slice "
            "sampling. That is exact but slow: with `collapse=False`, NUTS takes them instead."
            if claimed
            else "The step samples the model as written, and leaves the parents to NUTS."
        )
        warning = (
            f"The collapsed ratios are not used, because {failure}. {instead} Please report this "
            "model."
        )
        self.collapse = Collapse(self.prepared.terms, [warning])
        self.density = self._compile(self.prepared.terms, self._expressions)
        self.sliced = list(claimed)
        if claimed or self.density.failure is None:  # else that warning says it all
            self.warnings.append(warning)

    def _compile(self, terms: NamedTerms, statistics: Sequence[Variable] = ()) -> CompiledDensity:
        most_sums = MAX_DENSE // 2 if self.options.selects_directions else 0
        wants_table = self.options.is_default and has_label_table(self.prepared.space)
        return self.prepared.compile(terms, statistics, most_sums, wants_table)

    @functools.cached_property
    def uncollapsed(self) -> list[Variable]:
        """The owned variables that no exact draw moves."""
        owned, values = self.prepared.owned, self.prepared.others
        return [v for v in owned if v not in self.collapse.values and values[v].size]

    @functools.cached_property
    def rough(self) -> list[Variable]:
        """Those of them that have no gradient."""
        if not self.uncollapsed or self.gradients.needs_no_python:
            return []
        return without_gradient(self.prepared.written.density, self.uncollapsed)

    @property
    def is_all_collapsed(self) -> bool:
        return set(self.collapse.values).issuperset(continuous_variables(self.prepared.model))

    def draws_suffice_for(self, values: Sequence[Variable]) -> bool:
        """Whether each has an exact draw that reads no other of them. If one does, the draws may
        hold each other back, where NUTS would not. A draw that is partly borrowed may never run."""
        laws = [law for law in self.collapse.drawn if set(law.given).isdisjoint(values)]
        laws = [law for law in laws if set(law.values).issubset(self.prepared.owned)]
        return {v for law in laws for v in law.values}.issuperset(values)

    def parent_draws(self) -> list[Update]:
        """The exact draw that ends a collapse, if there is one."""
        conditionals = self.collapse.conditionals
        return [DrawParents(conditionals)] if conditionals else []

    @property
    def borrowed_parents(self) -> list[Variable]:
        return borrowed_parents(self.prepared, self.collapse.conditionals)

    @property
    def has_other_steps(self) -> bool:
        return has_other_steps(self.prepared, self.density, self.borrowed_parents)

    @property
    def borrowable(self) -> list[Variable]:
        """The other steps' continuous variables that this one may move too."""
        model, ours = self.prepared.model, {*self.prepared.owned, *self.collapse.values}
        values = (v for v in continuous_variables(model) if self.prepared.others[v].size)
        return [v for v in values if v not in ours and has_known_prior(model, v)]

    @property
    def may_build_circuit(self) -> bool:
        """It takes time and memory for each number in the graph, which an extra may not repay."""
        return bool(self.prepared.owned) or self.prepared.written.bulk < LARGE_GRAPH

    @functools.cached_property
    def components(self) -> list[Components]:
        return find_components(self.prepared, self.density)

    @functools.cached_property
    def gradients(self) -> GradientParts:
        return GradientParts(self.prepared, self.density.possible_sites)

    @functools.cached_property
    def given_parents(self) -> CompiledDensity | None:
        """The model as written, in the terms that the sites enter.

        No sweep needs the others, and they may not be finite where a parent has rounded to 0 or 1.
        """
        if not self.collapse.values:
            return self.density
        pairs = zip(self.prepared.terms.names, self.prepared.terms.graphs, strict=True)
        kept = [(name, graph) for name, graph in pairs if mentioned([graph], self.prepared.sampled)]
        try:
            return self._compile(NamedTerms(*zip(*kept, strict=True)))
        except (LimitError, DensityFailure):
            return None

    @functools.cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.prepared.model, self.prepared.space, self.prepared.point)

    def candidates(self, density: CompiledDensity) -> Candidates:
        members, given = self.prepared.space.members, self.options.directions
        name = given if isinstance(given, str) else ""
        selects = self.options.selects_directions
        measures = None if selects else [named_measure(name, member) for member in members]
        expressions, count = self._expressions, self._expression_count
        return candidates_for(density.blueprint, members, expressions, count, measures)

    def sampler(
        self, schedule: Schedule, statistics: Mapping[str, Any], search: SearchPlan | None
    ) -> Sampler:
        parents = [*self.collapse.values, *(v for x in schedule.walk() for v in x.moves)]
        parents = [v for v in self.prepared.others if v in parents]
        features = functools.partial(_features, self.candidates(self.density), parents)
        conditionals, records = self.collapse.conditionals, self.options.record_probabilities
        return Sampler(
            self.prepared,
            schedule,
            statistics,
            self.density,
            conditionals,
            features,
            records,
            search,
        )


def _features(candidates: Candidates, parents: Sequence[Variable], state: State) -> Floats:
    # Under a vague prior an empty cell may draw a value whose square overflows.
    elements = [np.arcsinh(state.values[parent].flat[:_WATCHED_ELEMENTS]) for parent in parents]
    return np.concatenate([candidates.linear_values(state.sites), *elements])
