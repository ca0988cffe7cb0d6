"""Reductions that keep no terms: a cell that may have changed is computed again."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Index, Path, dirty, if_dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored

Operation: TypeAlias = Literal["sum", "product", "max", "min"]

# For floats and for integers: the value of an empty reduction, and one step. A NaN wins.
_START = {
    "sum": (0.0, 0),
    "product": (1.0, 1),
    "max": ("-inf", 1 - 2**63),
    "min": ("inf", 2**63 - 1),
}
_STEP = {
    "sum": ("accumulate({0}, {1})", "{0} + {1}"),
    "product": ("{0} * {1}", "{0} * {1}"),
    "max": ("select(({1} > {0}) | ({1} != {1}), {1}, {0})", "max({0}, {1})"),
    "min": ("select(({1} < {0}) | ({1} != {1}), {1}, {0})", "min({0}, {1})"),
}


class Fold(Stored):
    """A reduction along some axes, whose changed cells are worked out afresh."""

    def __init__(
        self, layout: Layout, x: Tensor, axes: tuple[int, ...], operation: Operation
    ) -> None:
        self.x = x
        self.axes = axes
        self.operation = operation
        shape = self._kept(x.shape)
        self.cell_paths = prune([path.at(self._kept(path.entries)) for path in x.paths], shape)
        dense = math.prod(shape) > 1 and all(path.is_whole(shape) for path in self.cell_paths)
        super().__init__(layout, shape, x.kind, self._result_bounds(), dense)
        self.inputs = [x]

    def _kept(self, entries: Sequence) -> tuple:
        return tuple(entry for axis, entry in enumerate(entries) if axis not in self.axes)

    def _result_bounds(self) -> Bounds:
        bounds = self.x.bounds
        count = math.prod(self.x.shape[axis] for axis in self.axes)
        if self.operation == "sum":
            return bounds and (bounds[0] * count, bounds[1] * count)
        return None if self.operation == "product" else bounds

    def update(self, code: Code) -> None:
        if not self.is_dense:
            for cell in dirty(code, self.cell_paths, self.shape, once=True):
                self.put(code, ex.flatten(cell, self.shape), self._compute(code, cell))
            return
        with if_dirty(code, self.cell_paths):
            start = self.other_half(code)
            with code.loops(self.shape) as cell:
                result = code.value(self._compute(code, cell))
                position = code.value(ex.flatten(cell, self.shape))
                code(f"{self.kind.view}[{start} + {position}] = {result}")

    def _compute(self, code: Code, cell: Index) -> Expr:
        column = int(self.kind is not Kind.FLOAT)
        kept = iter(cell)
        fixed = [None if axis in self.axes else next(kept) for axis in range(len(self.x.shape))]
        total = code.local(_START[self.operation][column])
        with code.vectorised(self.x.shape, fixed) as index:
            term = code.value(self.x.at(index))
            code(f"{total} = {_STEP[self.operation][column].format(total, term)}")
        return code.define(total, self.kind)


class Extremum(Fold):
    """A long max or min, searched again only when a change reaches or leaves the extreme."""

    def __init__(
        self, layout: Layout, x: Tensor, axes: tuple[int, ...], operation: Operation
    ) -> None:
        values = Store(layout, x, keep_previous=True)
        super().__init__(layout, values, axes, operation)
        self.cell_paths = tuple(self._if_extreme(path, values) for path in self.cell_paths)

    def _if_extreme(self, path: Path, values: Store) -> Path:
        # This reads the node's own memory, but all guards are tested before any cell is written.
        extreme = self.at(self._kept(ex.unflatten(values.position, values.shape)))
        inside = "lt" if self.operation == "max" else "gt"
        was_inside = ex.compare(inside, values.old_value, extreme)
        return path.guarded(~(was_inside & ex.compare(inside, values.new_value, extreme)))
