"""A set of blocks, put together as a marginal density and a way back to the whole model."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.block import Block, Child, Conditional, Parent
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.dormant import Dormant
from pymc_discrete_hmc.collapse.draws import load_kernels
from pymc_discrete_hmc.collapse.picks import Tracer, Untraceable
from pymc_discrete_hmc.collapse.proposals import Proposal
from pymc_discrete_hmc.collapse.statistics import add, for_numpy
from pymc_discrete_hmc.collapse.view import Factor, ModelView, Point, read
from pymc_discrete_hmc.model.graphs import like, mentioned, rebuild
from pymc_discrete_hmc.ratios.tape import taped


class _Recipe(NamedTuple):
    parents: list[Parent]
    conditional: Callable[..., Conditional]
    arguments: slice


class Conditionals:
    """The joint law of the blocks' parents given the other variables."""

    def __init__(self, view: ModelView | None = None, blocks: Sequence[Block] = ()) -> None:
        ends = itertools.pairwise(itertools.accumulate([0, *(len(b.arguments) for b in blocks)]))
        self._recipes = [
            _Recipe(b.parents, b.conditional, slice(*span))
            for b, span in zip(blocks, ends, strict=True)
        ]
        self.parents = [parent for block in blocks for parent in block.parents]
        self.has_selection = any(block.is_selection for block in blocks)
        self._inputs: list[Variable] = []
        self._arguments: Callable[..., list] = list
        if not all(block.is_selection for block in blocks):
            load_kernels()
        if view and blocks:
            collapsed = {parent.value for parent in self.parents}
            arguments = view.in_values(for_numpy([x for b in blocks for x in b.arguments]))
            self._inputs = mentioned(arguments, [v for v in view.inputs if v not in collapsed])
            self._arguments = taped(self._inputs, arguments, view.value_facts)

    def given(self, point: Point) -> list[tuple[list[Parent], Conditional]]:
        """The laws hold until the next call."""
        arguments = self._arguments(*[read(v, point) for v in self._inputs])
        return [(parents, law(*arguments[span])) for parents, law, span in self._recipes]


def draw_from(
    laws: Sequence[tuple[list[Parent], Conditional]], rng: Generator
) -> dict[str, np.ndarray]:
    return {
        parent.value.name: parent.value_at(u)
        for parents, law in laws
        for parent, u in zip(parents, law.draw(rng), strict=True)
    }


def log_density_at(laws: Sequence[tuple[list[Parent], Conditional]], values: Point) -> float:
    total = 0.0
    for parents, law in laws:
        coordinates = [parent.coordinates_of(values[parent.value.name]) for parent in parents]
        total += law.log_density(*coordinates)
        for parent, u in zip(parents, coordinates, strict=True):
            total -= parent.coordinates.log_jacobian(u) if parent.is_natural else 0.0
    return float(total)


class Collapse:
    """The model without the variables `values`, and the means to draw those exactly.

    The elements of `terms` sum to the log density of the other value variables. `names` has the
    model's name for each term, and `written` has the model's own terms with their names. Data that
    are not live are fixed in all of it.

    `dormant` and `proposals` are cheap moves for parents that stay with other steps.
    """

    def __init__(
        self,
        written: Sequence[tuple[str, Variable]],
        terms: Sequence[tuple[str, Variable]],
        conditionals: Conditionals,
        notes: Sequence[str],
        dormant: Sequence[Dormant] = (),
        proposals: Sequence[Proposal] = (),
    ) -> None:
        self.names, self.terms = [name for name, _ in terms], [term for _, term in terms]
        self.written = list(written)
        self.values = [parent.value for parent in conditionals.parents]
        self.has_selection = conditionals.has_selection
        self.dormant, self.proposals = list(dormant), list(proposals)
        self._conditionals, self._notes = conditionals, list(notes)

    def draw(self, point: Point, rng: Generator) -> dict[str, np.ndarray]:
        """The collapsed variables, given the rest of a point of positive probability."""
        return draw_from(self._conditionals.given(point), rng)

    def log_conditional(self, point: Point) -> float:
        """What the model's log density at the point exceeds the sum of `terms` by."""
        return log_density_at(self._conditionals.given(point), point)

    def draw_with_density(
        self, point: Point, rng: Generator
    ) -> tuple[dict[str, np.ndarray], float]:
        """A draw and its `log_conditional`, for little more than the cost of one."""
        laws = self._conditionals.given(point)
        values = draw_from(laws, rng)
        return values, log_density_at(laws, values)

    def moderated(self, point: Point) -> dict[str, np.ndarray]:
        """The point's collapsed variables, brought in to where the model's graph is accurate."""
        return {x.value.name: x.moderated(point[x.value.name]) for x in self._conditionals.parents}

    def relax(self, point: Point, rng: Generator) -> dict[str, np.ndarray]:
        """An overrelaxed step from the point's values, which keeps their law as `draw` does."""
        values = {}
        for parents, law in self._conditionals.given(point):
            old = [parent.coordinates_of(point[parent.value.name]) for parent in parents]
            for parent, u in zip(parents, law.relax(old, rng), strict=True):
                values[parent.value.name] = parent.value_at(u)
        return values

    def some_parents(self, point: Point) -> np.ndarray:
        """The first few elements of each collapsed variable, for warm-up to watch."""
        return np.concatenate([np.zeros(0), *(point[v.name].flat[:8] for v in self.values)])

    def reach(self, point: Point) -> float:
        """The largest size of a parent's log or log odds."""
        bounded = [x for x in self._conditionals.parents if x.coordinates is not REAL]
        sizes = [abs(x.coordinates_of(point[x.value.name])).max() for x in bounded]
        return float(np.max(sizes, initial=0.0))

    def explain(self) -> list[str]:
        return list(self._notes)


def marginal_terms(view: ModelView, blocks: Sequence[Block]) -> Iterator[tuple[str, Variable]]:
    """Every term of the model with these blocks integrated out, each with a name."""
    priors = {law.name for block in blocks for law in block.priors}
    for law in view.laws:
        shares = [(b, x) for b in blocks for x in b.children if x.law is law]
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
