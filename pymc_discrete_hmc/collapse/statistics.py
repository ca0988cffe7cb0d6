"""Sufficient statistics and their functions, in forms that make ratios cheap."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Apply, Variable
from scipy import special

from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.picks import moved_inputs
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.model.graphs import constant, doubles, spread, squeezed
from pymc_discrete_hmc.ops.tally import BinCount
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild
from pymc_discrete_hmc.ratios.graph.facts import Facts, Role

_LARGEST_TABLE = 2**20


class Tally:
    """Sums over observations of the given `shape`, by the `cell` that each belongs to."""

    def __init__(
        self,
        facts: Facts,
        shape: tuple[int, ...],
        cell: Variable | None,
        cells: int,
        mask: Variable | None = None,
    ) -> None:
        self.facts = facts
        self.shape = shape
        self.cell = cell
        self.cells = cells
        self.mask = mask

    def __call__(self, *factors: Variable | None) -> Variable:
        """For each cell, the sum of the factors' product. With no factors, the count."""
        if self.cell is None:
            return pt.shape_padleft(self.total(*factors))
        common, weights = self.split(factors)
        facts = self.facts
        cell = pt.atleast_Nd(self.cell, n=len(self.shape))
        if not facts.is_dependent(weights):  # observations that always share a cell move as one
            axes = [k for k, n in enumerate(facts.shape(cell)) if n < self.shape[k]]
            if axes:
                weights = spread(weights, self.shape, facts).sum(axes, keepdims=True)
        else:
            cell = spread(cell, self.shape, facts)
        if cell in facts and np.array_equal(np.ravel(facts[cell]), np.arange(self.cells)):
            return _product([*common, spread(weights, facts.shape(cell), facts).flatten()])
        if weights.ndim:
            weights = spread(weights, facts.shape(cell), facts)
        sums = pt.zeros(self.cells, weights.dtype)[cell].inc(weights)
        sums.tag.is_tally = cell.ndim > 0
        return _product([*common, sums])

    def total(self, *factors: Variable | None) -> Variable:
        """The sum over all cells."""
        common, weights = self.split(factors)
        copies = math.prod(self.shape) // max(self.facts.size(weights), 1)
        return _product([*common, weights.sum(), *[constant(copies)] * (copies != 1)])

    def split(self, factors: Sequence[Variable | None]) -> tuple[list[Variable], Variable]:
        """Scalars stay outside the sum, which may then be one of whole numbers."""
        mask = None if self.mask is None else self.mask.astype("int64")
        given = [squeezed(x, self.facts) for x in (*factors, mask) if x is not None]
        return [x for x in given if not x.ndim], _product([x for x in given if x.ndim])


def _product(factors: Sequence[Variable]) -> Variable:
    return functools.reduce(operator.mul, factors) if factors else constant(1)


def add(parts: Sequence[Variable]) -> Variable:
    return functools.reduce(operator.add, parts)


def most_of(x: Variable, shape: tuple[int, ...], facts: Facts) -> float:
    """An upper limit on any sum of these counts."""
    return float(np.broadcast_to(facts[x], shape).sum()) if x in facts else math.inf


def log_rising(
    start: Variable, counts: Variable, most: float, facts: Facts, step: float = 1.0
) -> Variable:
    """`gammaln(start + step * counts) - gammaln(start)`, from a table if `start` is data."""
    if start in facts and facts.role(counts) is not Role.VARYING and 0 <= most < _LARGEST_TABLE:
        starts, rows = np.unique(facts[start], return_inverse=True)
        length = 2 ** int(most).bit_length()  # rounded, so that similar data share compiled code
        if starts.size * length <= _LARGEST_TABLE:
            # As a difference of two log gammas, it would cancel under a large concentration.
            rises = step * np.arange(1, length)
            table = special.gammaln(rises) - special.betaln(starts[:, None], rises)
            table = constant(np.pad(table, [(0, 0), (1, 0)]).ravel())
            return table[counts if starts.size == 1 else constant(rows * length) + counts]
    return pt.gammaln(start + np.float64(step) * doubles(counts)) - pt.gammaln(start)


def must_be_positive(view: ModelView, *parameters: Variable | None) -> list[Variable]:
    """Terms that are minus infinity where the model's own checks would fail."""
    doubtful = [x for x in parameters if x is not None and not _is_positive(x, view)]
    return [must_hold(x > 0) for x in doubtful]


def must_hold(*conditions: Variable) -> Variable:
    """A term that is zero, or else minus infinity. Unlike a switch it overrules a NaN in another
    term, such as the statistics of an impossible state may cause."""
    return check_parameters(constant(0.0), *conditions, msg="the state is possible")


def must_lie_within(view: ModelView, outcome: Variable, low: float, high: float) -> list[Variable]:
    """Fixed data are checked now, and variables keep to their supports. Live data do neither."""
    is_inside = (outcome >= low) & (outcome <= high)
    if outcome in view.facts and not np.all(view.facts[is_inside]):
        raise NoMatch("some of the data that it explains lie outside their law's support")
    return [] if outcome in view.facts or outcome in view.law_of else [must_hold(is_inside)]


def _is_positive(x: Variable, view: ModelView) -> bool:
    if x in view.facts:
        return bool(np.all(view.facts[x] > 0))
    if x in view.law_of:
        return getattr(view.law_of[x].transform, "name", None) == "log"
    data = moved_inputs(x.owner) if x.owner else []
    return bool(data) and all(_is_positive(x.owner.inputs[k], view) for k in data)


def for_numpy(outputs: Sequence[Variable]) -> list[Variable]:
    """With the tallies in the form that is quickest to compute afresh."""

    def rewrite(node: Apply, inputs: list[Variable]) -> Variable | None:
        return BinCount()(*inputs) if getattr(node.outputs[0].tag, "is_tally", False) else None

    return rebuild(outputs, {}, rewrite)
