"""Reading a mean as a short sum of products, each of a known factor and an element of a parent.

Unlike the columns of `design.py`, both the factor and the element may change with the sites.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot, Sum

from pymc_discrete_hmc.collapse.picks import Tracer, Untraceable, moved_inputs
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.model.graphs import constant, doubles, spread
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.lowering import operation_name

MAX_PRODUCTS = 8  # a move costs their square, for each observation that it reaches


class Product(NamedTuple):
    """`factor * elements[cell]`, with the parents' elements end to end. Both broadcast."""

    cell: Variable
    factor: Variable


def products_of(view: ModelView, mean: Variable, parents: Sequence[Variable]) -> list[Product]:
    """They sum to the mean, less a part without the parents. Else it raises `Untraceable`."""
    return _Reader(view, parents)(mean)


class _Reader:
    def __init__(self, view: ModelView, parents: Sequence[Variable]) -> None:
        self._tracer = Tracer(view, parents)
        self._facts = view.facts

    def __call__(self, x: Variable) -> list[Product]:
        if not self._tracer.involves(x):
            return []
        try:
            pick = self._tracer(x)
        except Untraceable:
            products = self._apart(x.owner)
            _require_few(len(products))
            return products
        factor = constant(1.0) if pick.scale is None else pick.scale
        if pick.mask is not None:
            factor = pt.switch(pick.mask, factor, np.float64(0))
        return [Product(constant(0) if pick.cell is None else pick.cell, factor)]

    def _apart(self, node: Apply) -> list[Product]:
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        involved = [k for k, x in enumerate(node.inputs) if self._tracer.involves(x)]
        if not node.outputs[0].dtype.startswith("float"):
            raise Untraceable("a rounding")
        if isinstance(op, Dot):
            return self(_as_sum(*node.inputs))
        if isinstance(op, Sum):
            return self._summed(node.inputs[0], op.axis)
        if moved_inputs(node) == involved == [0]:
            replay = functools.partial(self._tracer.replay, node)
            return [Product(*(replay({0: x}) for x in part)) for part in self(node.inputs[0])]
        if (products := self._elementwise(scalar_name(op), node.inputs, involved)) is None:
            raise Untraceable(f"the operation {operation_name(op)}")
        return products

    def _elementwise(
        self, name: str | None, inputs: Sequence[Variable], involved: list[int]
    ) -> list[Product] | None:
        if name in ("Add", "Cast"):
            return [part for x in inputs for part in self(x)]
        if name in ("Sub", "Neg"):
            kept = self(inputs[0]) if name == "Sub" else []
            return kept + [Product(cell, -factor) for cell, factor in self(inputs[-1])]
        if name == "Mul" and len(involved) == 1:
            known = [doubles(x) for k, x in enumerate(inputs) if k not in involved]
            scale = functools.reduce(operator.mul, known)
            return [Product(cell, factor * scale) for cell, factor in self(inputs[involved[0]])]
        if name == "TrueDiv" and involved == [0]:
            return [Product(cell, factor / inputs[1]) for cell, factor in self(inputs[0])]
        if name == "Switch" and 0 not in involved:
            nothing = Product(constant(0), constant(0.0))
            pairs = itertools.zip_longest(self(inputs[1]), self(inputs[2]), fillvalue=nothing)
            return [Product(*map(functools.partial(pt.switch, inputs[0]), *pair)) for pair in pairs]
        return None

    def _summed(self, x: Variable, axes: Sequence[int] | None) -> list[Product]:
        shape = self._facts.shape(x)
        summed = range(x.ndim) if axes is None else [axis % x.ndim for axis in axes]
        _require_few(math.prod(shape[axis] for axis in summed))
        entries = [range(n) if axis in summed else [slice(None)] for axis, n in enumerate(shape)]
        return [
            Product(*(spread(array, shape, self._facts)[index] for array in part))
            for part in self(x)
            for index in itertools.product(*entries)
        ]


def _as_sum(left: Variable, right: Variable) -> Variable:
    """A matrix product."""
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    return (left[..., None] * (right if left.ndim == 1 else right[..., None, :, :])).sum(axis=-2)


def _require_few(count: int) -> None:
    if count > MAX_PRODUCTS:
        raise Untraceable(f"a sum of more than {MAX_PRODUCTS} terms")
