"""The default step method."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.step_methods.compound import Competence

from pymc_discrete_hmc.collapse import Dormant
from pymc_discrete_hmc.compat import register_step
from pymc_discrete_hmc.distributions.wrapped import is_made_of_orderings
from pymc_discrete_hmc.model.candidates import candidates_for
from pymc_discrete_hmc.model.directions import (
    MAX_DENSE,
    NAMED_DIRECTIONS,
    checked_directions,
    label_count,
    named_measure,
    value_expressions,
)
from pymc_discrete_hmc.model.landmarks import Landmarks
from pymc_discrete_hmc.model.terms import NamedTerms, model_density
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.sampler.audit import JointAudit
from pymc_discrete_hmc.sampler.ties import TieWatch
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.collapsing import (
    abandoned,
    check_still_collapsed,
    collapse_for,
    lost_parents,
)
from pymc_discrete_hmc.steps.explain import INDEPENDENT, describe_ratios, describe_variable
from pymc_discrete_hmc.steps.independent import has_label_table
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.recording import Probabilities
from pymc_discrete_hmc.steps.rounds import Rounds, prepare_rounds
from pymc_discrete_hmc.steps.scanner import Scanner
from pymc_discrete_hmc.steps.verified import MarginalFailure, failed_audit
from pymc_discrete_hmc.steps.warm_up import Settings
from pymc_discrete_hmc.updates.slices import slice_sweep


class DiscreteHMC(DiscreteStep):
    """Exact Hamiltonian sampling of discrete variables, compiled from the model's graph.

    Parameters
    ----------
    vars
        The variables to sample. By default, every discrete one. PyMC assigns steps to the rest.
    directions
        The quantities that mix slowly, along which momentum carries the chain. ``"count"`` means
        the label counts of a Categorical, and the sum of any other variable. ``"site"`` gives a
        momentum to each site, or to each item of a permutation, and ``"label_pairs"`` to each pair
        of labels. PyTensor expressions of the variables, one or a list, name any other quantity.
        With ``"auto"``, warm-up finds the slow quantities, and it also does so beside expressions
        unless `sweeps` is given.
    sweeps
        The mean number of collective sweeps along the directions in a draw. By default, warm-up
        chooses it, and chooses none where they would not pay.
    collapse
        Whether the step may integrate out conjugate parents of its variables. It then draws them
        exactly itself, and PyMC assigns them no other step. It may also move some parents that
        stay with another step, so that they keep up with the sites.
    record_probabilities
        Whether to store, for each binary variable, every site's conditional probability of being
        1. `inclusion_probabilities` makes a more precise estimate from these.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. `compile_kwargs` applies to the operations that PyTensor runs.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.Bernoulli("z", 0.3, shape=10)
    ...     pm.Normal("y", z.sum(), 1, observed=6)
    ...     idata = pm.sample(step=DiscreteHMC())
    """

    name = "discrete_hmc"
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012  (an instance may add to a copy)
        **COMMON_STATS,
        "dhmc_sweeps": (np.int64, []),
        "dhmc_directions": (np.int64, []),
        "dhmc_relaxation": (np.float64, []),
        "dhmc_paired_moves": (np.int64, []),
        "dhmc_passes": (np.int64, []),
        "dhmc_rounds": (np.int64, []),
        "dhmc_collapsed": (np.bool_, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        directions: Any = "auto",
        sweeps: float | None = None,
        collapse: bool = True,
        record_probabilities: bool = False,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        is_number = isinstance(sweeps, numbers.Real) and not isinstance(sweeps, bool)
        if sweeps is not None and not (is_number and 0 <= sweeps < math.inf):
            raise ValueError(f"`sweeps` must be None or a number, at least 0; got {sweeps!r}.")
        for name, flag in (("collapse", collapse), ("record_probabilities", record_probabilities)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"`{name}` must be True or False; got {flag!r}.")
        self._directions = checked_directions(directions, ("auto", *NAMED_DIRECTIONS))
        is_named = isinstance(self._directions, str)
        is_default = is_named and self._directions == "auto"
        self._settings = Settings(
            sweeps=sweeps,
            is_automatic=is_default if is_named else sweeps is None,
            is_asked_for=sweeps is not None or not is_default,
            records=bool(record_probabilities),
        )
        self._may_collapse = collapse
        self._claimed: list[Any] = []
        self._collapse_failure: str | None = None
        super().__init__(vars, model, rng, initial_point, compile_kwargs)
        self._claimed = self._collapse.values if self._collapse else []
        self.vars += self._claimed
        members = self._problem.space.members
        self._recorded = Probabilities(self, members) if record_probabilities else None

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Volunteer only for this package's own laws, so that importing it changes no model."""
        return Competence.IDEAL if is_made_of_orderings(var) else Competence.INCOMPATIBLE

    def explain(self) -> str:
        """What the step will do with this model, and what makes it slow, if anything does."""
        problem = self._current_problem()
        is_independent = self._main.is_independent
        verb = "candidates for warm-up" if self._settings.is_automatic else "given"
        directions = f"Directions ({verb}): {'; '.join(self._main.candidates.names)}."
        return "\n".join(
            [
                "Variables:",
                *(
                    describe_variable(m, label_count(m), is_independent)
                    for m in problem.space.members
                ),
                INDEPENDENT if is_independent else directions,
                "Collapsing:",
                *(
                    f"  {line}"
                    for line in self._collapse_notes or ["There is nothing to collapse."]
                ),
                *describe_ratios(problem.target, problem.verified.failure),
            ]
        )

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        try:
            return super().step(point)
        except MarginalFailure as failure:
            self._collapse_failure = str(failure)
        except SamplingError:
            if not self._is_possible_as_written(point):
                raise
            self._collapse_failure = "they have no finite value at a state that is possible"
        self._rebuild(point)  # the draw is made again, from the point that came in
        return super().step(point)

    def _is_possible_as_written(self, point: Point) -> bool:
        """For a point that the marginal has refused."""
        space, audit = self._problem.space, self._joint_audit
        if not audit or self._problem.is_outdated(point) or space.complaint(space.state_of(point)):
            return False
        return math.isfinite(audit.reading_at(point).logp)

    def _build(self, space: Space, point: Point) -> Problem:
        if self._collapse_failure is None:
            try:
                return self._assemble(space, point, self._may_collapse)
            except MarginalFailure as failure:
                self._collapse_failure = str(failure)
        problem = self._assemble(space, point, may_collapse=False)
        self._collapse_notes = [abandoned(self._collapse_failure, self._claimed)]
        if self._claimed or problem.verified.failure is None:  # else that warning says it all
            problem.note(self._collapse_notes[0])
        return problem

    def _assemble(self, space: Space, point: Point, may_collapse: bool) -> Problem:
        given, model = self._directions, self._model
        expressions = (
            ([], 0) if isinstance(given, str) else value_expressions(given, model, space, point)
        )
        collapse, self._collapse_notes = None, ["It is switched off."]
        if may_collapse:
            collapse, self._collapse_notes = collapse_for(
                model, self._sampled, point, self._live_data, expressions[0]
            )
            if self._live_data and lost_parents(self._claimed, collapse):
                self._live_data = []  # a family needs them fixed, so each change costs a build
                return self._assemble(space, point, may_collapse)
            check_still_collapsed(self._claimed, collapse)
        self._collapse, landmarks = collapse, Landmarks(model, space, point)
        terms = NamedTerms(collapse.names, collapse.terms, collapse.values) if collapse else None
        dormant = collapse.dormant if collapse else []
        self._main = self._scanner_for(space, point, *expressions, landmarks, terms, dormant)
        self._collapse_notes += [x.explain() for x in dormant if not self._main.is_independent]
        self._rounds = None
        if collapse and not self._settings.is_asked_for:
            self._rounds = prepare_rounds(
                model,
                self._main,
                collapse,
                functools.partial(self._scanner_for, space, point, [], 0, landmarks),
            )
            self._collapse_notes += self._rounds.explain() if self._rounds else []
        self._joint_audit = self._joint_audit_for(space, point)
        self._ties = TieWatch(model, space, point)
        return self._main.problem

    def _joint_audit_for(self, space: Space, point: Point) -> JointAudit | None:
        if not (self._collapse and self._collapse.values):
            return None
        terms = NamedTerms(*zip(*self._collapse.written, strict=True))
        density = model_density(
            self._model, terms, space, point, (), self._compile_kwargs, self._live_data
        )
        return JointAudit(density, space, self._collapse)

    def _scanner_for(
        self,
        space: Space,
        point: Point,
        expressions: list[Any],
        count: int,
        landmarks: Landmarks,
        terms: NamedTerms | None,
        dormant: Sequence[Dormant] = (),
    ) -> Scanner:
        name = self._directions if isinstance(self._directions, str) else ""
        is_automatic = self._settings.is_automatic
        measures = None if is_automatic else [named_measure(name, m) for m in space.members]
        problem = Problem(
            self._model,
            space,
            point,
            expressions,
            self._compile_kwargs,
            self._live_data,
            most_sums=MAX_DENSE // 2 if is_automatic else 0,
            wants_label_table=not self._settings.is_asked_for and has_label_table(space),
            terms=terms,
        )
        candidates = candidates_for(problem.target, space.members, expressions, count, measures)
        return Scanner(problem, candidates, landmarks, self._settings, dormant)

    @property
    def _active_rounds(self) -> Rounds | None:
        """If the next draw moves the sites given their conjugate parents."""
        rounds = self._rounds
        is_active = rounds and rounds.tuner.is_conditional(self.tune)
        return rounds if is_active else None

    @property
    def _scanner(self) -> Scanner:
        return rounds.scanner if (rounds := self._active_rounds) else self._main

    @property
    def _active_problem(self) -> Problem:
        return self._scanner.problem

    def _forget_chain(self) -> None:
        super()._forget_chain()
        if self._rounds:
            self._rounds.start_chain()

    def _start_chain(self, point: Point) -> None:
        self._main.has_started = self._has_seen_ties = False
        if self._recorded:
            self._recorded.start_chain(self._model, self._problem.space.members)

    def _prepare(self, point: Point) -> Point:
        scanner = self._scanner
        if not scanner.has_started:
            scanner.start(point, self.rng)
        rounds = self._active_rounds
        return rounds.lead_up(point, self.rng) if rounds else scanner.wake(point)

    def _move(self, point: Point) -> tuple[float, dict[str, Any]]:
        scanner, rounds = self._scanner, self._active_rounds
        logp_change, stats = scanner.move(point, self.tune, self._watch)
        self._news, scanner.news = scanner.news, None
        stats["dhmc_collapsed"] = bool(self._collapse and self._collapse.values) and rounds is None
        if rounds:
            stats["dhmc_rounds"] += rounds.count - 1
        if self._recorded:
            members = scanner.problem.space.members
            stats |= self._recorded.stats(members, scanner.chain.arrays.chances)
        if self.tune and self._rounds:
            self._rounds.learn(scanner, point, stats)
        return logp_change, stats

    def _complete(self, point: Point, problem: Problem) -> tuple[Point, float]:
        if self._rounds and problem is not self._problem:
            return self._rounds.complete(point, self.rng)
        if self._collapse_failure and self._claimed:
            return self._slice_parents(point, problem)
        if not (self._collapse and self._collapse.values):
            return point, problem.logp
        values, log_conditional = self._collapse.draw_with_density(point, self.rng)
        return point | values, problem.logp + log_conditional

    def _slice_parents(self, point: Point, problem: Problem) -> tuple[Point, float]:
        """No other step has them. The problem is the model as written, and is audited as such."""

        def logp(values: Point) -> float:
            problem.condition_on(values)
            return problem.logp

        point = slice_sweep(logp, point, [value.name for value in self._claimed], self.rng)
        return point, logp(point)

    @property
    def _written_density(self) -> Density:
        audit = self._joint_audit
        return audit.reference.density if audit else self._problem.density

    def _audit_cost(self, problem: Problem) -> float:
        return problem.audit_cost + (self._joint_audit.reference.cost if self._joint_audit else 0)

    def _audit(self, point: Point, problem: Problem) -> None:
        if not self._has_seen_ties and (warning := self._ties.warning(point)):
            self._has_seen_ties = True
            problem.note(warning)
        if not self._joint_audit:
            return
        if problem is not self._problem:  # rounds have drawn from the same conditional law
            self._problem.load(point, self.rng)
        if mismatch := self._joint_audit.mismatch(point, self._problem.logp):
            raise MarginalFailure(failed_audit(mismatch))


register_step(DiscreteHMC)
