"""Operations that are recomputed whole: all at once, or for each changed element of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_discrete_hmc.ratios.callbacks import Callback, View
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout, Region
from pymc_discrete_hmc.ratios.ir.paths import Shape, dirty, if_dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Table, Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Stored


class PythonCall(NamedTuple):
    """A PyTensor function, which is compiled only if the schedule turns out to need it."""

    name: str  # of the operation, for the user
    compile: Callable[[], Callable]
    is_strict: bool  # an exception ends the move; otherwise the results are NaN

    def attach(self, layout: Layout, inputs: Sequence[View], outputs: Sequence[View]) -> Region:
        return layout.reserve(1, contents=Callback(self.compile(), list(inputs), list(outputs)))

    def write(self, code: Code, function: Region) -> None:
        with code.block(f"if not call_python(I[{function}]):"):
            if self.is_strict:
                code.leave("nan")


def view_of(x: Stored | Table, shape: Shape, kind: Kind, offset: int = 0) -> View:
    half = x.half.address if isinstance(x, Stored) and x.is_dense else None
    return View(x.block.address + offset, half, shape, kind is Kind.FLOAT)


class Recomputed(Stored):
    """The fallback: call PyTensor on views of the buffer whenever an input has changed."""

    def __init__(
        self,
        layout: Layout,
        call: PythonCall,
        arguments: Sequence[Stored | Table],
        results: Sequence[tuple[Shape, Kind]],
    ) -> None:
        sizes = [math.prod(shape) for shape, _ in results]
        super().__init__(layout, (max(sum(sizes), 2),), Kind.FLOAT, None, dense=True)
        self.call = call
        self.arguments = arguments
        self.inputs = arguments
        self._results = [(*result, sum(sizes[:k])) for k, result in enumerate(results)]
        self.outputs = [self._output(*result) for result in self._results]
        self._function: Region | None = None

    def _output(self, shape: Shape, kind: Kind, offset: int) -> Tensor:
        paths = [path.at([None] * len(shape)) for path in self.paths]
        output = Lazy(shape, lambda i: self.read(ex.flatten(i, shape) + offset, kind), paths)
        output.is_cheap = True
        return output

    def update(self, code: Code) -> None:
        self._function = self._function or self.call.attach(
            code.layout,
            [view_of(x, x.shape, x.kind) for x in self.arguments],
            [view_of(self, *result) for result in self._results],
        )
        with if_dirty(code, [path for x in self.arguments for path in x.paths]):
            self.other_half(code)
            self.call.write(code, self._function)


class Batched(Stored):
    """A function of the trailing axes, run on scratch copies of each changed batch element.

    `core` is a call of a runtime routine, with places for the pointers to the output and the
    inputs, or else a PyTensor function.
    """

    def __init__(
        self,
        layout: Layout,
        core: str | PythonCall,
        inputs: Sequence[Tensor],
        shape: Shape,
        kind: Kind,
        batch_ndim: int,
    ) -> None:
        super().__init__(layout, shape, kind, None)
        self.core = core
        self.inputs = inputs
        self.batch = shape[:batch_ndim]
        self.is_costly = True
        paths = [p for x in inputs for p in x.paths_in(self.batch + x.shape[batch_ndim:])]
        self.batch_paths = prune([path.at(path.entries[:batch_ndim]) for path in paths], self.batch)
        self.cores = [x.shape[batch_ndim:] for x in (self, *inputs)]
        self.scratch = [layout.reserve(math.prod(core)) for core in self.cores]
        self._function: Region | None = None

    def update(self, code: Code) -> None:
        for batch in dirty(code, self.batch_paths, self.batch, once=True):
            for x, core, block in zip(self.inputs, self.cores[1:], self.scratch[1:], strict=True):
                with code.loops(core) as index:
                    position = code.value(ex.flatten(index, core))
                    code(f"{x.kind.view}[{block} + {position}] = {code.value(x.at(batch + index))}")
            self._run_core(code)
            with code.loops(self.cores[0]) as index:
                position = code.value(ex.flatten(index, self.cores[0]))
                stored_as = Kind.FLOAT if self.kind is Kind.FLOAT else Kind.INT
                result = code.define(f"{self.kind.view}[{self.scratch[0]} + {position}]", stored_as)
                self.put(code, ex.flatten(batch + index, self.shape), result)

    def _run_core(self, code: Code) -> None:
        if isinstance(self.core, str):
            code(self.core.format(*(f"shifted(F, {block})" for block in self.scratch)))
            return
        output, *inputs = (
            View(block.address, None, core, x.kind is Kind.FLOAT)
            for x, core, block in zip((self, *self.inputs), self.cores, self.scratch, strict=True)
        )
        self._function = self._function or self.core.attach(code.layout, inputs, [output])
        self.core.write(code, self._function)
