"""Operations along axes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Max, Min, Prod, Sum
from pytensor.tensor.math import Any as AnyOp
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import ONE, ZERO
from pymc_discrete_hmc.gradients.lowering.elementwise import any_of, larger, smaller, truth
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.terms import holds_sum
from pymc_discrete_hmc.ratios.lowering import operation_name

_LONGEST_RUN = 10_000  # of a running sum that is spelt out
_LONGEST_SORT = 12


def _axes(axis: Any, x: Ints) -> tuple[int, ...]:
    return tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis) % max(x.ndim, 1))


def _rows(x: Ints, axis: Any) -> Ints:
    """With these axes last, and joined."""
    axes = _axes(axis, x)
    kept = [k for k in range(x.ndim) if k not in axes]
    length = int(np.prod([x.shape[k] for k in axes]))
    return x.transpose(*kept, *axes).reshape(*(x.shape[k] for k in kept), length)


def _by_halves(join: Callable[[Ints, Ints], Ints], rows: Ints) -> Ints | None:
    while (half := rows.shape[-1] // 2) > 0:
        joined = join(rows[..., :half], rows[..., half : 2 * half])
        rows = np.concatenate([joined, rows[..., 2 * half :]], axis=-1)
    return rows[..., 0] if rows.shape[-1] else None


@rule.register
def _sum(op: Sum, node: Apply, lowering: Lowering) -> Ints | None:
    (x,) = node.inputs
    is_plain = holds_sum(node.out, x)
    return lowering.circuit.combine(o.SUM, _rows(lowering(x), op.axis)) if is_plain else None


@rule.register
def _product(op: Prod, node: Apply, lowering: Lowering) -> Ints | None:
    (x,) = node.inputs
    multiply = functools.partial(lowering.circuit.apply, o.MULTIPLY)
    return _by_halves(multiply, _rows(lowering(x), op.axis)) if holds_sum(node.out, x) else None


@rule.register(Max)
@rule.register(Min)
def _extreme(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    join = functools.partial(larger if isinstance(op, Max) else smaller, lowering.circuit)
    return _by_halves(join, _rows(lowering(node.inputs[0]), op.axis))


@rule.register(All)
@rule.register(AnyOp)
def _logic(op: Any, node: Apply, lowering: Lowering) -> Ints:
    (x,) = node.inputs
    circuit = lowering.circuit
    tests = _rows(lowering(x) if x.dtype == "bool" else truth(circuit, lowering(x)), op.axis)
    return circuit.combine(o.ALL, tests) if isinstance(op, All) else any_of(circuit, tests)


@rule.register(Softmax)
@rule.register(LogSoftmax)
def _softmax(op: Any, node: Apply, lowering: Lowering) -> Ints:
    circuit, x = lowering.circuit, lowering(node.inputs[0])
    total = circuit.pairs(o.LOG_DOT, _rows(x, op.axis), ZERO)
    logs = circuit.apply(o.SUBTRACT, x, np.expand_dims(total, _axes(op.axis, x)))
    return circuit.apply(o.EXP, logs) if isinstance(op, Softmax) else logs


@rule.register
def _running(op: CumOp, node: Apply, lowering: Lowering) -> Ints | None:
    x = lowering(node.inputs[0])
    x, axis = (x.ravel(), 0) if op.axis is None else (x, op.axis)
    if not 0 < x.shape[axis] <= _LONGEST_RUN:
        return None
    join = functools.partial(lowering.circuit.apply, o.ADD if op.mode == "add" else o.MULTIPLY)
    return np.stack(list(itertools.accumulate(np.moveaxis(x, axis, 0), join)), axis)


def _sorted(circuit: Circuit, rows: Ints) -> Ints:
    """By swaps of neighbours. NaN goes last."""
    rows = rows.copy()
    for turn in range(rows.shape[-1]):
        a, b = rows[..., turn % 2 : -1 : 2], rows[..., turn % 2 + 1 :: 2]
        is_number = circuit.apply(o.EQUAL, a, a)
        swaps = circuit.apply(o.SELECT, is_number, circuit.apply(o.LESS, b, a), ONE)
        a[...], b[...] = circuit.apply(o.SELECT, swaps, b, a), circuit.apply(o.SELECT, swaps, a, b)
    return rows


@rule.register(SortOp)
@rule.register(ArgSortOp)
def _sort(op: Any, node: Apply, lowering: Lowering) -> Ints | None:
    x, *settings = node.inputs
    if not all(v in lowering.facts for v in settings):
        return None
    axis = int(lowering.facts[settings[0]]) if settings else op.axis
    rows = np.moveaxis(lowering(x), axis, -1)
    if isinstance(op, SortOp) and rows.shape[-1] <= _LONGEST_SORT:
        return np.moveaxis(_sorted(lowering.circuit, rows), -1, axis)
    method = "sort" if isinstance(op, SortOp) else "argsort"
    results = lowering.by_rows(
        operation_name(op),
        lambda batch: getattr(batch, method)(axis=1, kind=op.kind),
        [(rows, x.dtype)],
        rows.ndim - 1,
    )
    return np.moveaxis(results, -1, axis)
