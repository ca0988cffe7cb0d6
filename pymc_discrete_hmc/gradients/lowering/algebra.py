"""Matrix products, factors and solves. Small ones are spelt out, and large ones are blocks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from pymc_discrete_hmc.compat import Cholesky, SolveTriangular
from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import ZERO
from pymc_discrete_hmc.gradients.lowering.blocks import DataProduct
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.lowering import operation_name

_SHORT = 16  # terms in a product's element, or rows in a factor, that are spelt out
_MANY_PRODUCTS = 2**20


@rule.register
def _batch(op: Blockwise, node: Apply, lowering: Lowering) -> Ints | None:
    """The rules here take batches too."""
    core = op.core_op
    is_ours = isinstance(core, Dot | Cholesky | SolveTriangular)
    if is_ours and (result := rule(core, node, lowering)) is not None:
        return result
    if not lowering.facts.is_dependent(node.out):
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
            matrix, vectors = (
                (matrix, _flipped(lowering(other))) if is_left else (matrix.T, lowering(other))
            )
            if np.count_nonzero(matrix) > _SHORT * len(matrix):
                products = lowering.hand_over(DataProduct(matrix), vectors)
                return (_flipped(products) if is_left else products).reshape(shape)
    if facts.size(node.out) * facts.shape(a)[-1] > _MANY_PRODUCTS and facts.shape(a)[-1] > _SHORT:
        return None
    left, right = lowering(a)[..., None, :], _flipped(lowering(b))[..., None, :, :]
    return lowering.circuit.pairs(o.DOT, left, right).reshape(shape)


def _flipped(x: Ints) -> Ints:
    return np.swapaxes(x, -1, -2)


def _remainder(c: Circuit, whole: Ints, a: Ints, b: Ints) -> Ints:
    return c.apply(o.SUBTRACT, whole, c.pairs(o.DOT, a, b))


@rule.register
def _cholesky(op: Cholesky, node: Apply, lowering: Lowering) -> Ints | None:
    c, x = lowering.circuit, lowering(node.inputs[0])
    if x.shape[-1] > _SHORT:
        return None
    x = x if op.lower else _flipped(x)
    factor = np.full(x.shape, ZERO)
    for j in range(x.shape[-1]):
        column = _remainder(c, x[..., j:, j], factor[..., j:, :j], factor[..., j : j + 1, :j])
        factor[..., j : j + 1, j] = pivot = c.apply(o.ROOT, column[..., :1])
        factor[..., j + 1 :, j] = c.apply(o.DIVIDE, column[..., 1:], pivot)
    return factor if op.lower else _flipped(factor)


@rule.register
def _substitute(op: SolveTriangular, node: Apply, lowering: Lowering) -> Ints | None:
    c = lowering.circuit
    a, b = map(lowering, node.inputs)
    if a.shape[-1] > _SHORT or getattr(op, "trans", 0):
        return None
    b = b[..., None, :] if op.b_ndim == 1 else _flipped(b)  # a row for each side
    a = a[..., None, :, :]
    order: Any = slice(None, None, 1 if op.lower else -1)
    a, b = a[..., order, order], b[..., order]
    x = np.full(np.broadcast_shapes(a.shape[:-1], b.shape), ZERO)
    for i in range(x.shape[-1]):
        rest = _remainder(c, b[..., i], a[..., i, :i], x[..., :i])
        x[..., i] = rest if op.unit_diagonal else c.apply(o.DIVIDE, rest, a[..., i, i])
    return x[..., 0, order] if op.b_ndim == 1 else _flipped(x[..., order])
