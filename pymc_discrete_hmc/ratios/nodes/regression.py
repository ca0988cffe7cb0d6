"""The fit of a regression whose prior variances the moves change."""

from typing import NamedTuple

from pymc_discrete_hmc.ratios.callbacks import SpecialFunction
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import if_dirty
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored
from pymc_discrete_hmc.ratios.runtime.regression import (
    FIT_ADDRESSES,
    FIT_SETTINGS,
    compiled_update,
    fit_memory,
)


class FitTables(NamedTuple):
    """None stands for a table that the fit will not read."""

    columns: Table  # one after another
    y: Table
    weights: Table
    gram: Table | None
    moments: Table | None
    scalars: Table  # the precision, y'Wy, and the shares that count as collinear and as delicate


class _UpdateFunction(SpecialFunction):
    """A compiled function whose address each process finds for itself."""

    @property
    def address(self) -> int:
        return compiled_update().address


class SubsetFit(Stored):
    """`1 - R²` if `is_flat`, and otherwise the log evidence."""

    def __init__(self, layout: Layout, variances: Tensor, tables: FitTables, is_flat: bool) -> None:
        super().__init__(layout, (), Kind.FLOAT, None)
        self.variances = Store(layout, variances, keep_previous=True)  # so it lists its changes
        self.inputs = [self.variances]
        self.tables = tables
        self.is_costly = True
        rows, width = tables.y.size, variances.size
        capacity = min(width, rows - 1 if is_flat else 2 * rows)
        flags = (is_flat, tables.gram is not None, tables.weights.size > 1)
        self.settings = [rows, width, capacity, *map(int, flags)]
        self.memory = layout.reserve(fit_memory(rows, width, capacity))
        self.update_address = layout.reserve(1, contents=_UpdateFunction("fit"))

    def update(self, code: Code) -> None:
        count = 0 if code.initial else self.variances.count
        arguments = f"I, {self.memory}, shifted(I, {self.variances.changed}), {count}"
        with if_dirty(code, self.variances.paths):
            if code.initial:
                self._describe(code)
            call = f"call_address(I[{self.update_address}], ({arguments}))"
            self.put(code, ex.literal(0), code.define(call, Kind.FLOAT))

    def _describe(self, code: Code) -> None:
        """Tell the routines, which are the same for all models, where things are."""
        *arrays, scalars = self.tables
        addresses = [x.block if x else 0 for x in (*arrays, self.variances, scalars)]
        for start, words in ((FIT_SETTINGS, self.settings), (FIT_ADDRESSES, addresses)):
            for offset, word in enumerate(words, start):
                code(f"I[{self.memory} + {offset}] = {word}")
