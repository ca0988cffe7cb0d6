"""Dirichlet rows behind a term that adds up logs of their elements, as a Markov chain's does.

It reads the term's own graph, so a Potential does as well as a law of another package.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import DirichletRV
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.block import Block, Child, NoMatch, as_parent
from pymc_discrete_hmc.collapse.coordinates import SIMPLEX
from pymc_discrete_hmc.collapse.dirichlet import Counts
from pymc_discrete_hmc.collapse.picks import Pick, Tracer, Untraceable, moved_inputs
from pymc_discrete_hmc.collapse.statistics import must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.simplex import dirichlet
from pymc_discrete_hmc.model.graphs import equals, flat, like, mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild, scalar_name
from pymc_discrete_hmc.ratios.lowering import operation_name

# How Categorical and DiscreteMarkovChain word the check that each row is on the simplex.
_SIMPLEX_CHECKS = "sum(p) = 1", "P must sum to 1"
_KEEP_THE_TOTAL = Sum | DimShuffle | Reshape | SpecifyShape | Join | MakeVector


def match_transitions(view: ModelView, law: Factor) -> Block | None:
    """Rows that are variables of their own go together."""
    if not isinstance(law.op, DirichletRV) or all(user.op for user in view.users(law)):
        return None
    facts, priors = view.facts, _rows_beside(view, law)
    parents = [as_parent(view, x, SIMPLEX) for x in priors]
    labels = facts.shape(law.outcome)[-1]
    prior = pt.concatenate([flat(x.parameters[0], facts.shape(x.outcome), facts) for x in priors])
    counts = Counts(view, prior, labels)
    terms = must_be_positive(view, *(x.parameters[0] for x in priors))
    reader, children = _Reader(view, [x.outcome for x in priors]), []
    for user in {x.name: x for prior in priors for x in view.users(prior)}.values():
        logs, rest = reader.read(user)
        for log, pick in logs:
            counts.count_cells(facts.shape(log), pick)
        terms.append(rest)
        indices = [x for _, pick in logs for x in (pick.cell, pick.mask) if x is not None]
        children.append(Child(user._replace(parameters=indices)))  # their ties are to be checked
    marginal, posterior = counts.finish()
    conditional = dirichlet, [posterior], labels
    return Block("Dirichlet", priors, parents, children, [*terms, *marginal], *conditional)


def _rows_beside(view: ModelView, law: Factor) -> list[Factor]:
    used = mentioned([user.term for user in view.users(law)], view.values)
    labels = view.facts.shape(law.outcome)[-1]
    dirichlets = [x for x in view.law_of.values() if isinstance(x.op, DirichletRV)]
    return [x for x in dirichlets if x.value in used and view.facts.shape(x.outcome)[-1] == labels]


class _Reader:
    def __init__(self, view: ModelView, parents: Sequence[Variable]) -> None:
        self._view = view
        self._facts = view.facts
        self._elements = Tracer(view, parents)
        self._rows = Tracer(view, parents, rows=True)
        shapes = {x: view.facts.shape(x) for x in parents}
        self._even = {x: like(np.full(shape, 1 / shape[-1]), x) for x, shape in shapes.items()}

    def read(self, law: Factor) -> tuple[list[tuple[Variable, Pick]], Variable]:
        """The logs of the parents' elements that the term adds up, and the term without them."""
        if law.transform is not None:
            raise NoMatch(f"{law.label} uses it, and is itself a transformed variable")
        term = self._view.term_in_symbols(law)
        try:
            logs = self._logs(term)
        except Untraceable as error:
            raise NoMatch(
                f"{law.label} uses it through {error}. It may only add up logs of its elements"
            ) from None
        rests = {log: self._rest_of(log, pick) for log, pick in logs}
        return logs, rebuild([term], {**self._even, **rests})[0]

    def _rest_of(self, log: Variable, pick: Pick) -> Variable:
        """Any rows do for the parents, where they are not picked or only checked."""
        if pick.mask is None:
            return like(np.zeros(self._facts.shape(log)), log)
        return like(pt.switch(pick.mask, 0.0, rebuild([log], self._even)[0]), log)

    def _logs(self, x: Variable) -> list[tuple[Variable, Pick]]:
        if not self._elements.involves(x):
            return []
        if x.owner is None:
            raise Untraceable("a value whose log is not taken")
        if (argument := self._without_log(x)) is not None:
            if not (pick := self._elements(argument)).is_plain:
                raise Untraceable("a factor or a shift")
            return [(x, pick)]
        return [log for part in self._addends(x) for log in self._logs(part)]

    def _without_log(self, x: Variable) -> Variable | None:
        """`P[i, j]`, for either `log(P[i, j])` or `log(P)[i, j]`."""
        node = x.owner
        if node and scalar_name(node.op) == "Log":
            return node.inputs[0]
        inner = self._without_log(node.inputs[0]) if node and moved_inputs(node) == [0] else None
        return None if inner is None else node.op.make_node(inner, *node.inputs[1:]).outputs[0]

    def _addends(self, x: Variable) -> Sequence[Variable]:
        """The inputs that have the parents. Each of their elements must count once in the total."""
        op, inputs, facts = x.owner.op, x.owner.inputs, self._facts
        name = scalar_name(op)
        parts = list(filter(self._elements.involves, inputs))
        if isinstance(op, CheckParameterValue):
            for condition in filter(self._elements.involves, inputs[1:]):
                if not any(words in op.msg for words in _SIMPLEX_CHECKS):
                    raise Untraceable("a condition")
                self._require_whole_rows(condition)
            return inputs[:1]
        if isinstance(op, _KEEP_THE_TOTAL) or (name == "Cast" and x.dtype.startswith("float")):
            return parts
        is_guard = name == "Switch" and any(equals(v, -np.inf, facts) for v in inputs[1:])
        is_sum = isinstance(op, Alloc) or name == "Add" or (name == "Sub" and parts == inputs[:1])
        is_additive = is_sum or (is_guard and inputs[0] not in parts)
        if is_additive and all(facts.size(part) == facts.size(x) for part in parts):
            return parts
        raise Untraceable(f"the operation {operation_name(op)}")

    def _require_whole_rows(self, x: Variable) -> None:
        """A check of the simplex then holds for any values of the parents."""
        try:
            is_picked = self._elements(x).is_plain
        except Untraceable:
            is_picked = False
        if is_picked:
            self._rows(x)
        else:
            for part in filter(self._elements.involves, x.owner.inputs):
                self._require_whole_rows(part)
