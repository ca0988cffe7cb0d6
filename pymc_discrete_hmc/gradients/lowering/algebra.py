"""Matrix products, factors and solves. Small ones are spelt out, and large ones are blocks."""

import itertools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pytensor.graph import Apply, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_discrete_hmc.compat import (
    Cholesky,
    CholeskySolve,
    Det,
    MatrixInverse,
    SLogDet,
    Solve,
    SolveTriangular,
)
from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import ONE, ZERO
from pymc_discrete_hmc.gradients.lowering.blocks import DataProduct
from pymc_discrete_hmc.gradients.lowering.elementwise import FORMULAS
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.lowering import operation_name

_WITH_BATCHES = Dot, Cholesky, SolveTriangular, CholeskySolve, Solve, MatrixInverse, Det, SLogDet

_SHORT = 16  # terms in a product's element, or rows in a factor, that are spelt out
_FEW_PIVOTS = 8
_FEW_PRODUCTS, _MANY_PRODUCTS = 2**15, 2**20


@rule.register
def _batch(op: Blockwise, node: Apply, lowering: Lowering) -> Ints | list[Ints] | None:
    """The rules here take batches too."""
    core = op.core_op
    if isinstance(core, _WITH_BATCHES) and (result := rule(core, node, lowering)) is not None:
        return result
    if len(node.outputs) > 1 or not lowering.facts.is_dependent(node.out):
        return None
    batched = Blockwise(core, signature=op.signature)
    return lowering.by_rows(
        operation_name(op), batched, lowering.operands(node), op.batch_ndim(node)
    )


@rule.register
def _product(op: Dot, node: Apply, lowering: Lowering) -> Ints | None:
    a, b = node.inputs
    a, b = pt.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    facts, shape = lowering.facts, lowering.facts.shape(node.out)
    for data, other, is_left in ((a, b, True), (b, a, False)):
        if data in facts and np.prod(facts.shape(data)[:-2]) == 1:
            matrix = facts[data].reshape(facts.shape(data)[-2:])
            matrix = matrix if is_left else matrix.T
            if np.count_nonzero(matrix) > _SHORT * len(matrix):
                parts = [lowering(other)]
                if (gate := _gate(other, facts)) is not None:
                    parts.append(np.broadcast_to(lowering(gate), parts[0].shape))
                vectors = np.concatenate([_flipped(x) if is_left else x for x in parts], axis=-1)
                products = lowering.hand_over(DataProduct(matrix, gate is not None), vectors)
                return (_flipped(products) if is_left else products).reshape(shape)
    if facts.size(node.out) * facts.shape(a)[-1] > _MANY_PRODUCTS and facts.shape(a)[-1] > _SHORT:
        return None
    left, right = lowering(a)[..., None, :], _flipped(lowering(b))[..., None, :, :]
    return lowering.circuit.pairs(o.DOT, left, right).reshape(shape)


def _gate(x: Variable, facts: Facts) -> Variable | None:
    """Whole numbers, at whose zeros no continuous variable can change `x`."""
    if x.owner is None or x in facts:
        return None
    op, inputs, name = x.owner.op, x.owner.inputs, scalar_name(x.owner.op)
    if isinstance(op, DimShuffle):
        return None if (inner := _gate(inputs[0], facts)) is None else op(inner)
    if name == "Switch" and inputs[2] in facts and not inputs[0].dtype.startswith("float"):
        return inputs[0]
    for factor in inputs if name in ("Mul", "Cast") else ():
        if facts.is_dependent(factor) and not factor.dtype.startswith("float"):
            return factor
        if (gate := _gate(factor, facts)) is not None:
            return gate
    return None


def _flipped(x: Ints) -> Ints:
    return np.swapaxes(x, -1, -2)


def _remainder(c: Circuit, whole: Ints, a: Ints, b: Ints) -> Ints:
    return c.apply(o.SUBTRACT, whole, c.pairs(o.DOT, a, b))


def _is_small(x: Ints, products: int) -> bool:
    """For these matrices, and work of about that many products."""
    return x.shape[-1] <= _SHORT or products <= _FEW_PRODUCTS


def _lower_factor(c: Circuit, x: Ints) -> Ints:
    factor: Ints = np.full(x.shape, ZERO)
    for j in range(x.shape[-1]):
        column = _remainder(c, x[..., j:, j], factor[..., j:, :j], factor[..., j : j + 1, :j])
        factor[..., j : j + 1, j] = pivot = c.apply(o.ROOT, column[..., :1])
        factor[..., j + 1 :, j] = c.apply(o.DIVIDE, column[..., 1:], pivot)
    return factor


