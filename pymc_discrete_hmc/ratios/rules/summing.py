"""Choosing how to keep a sum up to date."""

import math

import numpy as np

from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Tensor, cast, elementwise, reshape
from pymc_discrete_hmc.ratios.lowering import Lowering
from pymc_discrete_hmc.ratios.nodes.folds import Fold
from pymc_discrete_hmc.ratios.nodes.sums import AxisSum
from pymc_discrete_hmc.ratios.rules.scalars import as_dtype

_SHORT = 16  # so few terms are added again as quickly as they are looked up and logged
_MAX_CACHED_TERMS = 50_000_000


def as_numbers(x: Tensor) -> Tensor:
    return cast(x, Kind.INT) if x.kind is Kind.BOOL else x


def wrapped(total: Tensor, dtype: str) -> Tensor:
    """A total in a narrow integer type. Wrapping once is the same as wrapping at every step."""
    if Kind.of(dtype) is not Kind.INT or np.dtype(dtype).itemsize == 8:
        return total
    return elementwise(lambda x: as_dtype(x, dtype), total)


def is_worth_tracking(x: Tensor, axes: tuple[int, ...]) -> bool:
    """Whether a move may change just a few of a cell's many terms."""
    long = [axis for axis in axes if x.shape[axis] > 1]
    is_partial = any(path.entries[axis] is not None for path in x.paths for axis in long)
    length = math.prod(x.shape[axis] for axis in axes)
    return is_partial and length > _SHORT and x.size <= _MAX_CACHED_TERMS


def sum_over(x: Tensor, axes: tuple[int, ...], lowering: Lowering) -> Tensor:
    shape = tuple(length for axis, length in enumerate(x.shape) if axis not in axes)
    length = math.prod(x.shape[axis] for axis in axes)
    if length == 1:
        return reshape(x, shape)
    if x.generic.is_literal and length:
        return Lazy(shape, lambda _: x.generic * length)
    if is_worth_tracking(x, axes):
        return AxisSum(lowering.layout, x, axes)
    return Fold(lowering.layout, x, axes, "sum")
