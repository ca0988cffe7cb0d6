"""A comparison or a rounding that asks PyTensor whenever a move brings it near a tie."""

from collections.abc import Callable, Sequence

from pymc_discrete_hmc.ratios.callbacks import Callback, View
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout, Region
from pymc_discrete_hmc.ratios.ir.paths import dirty
from pymc_discrete_hmc.ratios.ir.tensors import Table, Tensor
from pymc_discrete_hmc.ratios.nodes.calls import view_of
from pymc_discrete_hmc.ratios.nodes.stored import Stored


class Settled(Stored):
    """`quick`, unless a path of `near` leads to a true element. Then it is `exact(*arguments)`."""

    def __init__(
        self,
        layout: Layout,
        quick: Tensor,
        near: Tensor,
        exact: Callable,
        arguments: Sequence[Stored | Table],
    ) -> None:
        super().__init__(layout, quick.shape, quick.kind, quick.bounds)
        self.quick = quick
        self.near = near
        self.exact = exact
        self.arguments = arguments
        self.inputs = [quick, near, *arguments]
        self.answer = layout.reserve(self.size)
        self._function: Region | None = None

    def update(self, code: Code) -> None:
        is_asked = code.local(False)
        for index in dirty(code, self.near.paths, self.near.shape):
            code(f"{is_asked} |= {code.value(self.near.at(index))}")
        with code.block(f"if {is_asked}:"):
            # It raises only for a failed assertion or a bad index, which other nodes will find.
            code(f"{is_asked} = call_python(I[{self._attached(code.layout)}])")
        with code.block(f"if {is_asked}:"), code.loops(self.shape) as index:
            position = ex.flatten(index, self.shape)
            word = f"{self.kind.view}[{self.answer} + {code.value(position)}]"
            stored_as = Kind.FLOAT if self.kind is Kind.FLOAT else Kind.INT
            self.put(code, position, code.define(word, stored_as))
        with code.block("else:"):
            for index in dirty(code, self.quick.paths, self.shape):
                self.put(code, ex.flatten(index, self.shape), self.quick.at(index))

    def _attached(self, layout: Layout) -> Region:
        if self._function is None:
            inputs = [view_of(x, x.shape, x.kind) for x in self.arguments]
            output = View(self.answer.address, None, self.shape, self.kind is Kind.FLOAT)
            self._function = layout.reserve(1, contents=Callback(self.exact, inputs, [output]))
        return self._function
