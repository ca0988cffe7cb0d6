"""Moving the sites given their conjugate parents, in rounds with new parents between them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse import Collapse
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.tape import taped
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.scanner import Scanner
from pymc_discrete_hmc.tuning import collapsing as tuning
from pymc_discrete_hmc.tuning.collapsing import CollapseTuner, Costs
from pymc_discrete_hmc.tuning.moves import single_moves

_WORTH_A_TRIAL = 0.7  # a collapsed sweep's cost over the rest of a draw's; below it, none is built
_LONG_TRAJECTORY = 4.5  # sweeps; a trial starts with fewer


class Rounds:
    """The scanner's density has the terms that the sites enter, and `rest` has the others.

    No sweep needs those, and they may not be finite where a parent has rounded to 0 or 1.
    """

    def __init__(
        self,
        scanner: Scanner,
        collapsed: Problem,
        collapse: Collapse,
        rest: Sequence[Variable],
        costs: Costs,
    ) -> None:
        self.scanner, self._collapsed = scanner, collapsed
        self._collapse, self._costs, density = collapse, costs, scanner.problem.density
        self._rest = taped(list(density.others), [term.sum() for term in rest], density.facts())
        self._terms_of = {
            proposal: [k for k, term in enumerate(rest) if mentioned([term], [proposal.value])]
            for proposal in collapse.proposals
        }
        self.start_chain()

    def start_chain(self) -> None:
        self.tuner, self.scanner.has_started = CollapseTuner(self._costs), False
        self.scanner.problem.start_chain()

    @property
    def count(self) -> int:
        return self.tuner.rounds if self.scanner.is_independent else 1

    def explain(self) -> list[str]:
        proposals = self._collapse.proposals if self.scanner.is_independent else []
        return [proposal.explain() for proposal in proposals]

    def lead_up(self, point: Point, rng: Generator) -> Point:
        """All rounds but the last, which is an ordinary move. The target must hold the point, and
        ends at the one that is returned."""
        problem = self.scanner.problem
        point = point | problem.views()
        for _ in range(self.count - 1):
            self.scanner.sweep_independently()
            point |= self._collapse.relax(point, rng)
            problem.condition_on(point)
            if self._collapse.proposals:
                point = self._try_proposals(point, rng)
        return point

    def _other_terms(self) -> list[float]:
        return list(map(float, self._rest(*self.scanner.problem.others)))

    def _try_proposals(self, point: Point, rng: Generator) -> Point:
        problem, held = self.scanner.problem, point
        logp, terms = problem.logp, self._other_terms()
        for proposal, own in self._terms_of.items():
            value, gain = proposal(point, rng)
            if math.isfinite(gain):
                problem.condition_on(held := point | {proposal.value.name: value})
                new_terms = self._other_terms()
                gain += problem.logp - logp + sum(new_terms[k] - terms[k] for k in own)
                if -rng.standard_exponential() < gain < math.inf:
                    point, logp, terms = held, problem.logp, new_terms
        if held is not point:
            problem.condition_on(point)
        return point

    def complete(self, point: Point, rng: Generator) -> tuple[Point, float]:
        """Draw the parents afresh. Returns the point, and the model's log density there."""
        problem, point = self.scanner.problem, point | self._collapse.draw(point, rng)
        problem.condition_on(point)
        logp = problem.logp + sum(self._other_terms())
        if not math.isfinite(logp):  # this slower way stays in the parents' own coordinates
            self._collapsed.load(point, rng)
            logp = self._collapsed.logp + self._collapse.log_conditional(point)
        return point, logp

    def learn(self, mover: Scanner, point: Point, stats: dict[str, Any]) -> None:
        """From a draw of warm-up, whichever scanner made it."""
        if self.tuner.is_open:
            values = self.scanner.candidates.linear_values(mover.problem.target.state)
            values = np.concatenate([values, self._collapse.some_parents(point)])
            counts = stats["dhmc_jumps"], stats["dhmc_ratios"]
            # No trajectory can hasten a parent that only proposals and another step move.
            has_rival = mover.chain.sweeps > _LONG_TRAJECTORY and not self._collapse.proposals
            self.tuner.update(values, *counts, has_rival, self._collapse.reach(point))


def prepare_rounds(
    model: Any, collapsed: Scanner, collapse: Collapse, scanner_for: Callable[[NamedTerms], Scanner]
) -> Rounds | None:
    """Only if they could save much of a draw's time, since they need a compilation of their own."""
    problem = collapsed.problem
    sampled = [member.value for member in problem.space.members]
    has_others = len(sampled) + len(collapse.values) < len(model.value_vars)
    overhead, ratios = tuning.draw_overhead(has_others), single_moves(problem.space.sites).sum()
    move_cost = problem.target.blueprint.move_cost
    may_save = collapse.values and ratios * move_cost > _WORTH_A_TRIAL * overhead
    if collapse.has_selection or not (may_save or collapse.proposals):
        return None
    names, graphs = zip(*collapse.written, strict=True)
    moving = [k for k, graph in enumerate(graphs) if mentioned([graph], sampled)]
    try:
        scanner = scanner_for(NamedTerms([names[k] for k in moving], [graphs[k] for k in moving]))
    except LimitError:
        return None
    blueprint, others = scanner.problem.target.blueprint, scanner.problem.density.others
    costs = Costs(overhead, move_cost, ratios * blueprint.move_cost)
    if blueprint.weights:
        weights = sum(math.prod(view.shape) for view in blueprint.weights)
        parents = sum(others[v].size for v in collapse.values)
        cost = tuning.independent_round_cost(weights, parents, len(collapse.proposals))
        most = tuning.most_rounds(cost, has_others, bool(collapse.proposals))
        costs = costs._replace(round=cost, most_rounds=most, margin=1.0)
    elif not may_save or blueprint.fallbacks or blueprint.move_cost > move_cost:
        return None
    problem.notes += [note for note in scanner.problem.notes if note not in problem.notes]
    scanner.problem.notes = problem.notes  # the step reads one list
    rest = [graph for k, graph in enumerate(graphs) if k not in moving]
    return Rounds(scanner, problem, collapse, rest, costs)