@rule.register
def _cholesky(op: Cholesky, node: Apply, lowering: Lowering) -> Ints | None:
    c, x = lowering.circuit, lowering(node.inputs[0])
    if not _is_small(x, x.size * x.shape[-1] // 6):
        return None
    return _lower_factor(c, x) if op.lower else _flipped(_lower_factor(c, _flipped(x)))


def _is_definite(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    c, x = lowering.circuit, lowering(node.inputs[0])
    if x.shape[-1] > _SHORT:
        return None
    return c.combine(o.ALL, c.apply(o.LESS, ZERO, _lower_factor(c, _flipped(x)).diagonal()))


if hasattr(multivariate, "PosDefMatrix"):  # PyMC 5's check of a correlation matrix
    rule.register(multivariate.PosDefMatrix, _is_definite)


def _substituted(c: Circuit, a: Ints, b: Ints, is_lower: bool, is_unit: bool = False) -> Ints:
    """The solution for a triangular `a`. `b` is a matrix too."""
    order: Any = slice(None, None, 1 if is_lower else -1)
    a, b = a[..., None, order, order], _flipped(b)[..., order]  # a row for each side
    x: Ints = np.full(np.broadcast_shapes(a.shape[:-1], b.shape), ZERO)
    for i in range(x.shape[-1]):
        rest = _remainder(c, b[..., i], a[..., i, :i], x[..., :i])
        x[..., i] = rest if is_unit else c.apply(o.DIVIDE, rest, a[..., i, i])
    return _flipped(x[..., order])


def _eliminated(c: Circuit, a: Ints, b: Ints) -> tuple[Ints, Ints, Ints]:
    """With partial pivoting: an upper triangular `a`, `b` to match, and the sign of the swaps."""
    batch, n = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-1]
    rows = np.concatenate([np.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b)], axis=-1)
    sign = np.full((*batch, 1), ONE)
    for j, i in itertools.combinations(range(n), 2):
        top, low = rows[..., j, j:], rows[..., i, j:]
        swaps = c.apply(o.LESS, *(c.apply(o.ABSOLUTE, x[..., :1]) for x in (top, low)))
        top[...], low[...] = c.apply(o.SELECT, swaps, low, top), c.apply(o.SELECT, swaps, top, low)
        sign = c.apply(o.SELECT, swaps, c.apply(o.NEGATE, sign), sign)
        share = c.apply(o.SELECT, top[..., :1], c.apply(o.DIVIDE, low[..., :1], top[..., :1]), ZERO)
        low[..., 1:] = _remainder(c, low[..., 1:], share[..., None], top[..., 1:, None])
    return rows[..., :n], rows[..., n:], sign[..., 0]


def _solution(c: Circuit, op: Any, a: Ints, b: Ints) -> Ints | None:
    if isinstance(op, SolveTriangular):
        is_plain = not getattr(op, "trans", 0)
        return _substituted(c, a, b, op.lower, op.unit_diagonal) if is_plain else None
    if isinstance(op, CholeskySolve):
        a = a if op.lower else _flipped(a)
        return _substituted(c, _flipped(a), _substituted(c, a, b, True), False)
    if a.shape[-1] > _FEW_PIVOTS or op.assume_a not in ("gen", "sym", "her", "pos"):
        return None
    if op.assume_a != "gen":  # only one triangle is read
        a = np.where(np.tri(a.shape[-1], dtype=bool) == op.lower, a, _flipped(a))
    return _substituted(c, *_eliminated(c, a, b)[:2], False)


@rule.register(SolveTriangular)
@rule.register(CholeskySolve)
@rule.register(Solve)
def _solve(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    a, b = map(lowering, node.inputs)
    if not _is_small(a, lowering.facts.size(node.out) * a.shape[-1] // 2):
        return None
    x = _solution(lowering.circuit, op, a, b[..., None] if op.b_ndim == 1 else b)
    return x[..., 0] if x is not None and op.b_ndim == 1 else x


@rule.register
def _inverse(op: MatrixInverse, node: Apply, lowering: Lowering) -> Ints | None:
    c, a = lowering.circuit, lowering(node.inputs[0])
    if a.shape[-1] > _FEW_PIVOTS:
        return None
    return _substituted(c, *_eliminated(c, a, c.constant(np.eye(a.shape[-1])))[:2], False)


@rule.register(Det)
@rule.register(SLogDet)
def _determinant(op: Any, node: Apply, lowering: Lowering) -> Ints | list[Ints] | None:
    c, a = lowering.circuit, lowering(node.inputs[0])
    if a.shape[-1] > _FEW_PIVOTS:
        return None
    upper, _, sign = _eliminated(c, a, a[..., :0])
    pivots = upper.diagonal(0, -2, -1)
    factors = pivots if isinstance(op, Det) else FORMULAS["Sign"](c, pivots)
    product = FORMULAS["Mul"](c, sign, *np.moveaxis(factors, -1, 0))
    if isinstance(op, Det):
        return product
    return [product, c.combine(o.SUM, c.apply(o.LOG, c.apply(o.ABSOLUTE, pivots)))]
