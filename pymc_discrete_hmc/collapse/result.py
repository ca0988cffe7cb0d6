"""A set of blocks, put together as a marginal density and a way back to the whole model."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.block import Block, Child
from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.collapse.picks import Tracer, Untraceable
from pymc_discrete_hmc.collapse.statistics import add
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.model.graphs import like
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild


class Collapse(NamedTuple):
    """The model without some parents, and the means to draw those exactly.

    Data that are not live are fixed in all of it.
    """

    marginal: NamedTerms  # they sum to the log density of the other value variables
    notes: list[str]  # on each continuous variable, for `explain`
    conditionals: Conditionals | None = None  # None if nothing is collapsed
    has_selection: bool = False
    view: ModelView | None = None  # None if the graph was not understood
    drawn: Sequence[Conditionals] = ()  # the laws of parents that stay in the marginal

    @property
    def values(self) -> list[Variable]:
        return list(self.marginal.integrated)

    @property
    def extras(self) -> list[Variable]:
        return self.conditionals.extras if self.conditionals else []


def marginal_terms(view: ModelView, blocks: Sequence[Block]) -> Iterator[tuple[str, Variable]]:
    """Every term of the model with these blocks integrated out, each with a name."""
    priors = {law.name for block in blocks for law in block.priors}
    for law in view.laws:
        shares = [(b, x) for b in blocks for x in b.children if x.law.name == law.name]
        if not shares and law.name not in priors:
            yield law.name, law.term
        elif shares and not _is_wholly_absorbed(view, shares):
            yield law.name, _remainder(view, law, shares)
    for block in blocks:
        name = ", ".join(child.law.name for child in block.children)
        yield name, add([term.sum() for term in view.in_values(block.terms)])


def _is_wholly_absorbed(view: ModelView, shares: Sequence[tuple[Block, Child]]) -> bool:
    """As with `switch(condition, before, after)`, once both are collapsed."""
    children = [child for _, child in shares]
    if any(child.mask is None for child in children):
        return True
    if len(shares) == 1 or any(child.parameter is not children[0].parameter for child in children):
        return False
    tracer = Tracer(view, [block.priors[0].outcome for block, _ in shares], positive=True)
    try:
        return tracer(children[0].parameter).mask is None
    except Untraceable:
        return False


def _remainder(view: ModelView, law: Factor, shares: Sequence[tuple[Block, Child]]) -> Variable:
    """The elements of a term that no parent enters. Any valid value does for the parents there."""
    (is_absorbed,) = view.in_values([functools.reduce(operator.or_, [x.mask for _, x in shares])])
    parents = [parent for block, _ in shares for parent in block.parents]
    anywhere = {x.value: like(x.value_at(np.zeros(x.shape)), x.value) for x in parents}
    (term,) = rebuild([law.term], anywhere)
    if term.owner and isinstance(term.owner.op, CheckParameterValue):
        # On top the check is tested element by element. Inside, it would tie them all together.
        inner, *conditions = term.owner.inputs
        return term.owner.op(pt.switch(is_absorbed, 0.0, inner), *conditions)
    return pt.switch(is_absorbed, 0.0, term)
