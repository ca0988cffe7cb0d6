"""Moving work from the sites onto the tables that they index: `f(T[z])` is `f(T)[z]`.

The table is computed once a draw, so a ratio pays for a load in place of a `log` or a sum.
"""

from collections.abc import Callable, Sequence
from typing import TypeGuard

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.gather import Gather, Steps, arrange, gather
from pymc_discrete_hmc.ratios.ir.paths import Shape
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor
from pymc_discrete_hmc.ratios.lowering import Lowering


def table_of(x: Tensor) -> Variable | None:
    """The PyTensor variable from which every element of `x` is read, if no move changes it."""
    source = x.source if isinstance(x, Gather) else x
    if isinstance(source, Table) and isinstance(source.contents, Variable):
        return pt.as_tensor(source.contents)
    return None


def is_lookup(x: Tensor) -> TypeGuard[Gather]:
    """Whether it reads a table that is not so large that lifting would add work."""
    if not isinstance(x, Gather) or table_of(x) is None:
        return False
    return x.source.size <= max(4 * x.size, 1024)


def scalar_of(x: Tensor) -> Variable | None:
    """The one value that all elements share, if no move changes it."""
    table = table_of(x)
    source = x.source if isinstance(x, Gather) else x
    return table.reshape(()) if table is not None and source.size == 1 else None


def lift_elementwise(
    function: Callable[..., Variable], inputs: Sequence[Tensor], shape: Shape, lowering: Lowering
) -> Tensor | None:
    """For inputs that are scalars, or read tables of one shape at the same places."""
    scalars = [scalar_of(x) for x in inputs]
    others = [x for x, scalar in zip(inputs, scalars, strict=True) if scalar is None]
    lookups = [x for x in others if is_lookup(x)]
    places = {(x.source.shape, *(pick.generic for pick in x.picks)) for x in lookups}
    if len(lookups) < len(others) or len(places) != 1:
        return None
    tables = [table_of(x) if s is None else s for x, s in zip(inputs, scalars, strict=True)]
    return gather(lowering(function(*tables)), lookups[0].picks, shape)


def table_axes(x: Gather, axes: Sequence[int]) -> list[int] | None:
    """The axes of the table that these axes of the lookup run through, if each has its own."""
    found = {x.whole_axis(axis): axis for axis in range(len(x.picks))}
    return [found[axis] for axis in axes] if all(axis in found for axis in axes) else None


def lift_reduction(
    reduce: Callable[..., Variable], x: Tensor, axes: Sequence[int], lowering: Lowering
) -> Tensor | None:
    """`sum(T[z], -1)` is `sum(T, -1)[z]`."""
    if not is_lookup(x) or (inner := table_axes(x, axes)) is None:
        return None
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    moved = [kept.index(axis) if axis in kept else None for axis in range(len(x.shape))]
    picks = [_without(pick, moved, kept) for a, pick in enumerate(x.picks) if a not in inner]
    table = lowering(reduce(table_of(x), axis=inner))
    return gather(table, picks, tuple(x.shape[axis] for axis in kept))


def _without(pick: Tensor, moved: Sequence[int | None], kept: Sequence[int]) -> Tensor:
    if isinstance(pick, Steps):
        return Steps(pick.values, None if pick.axis is None else moved[pick.axis], len(kept))
    return arrange(pick, moved, tuple(pick.shape[axis] for axis in kept))


def holds_throughout(x: Tensor, lowering: Lowering) -> ex.Expr | None:
    """For a condition read from a table: whether all of the table is true."""
    return lowering(pt.all(table_of(x))).generic if is_lookup(x) else None
