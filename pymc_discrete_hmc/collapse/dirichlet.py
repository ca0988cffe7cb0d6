"""Probabilities: a Dirichlet on Categorical and Multinomial laws, a Beta on Bernoulli and Binomial.

A Beta is treated as a Dirichlet on failure and success.
"""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import (
    BernoulliRV,
    BetaRV,
    BinomialRV,
    CategoricalRV,
    DirichletRV,
    MultinomialRV,
    UniformRV,
)

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import LOG_ODDS, SIMPLEX
from pymc_discrete_hmc.collapse.picks import Pick, pick_of
from pymc_discrete_hmc.collapse.statistics import (
    Tally,
    add,
    log_rising,
    most_of,
    must_be_positive,
    must_hold,
    must_lie_within,
)
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.simplex import beta, dirichlet
from pymc_discrete_hmc.model.graphs import constant, doubles, equals, flat


def match_dirichlet(view: ModelView, law: Factor) -> Block | None:
    if not isinstance(law.op, DirichletRV):
        return None
    parent = as_parent(view, law, SIMPLEX)
    shape = view.facts.shape(law.outcome)
    hint = "the `p` of a Categorical or a Multinomial"
    counts = Counts(view, flat(law.parameters[0], shape, view.facts), shape[-1])
    for child in children_of(view, law, (CategoricalRV, MultinomialRV), hint):
        counts.absorb(child, pick_of(view, law, child, len(child.parameters) - 1, rows=True))
    terms, posterior = counts.finish()
    terms += must_be_positive(view, *law.parameters)
    return Block(
        "Dirichlet", [law], [parent], counts.children, terms, dirichlet, [posterior], shape[-1]
    )


def match_beta(view: ModelView, law: Factor) -> Block | None:
    facts, parameters = view.facts, law.parameters
    if isinstance(law.op, UniformRV) and all(map(equals, parameters, (0, 1), [facts] * 2)):
        parameters = [constant(1.0)] * 2
    elif not isinstance(law.op, BetaRV):
        return None
    parent = as_parent(view, law, LOG_ODDS)
    prior = pt.stack([flat(x, parent.shape, facts) for x in reversed(parameters)], axis=1)
    counts = Counts(view, prior.flatten(), 2)
    for child in children_of(
        view, law, (BernoulliRV, BinomialRV), "the `p` of a Bernoulli or a Binomial"
    ):
        pick = pick_of(view, law, child, len(child.parameters) - 1)
        if not pick.is_plain:
            raise NoMatch(f"it is scaled or shifted on its way to {child.label}")
        counts.absorb(child, pick)
    terms, posterior = counts.finish()
    terms += must_be_positive(view, *parameters)
    return Block("Beta", [law], [parent], counts.children, terms, beta, [posterior], 2)


class Counts:
    """How often each row of probabilities has given each label, in one flat vector."""

    def __init__(self, view: ModelView, prior: Variable, labels: int) -> None:
        self.view = view
        self.facts = view.facts
        self.prior = prior
        self.labels = labels
        self.rows = self.facts.size(prior) // labels
        self.children: list[Child] = []
        self._terms: list[Variable] = []
        self._counts: list[Variable] = []
        self._totals: list[Variable] = []  # for each row, as far as no move changes them
        self._most = 0.0

    def absorb(self, child: Factor, pick: Pick) -> None:
        facts = self.facts
        outcome = child.outcome.astype("int64")
        is_vector, has_trials = child.op.ndim_supp == 1, len(child.parameters) == 2
        shape = self.view.batch_shape(child)
        by_row = Tally(facts, shape, pick.cell, self.rows, pick.mask)
        trials = child.parameters[0].astype("int64") if has_trials else constant(1)
        if is_vector:
            self._count_vectors(outcome, shape, pick)
            ways = pt.gammaln(doubles(trials) + 1) - pt.gammaln(doubles(outcome) + 1).sum(-1)
            self._choices(by_row, ways, pt.eq(outcome.sum(-1), trials) & (outcome >= 0).all(-1))
        elif has_trials:
            self._count(constant(0), trials - outcome, shape, pick)
            self._count(constant(1), outcome, shape, pick)
            logs = [pt.gammaln(doubles(x) + 1) for x in (trials, outcome, trials - outcome)]
            self._choices(by_row, logs[0] - logs[1] - logs[2], (outcome >= 0) & (outcome <= trials))
        else:
            self._count(outcome, None, shape, pick)
            self._terms += must_lie_within(self.view, child.outcome, 0, self.labels - 1)
        self._totals.append(by_row(trials))
        # Counts that may be negative, in a state that is impossible, must not index a table.
        is_safe = not has_trials or outcome in facts
        self._most += most_of(trials, shape, facts) if is_safe else math.inf
        self.children.append(Child(child, pick.mask, child.parameters[-1]))

    def count_cells(self, shape: tuple[int, ...], pick: Pick) -> None:
        """For observations that each pick one probability, rather than a row of them."""
        cell = constant(0) if pick.cell is None else pick.cell
        self._count(cell, None, shape, Pick(None, pick.mask))
        self._totals.append(Tally(self.facts, shape, cell // self.labels, self.rows, pick.mask)())
        self._most += math.prod(shape)

    def _count(
        self, label: Variable, weights: Variable | None, shape: tuple[int, ...], pick: Pick
    ) -> None:
        cell = label if pick.cell is None else pick.cell * np.int64(self.labels) + label
        tally = Tally(self.facts, shape, cell, self.rows * self.labels, pick.mask)
        self._counts.append(tally(weights))

    def _count_vectors(self, outcome: Variable, shape: tuple[int, ...], pick: Pick) -> None:
        cell, mask = (None if x is None else pt.shape_padright(x) for x in pick[:2])
        labels = constant(np.arange(self.labels))
        self._count(labels, outcome, (*shape, self.labels), Pick(cell, mask))

    def _choices(self, tally: Tally, ways: Variable, is_possible: Variable) -> None:
        if tally.mask is not None:  # no product, since an impossible element may be masked
            ways = pt.switch(tally.mask, ways, 0.0)
            is_possible = is_possible | ~tally.mask
        self._terms += [Tally(self.facts, tally.shape, None, 1).total(ways), must_hold(is_possible)]

    def finish(self) -> tuple[list[Variable], Variable]:
        """The marginal's terms, and the posterior concentrations."""
        facts = self.facts
        shape = (self.rows, self.labels)
        counts, totals = add(self._counts), add(self._totals)
        if facts.is_dependent(totals):  # cheaper than following the observations a second time
            totals = counts.reshape(shape).sum(axis=1)
        cells = log_rising(self.prior, counts, self._most, facts)
        rows = log_rising(self.prior.reshape(shape).sum(axis=1), totals, self._most, facts)
        return [*self._terms, cells, -rows], (self.prior + counts).reshape(shape)
