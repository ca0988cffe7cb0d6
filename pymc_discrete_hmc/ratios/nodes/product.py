"""A fixed matrix times a vector that moves change."""

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Shape, if_dirty
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored


class MatrixVector(Stored):
    """`weights @ matrix`. A changed weight adds a multiple of one contiguous row."""

    def __init__(
        self, layout: Layout, weights: Tensor, matrix: Table, shape: Shape, is_finite: Tensor
    ) -> None:
        super().__init__(layout, shape, weights.kind, None, dense=True)
        self.is_finite = is_finite  # all of the matrix
        self._suffix = "" if self.kind is Kind.FLOAT else "_exactly"
        self.weights = Store(layout, weights, keep_previous=True)
        self.matrix = matrix
        self.inputs = [self.weights]

    def change_of_weight(self) -> ex.Expr:
        return self.weights.new_value - self.weights.old_value

    def update(self, code: Code) -> None:
        if code.initial:
            self._compute_afresh(
                code, code.local(f"shifted({self.kind.view}, {self.other_half(code)})")
            )
            return
        add = f"add_row{self._suffix}"
        with if_dirty(code, self.weights.paths):
            start = code.local(f"shifted({self.kind.view}, {self.block} + I[{self.half}])")
            out = code.local(f"shifted({self.kind.view}, {self.other_half(code)})")
            precise, is_first = code.local(True), code.local(True)
            with self.weights.each_change(code):
                offset = code.value(self.weights.position * self.size)
                weight = code.value(self.change_of_weight())
                row = f"shifted({self.kind.view}, {self.matrix.block} + {offset})"
                rest = f"{row}, {weight}, {self.size}"
                # Two calls, since LLVM vectorises in place only where it sees that it is so.
                with code.block(f"if {is_first}:"):
                    code(f"{precise} &= {add}({out}, {start}, {rest}); {is_first} = False")
                with code.block("else:"):
                    code(f"{precise} &= {add}({out}, {out}, {rest})")
            with code.block(f"if not {precise}:"):
                self._compute_afresh(code, out)

    def _compute_afresh(self, code: Code, out: str) -> None:
        arrays = ", ".join(
            f"shifted({self.kind.view}, {x.block})" for x in (self.matrix, self.weights)
        )
        sizes = f"{self.weights.size}, {self.size}"
        is_finite = code.value(self.is_finite.generic)
        code(f"combine_rows{self._suffix}({out}, {arrays}, {sizes}, {is_finite})")
