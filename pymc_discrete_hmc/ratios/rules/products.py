"""Matrix products, and sums of products that are matrix products in disguise."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.gather import gather
from pymc_discrete_hmc.ratios.ir.paths import Shape
from pymc_discrete_hmc.ratios.ir.tensors import Places, Table, Tensor, cast, elementwise, reshape
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.product import MatrixVector
from pymc_discrete_hmc.ratios.nodes.sums import SegmentSum
from pymc_discrete_hmc.ratios.rules.summing import sum_over, wrapped

# A tracked term costs about as much as this many elements of a dense update and what follows it.
_SPARSE_COST = 32
_UNBOUNDED = ("divide", "power", "sqrt", "log", "log2", "log10", "log1p", "log_gamma")


@rule_for(Dot)
def lower_dot(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    """Also for batches of matrices."""
    a, b = variable.owner.inputs
    if min(a.ndim, b.ndim) < 2 or np.dtype(variable.dtype).itemsize < 4:
        return None
    facts = lowering.facts
    summed = (a.ndim - 1,)
    left, right = pt.expand_dims(a, -1), pt.expand_dims(b, -3)
    kind = Kind.of(variable.dtype)
    size = facts.size(a) * facts.shape(b)[-1]
    factors = factors_of(left, facts) + factors_of(right, facts)
    if product := matrix_vector(factors, summed, kind, lowering):
        return wrapped(product, variable.dtype)
    sides = [cast(lowering.spread(side, size), kind) for side in (left, right)]
    return wrapped(sum_over(elementwise(operator.mul, *sides), summed, lowering), variable.dtype)


def factors_of(variable: Variable, facts: Facts) -> list[Variable]:
    """Tensors with as many axes as `variable`, whose product it is."""
    node = variable.owner
    if not node or not facts.is_dependent(variable) or not all(map(facts.is_fixed, node.inputs)):
        return [variable]
    if isinstance(node.op, DimShuffle):
        factors = factors_of(node.inputs[0], facts)
        return [variable] if len(factors) == 1 else [node.op(factor) for factor in factors]
    if scalar_name(node.op) == "Mul" and variable.dtype in ("float32", "float64", "int64"):
        return [factor for v in node.inputs for factor in factors_of(v, facts)]
    return [variable]


def matrix_vector(
    factors: Sequence[Variable], axes: tuple[int, ...], kind: Kind, lowering: Lowering
) -> Tensor | None:
    """The product summed over `axes`, if all that moves change lies along those axes alone."""
    facts = lowering.facts
    full = np.broadcast_shapes(*map(facts.shape, factors))
    kept = [axis for axis in range(len(full)) if axis not in axes]
    outer = [v for v in factors if any(facts.shape(v)[axis] != 1 for axis in kept)]
    inner = [v for v in factors if v not in outer]
    shape = tuple(full[axis] for axis in kept)
    rows = math.prod(full[axis] for axis in axes)
    if not outer or not inner or rows < 2 or 0 in shape or any(map(facts.is_dependent, outer)):
        return None
    along = tuple(length if axis in axes else 1 for axis, length in enumerate(full))
    if any(v.dtype == "uint64" for v in factors):
        return None
    # Doubles are quicker than integers, and as good while they hold every digit.
    if (
        kind is Kind.INT
        and rows * math.prod(max(map(abs, lowering.ties.ranges(v))) for v in factors) < 2**52
    ):
        kind = Kind.FLOAT
    parts = [cast(lowering(v), kind) for v in inner]
    weights = elementwise(lambda *x: functools.reduce(operator.mul, x), *parts, shape=along)
    matrix = functools.reduce(operator.mul, [v.astype(kind.value) for v in outer])
    if facts.shape(matrix) != full:  # this copies it
        matrix = pt.broadcast_to(matrix, full)
    matrix = matrix.transpose(*axes, *kept)
    if matrix in facts and np.count_nonzero(facts[matrix]) * _SPARSE_COST < math.prod(full):
        entries = np.reshape(facts[matrix], (rows, -1))
        return _sparse_product(reshape(weights, (rows,)), entries, shape, lowering)
    table = Table(lowering.layout, matrix, facts.shape(matrix))
    is_finite = abs(matrix.sum(dtype="float64")) < np.inf
    return MatrixVector(lowering.layout, weights, table, shape, lowering(is_finite))


def _sparse_product(
    weights: Tensor, matrix: np.ndarray, shape: Shape, lowering: Lowering
) -> Tensor:
    """For an adjacency matrix or group indicators: one term for each nonzero entry."""
    layout = lowering.layout
    rows, cells = matrix.nonzero()
    read = gather(weights, [Places(layout, rows, weights.size)], rows.shape)
    terms = elementwise(
        operator.mul, read, lowering(pt.constant(matrix[rows, cells], dtype=matrix.dtype.name))
    )
    sums = SegmentSum(layout, terms, shape, Places(layout, cells, matrix.shape[1]))
    if _is_finite(weights, lowering.facts):
        return sums
    # An infinite weight makes NaN of every cell that has a zero for it.
    is_bad = elementwise(
        lambda x: ex.cast(~ex.compare("lt", ex.absolute(x), math.inf), Kind.INT), weights
    )
    met = gather(is_bad, [Places(layout, rows, weights.size)], rows.shape)
    counts = sum_over(is_bad, (0,), lowering), SegmentSum(layout, met, shape, sums.cells)
    return elementwise(
        lambda x, bad, seen: ex.select(ex.compare("eq", bad, seen), x, math.nan), sums, *counts
    )


def _is_finite(x: Tensor, facts: Facts) -> bool:
    """Barring overflow, and taking the other steps' variables to be finite."""
    for part in ex.parts_of(x.generic):
        contents = part.value.contents if part.op == "load" else None
        if isinstance(contents, Variable) and contents in facts:
            if not np.all(np.isfinite(facts[contents])):
                return False
        elif part.op in _UNBOUNDED or (part.is_literal and not math.isfinite(part.value)):
            return False
    return True
