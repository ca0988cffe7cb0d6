"""Reading the mean of a regression as a sum of columns, each times a coefficient."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.picks import Tracer, Untraceable
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.compat import READS
from pymc_discrete_hmc.model.graphs import constant, doubles, mentioned, spread
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts

# Coefficients that are always in the model slow every ratio. More than this stay outside.
MAX_FORCED = 32


class Summand(NamedTuple):
    """`product(factors).sum(axis=1)`. A factor has a row for each observation, or one for all."""

    variable: Variable  # the same value, as a scalar or a vector
    factors: list[Variable]


class Columns(NamedTuple):
    """`design @ (multiplier * parent.ravel()[cells])`, plus a part without it if `is_shifted`."""

    design: np.ndarray
    cells: np.ndarray
    multiplier: Variable
    is_shifted: bool


def summands(mean: Variable, facts: Facts) -> list[Summand]:
    """The additive parts of a mean that has at most one long axis."""
    node = mean.owner
    vector = mean.flatten()
    if node is None or mean in facts or not all(map(facts.is_fixed, node.inputs)):
        return [Summand(vector, [vector[:, None]])]
    op = node.op
    name = scalar_name(node.op)
    inputs = node.inputs
    is_view = isinstance(op, DimShuffle | SpecifyShape | Alloc | Reshape) or _is_widening(mean)
    if is_view and _is_vector(inputs[0], facts):
        return summands(inputs[0], facts)
    if name in ("Add", "Sub", "Neg"):
        signs = {"Add": [1] * len(inputs), "Sub": [1, -1], "Neg": [-1]}[name]
        return [
            part if sign == 1 else _times(part, [constant(-1.0)], facts)
            for x, sign in zip(inputs, signs, strict=True)
            for part in summands(x, facts)
        ]
    if name in ("Mul", "TrueDiv"):
        factors = _factors(mean, facts)
        expanded = [summands(x, facts) if x is not mean else [] for x in factors]
        # Multiply out the one factor that has the most structure.
        k = max(range(len(factors)), key=lambda k: _richness(expanded[k], facts))
        return [_times(part, factors[:k] + factors[k + 1 :], facts) for part in expanded[k]]
    return [Summand(vector, _contracted(mean, facts) or [vector[:, None]])]


def _is_vector(x: Variable, facts: Facts) -> bool:
    return sum(length != 1 for length in facts.shape(x)) <= 1


def _is_widening(x: Variable) -> bool:
    return scalar_name(x.owner.op) == "Cast" and x.dtype.startswith("float")


def _richness(parts: list[Summand], facts: Facts) -> int:
    return sum(max(facts.shape(x)[1] for x in part.factors) for part in parts)


def _times(part: Summand, factors: list[Variable], facts: Facts) -> Summand:
    vectors = [spread(doubles(x).flatten(), (facts.size(x),), facts) for x in factors]
    variable = functools.reduce(operator.mul, vectors, part.variable)
    return Summand(variable, [*part.factors, *(x[:, None] for x in vectors)])


def _factors(x: Variable, facts: Facts) -> list[Variable]:
    """Tensors with as many axes as `x`, whose product it is."""
    node = x.owner
    if node is None or x in facts:
        return [x]
    name = scalar_name(node.op)
    if name == "Mul" or _is_widening(x):
        return [factor for v in node.inputs for factor in _factors(v, facts)]
    if name == "TrueDiv":
        return [*_factors(node.inputs[0], facts), pt.reciprocal(doubles(node.inputs[1]))]
    if isinstance(node.op, DimShuffle):
        parts = _factors(node.inputs[0], facts)
        return [x] if len(parts) == 1 else [node.op(part) for part in parts]
    return [x]


def _contracted(x: Variable, facts: Facts) -> list[Variable] | None:
    """The factors of a matrix product, or of a sum that is one."""
    op, inputs = x.owner.op, x.owner.inputs
    if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
        if max(v.ndim for v in inputs) > 2:
            return None
        left, right = (_factors(v, facts) for v in inputs)
        return [pt.atleast_2d(v) for v in (*left, *(v.T for v in right))]
    if isinstance(op, Sum) and inputs[0].ndim == 2 and x.ndim == 1:
        factors = _factors(inputs[0], facts)
        return [v.T for v in factors] if op.axis[0] % 2 == 0 else factors
    return None


def is_product(part: Summand, facts: Facts) -> bool:
    return any(facts.shape(x)[1] > 1 for x in part.factors)


def columns_of(view: ModelView, part: Summand, parent: Variable, rows: int) -> Columns:
    """Raises `Untraceable` unless the summand is linear in the parent, with fixed columns."""
    facts = view.facts
    inner = [x for x in part.factors if mentioned([x], [parent])]
    if len(inner) != 1:
        raise Untraceable("a product of it with itself")
    width = max(facts.shape(x)[1] for x in part.factors)
    fixed = [np.asarray(facts[x], np.float64) for x in part.factors if x in facts]
    scales = [doubles(x) for x in part.factors if x not in facts and x is not inner[0]]
    if any(facts.shape(x)[0] > 1 for x in scales):
        raise Untraceable("predictors that are not data")
    coefficients = inner[0]
    if facts.shape(coefficients)[0] > 1 and width == 1:
        indicators, coefficients = _by_group(coefficients, facts)
        fixed = [*fixed, indicators]
        width = indicators.shape[1]
    pick = Tracer(view, [parent])(coefficients)
    cell = constant(0) if pick.cell is None else pick.cell
    if facts.shape(coefficients)[0] > 1 or cell not in facts:
        raise Untraceable("an index that differs between observations or between states")
    scales += [doubles(x) for x in (pick.scale, pick.mask) if x is not None]
    multiplier = functools.reduce(operator.mul, scales) if scales else constant(1.0)
    design = functools.reduce(operator.mul, fixed) if fixed else 1.0
    return Columns(
        np.broadcast_to(design, (rows, width)),
        np.broadcast_to(facts[cell], (1, width))[0],
        spread(multiplier, (1, width), facts)[0],
        pick.offset is not None or not pick.is_bare,
    )


def _by_group(column: Variable, facts: Facts) -> tuple[np.ndarray, Variable]:
    """`effects[group]` as a matrix of indicators times a row of effects."""
    while column.owner and _keeps_order(column.owner.op):
        column = column.owner.inputs[0]
    node = column.owner
    is_read = node is not None and isinstance(node.op, READS)
    if not (is_read and all(x in facts for x in node.inputs[1:])):
        raise Untraceable("an index that differs between states")
    effects = node.inputs[0]
    count = facts.size(node.inputs[0])
    if count > MAX_FORCED:  # a dense matrix would be wasteful, and the Normal family needs none
        raise Untraceable("an index with many levels")
    numbers = constant(np.arange(count).reshape(facts.shape(effects)))
    groups = np.ravel(facts[node.op(numbers, *node.inputs[1:])])
    return 1.0 * (groups[:, None] == np.arange(count)), effects.reshape((1, count))


def _keeps_order(op: object) -> bool:
    if isinstance(op, DimShuffle):
        return list(op.shuffle) == sorted(op.shuffle)
    return isinstance(op, Reshape | SpecifyShape)
