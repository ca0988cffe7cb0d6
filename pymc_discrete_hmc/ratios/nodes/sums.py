"""Running sums: keep every term, and add `new - old` to its cell."""

import math

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Index, Shape, dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Groups, Places, Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Stored
from pymc_discrete_hmc.ratios.runtime.linear_algebra import CANCELLATION


class RunningSum(Stored):
    """`out[cell(i)] += terms[i]`. Subclasses say which cell a term belongs to.

    A float sum that should return to 0 may return to -1e-17, and a `log` after it would then
    reject a valid move in silence. So each cell tracks the `magnitude` that has passed through
    it, and is added afresh when that dwarfs its total. The same test covers slow drift, and an
    infinity that leaves the sum. Sums of whole numbers need none of this.
    """

    def __init__(self, layout: Layout, terms: Tensor, shape: Shape, most_terms: int) -> None:
        ends = terms.bounds and ex.hull([terms.bounds, (0, 0)])
        bounds = ends and (ends[0] * most_terms, ends[1] * most_terms)
        super().__init__(layout, shape, terms.kind, bounds)
        self.terms = terms
        self.inputs = [terms]
        self.term_paths = terms.paths
        self.is_exact = self.kind is Kind.INT or self.bounds is not None
        self.cache = layout.reserve(terms.size, logged=True)
        self.magnitude = layout.reserve(self.size, logged=True)
        self.seen = layout.reserve(self.size)

    def cell(self, index: Index) -> Expr:
        raise NotImplementedError

    def add_afresh(self, code: Code, total: str, cell: Expr) -> None:
        """Add the cached terms of one cell to `total`."""
        raise NotImplementedError

    def update(self, code: Code) -> None:
        if code.initial:
            with code.loop(self.size) as cell:
                code(f"I[{self.block} + {cell}] = 0")
                if not self.is_exact:
                    code(f"I[{self.magnitude} + {cell}] = 0")
        for index in dirty(code, self.term_paths, self.terms.shape):
            position = code.value(ex.flatten(index, self.terms.shape))
            term, cell = code.value(self.terms.at(index)), code.value(self.cell(index))
            (self.enter if code.initial else self.replace)(code, position, term, cell)
        if not (code.initial or self.is_exact):
            self._restore_precision(code)

    def enter(self, code: Code, position: str, term: str, cell: str) -> None:
        view = self.kind.view
        code(f"{view}[{self.cache} + {position}] = {term}; {view}[{self.block} + {cell}] += {term}")

    def replace(self, code: Code, position: str, term: str, cell: str) -> None:
        old = code.local(f"{self.kind.view}[{self.cache} + {position}]")
        with code.block(f"if {self.differs(term, old)}:"):
            self.keep(code, position, term)
            self.add(code, cell, term, old)

    def differs(self, new: str, old: str) -> str:
        if self.is_exact:
            return f"({new} != {old})"
        return f"({new} != {old}) & (({new} == {new}) | ({old} == {old}))"

    def keep(self, code: Code, position: str, term: str) -> None:
        code.log(f"{self.cache} + {position}")
        code(f"{self.kind.view}[{self.cache} + {position}] = {term}")

    def add(self, code: Code, cell: str, new: str, old: str) -> None:
        first = f"{self.count} == 0" if self.size == 1 else f"I[{self.seen} + {cell}] != epoch"
        with code.block(f"if {first}:"):
            code(f"I[{self.seen} + {cell}] = epoch")
            self.note_change(code, cell)
            code.log(f"{self.block} + {cell}")
            if self.previous:
                code(f"I[{self.previous} + {cell}] = I[{self.block} + {cell}]")
            if not self.is_exact:
                code.log(f"{self.magnitude} + {cell}")
        if not self.is_exact:
            code(f"F[{self.magnitude} + {cell}] += abs({old}) + abs(F[{self.block} + {cell}])")
        code(f"{self.kind.view}[{self.block} + {cell}] += {new} - {old}")

    def _restore_precision(self, code: Code) -> None:
        with self.each_change(code):
            cell = code.value(self.position)
            total, magnitude = f"F[{self.block} + {cell}]", f"F[{self.magnitude} + {cell}]"
            with code.block(f"if not {magnitude} * {CANCELLATION} <= abs({total}):"):
                fresh = code.local(0.0)
                self.add_afresh(code, fresh, self.position)
                code(f"{total} = {fresh}; {magnitude} = 0.0")


class AxisSum(RunningSum):
    """A running sum along some axes."""

    def __init__(self, layout: Layout, terms: Tensor, axes: tuple[int, ...]) -> None:
        shape = tuple(n for axis, n in enumerate(terms.shape) if axis not in axes)
        super().__init__(layout, terms, shape, math.prod(terms.shape[axis] for axis in axes))
        self.axes = axes

    def cell(self, index: Index) -> Expr:
        return ex.flatten([i for axis, i in enumerate(index) if axis not in self.axes], self.shape)

    def add_afresh(self, code: Code, total: str, cell: Expr) -> None:
        kept = iter(ex.unflatten(cell, self.shape))
        shape = self.terms.shape
        fixed = [None if axis in self.axes else next(kept) for axis in range(len(shape))]
        with code.loops(shape, fixed) as index:
            code(f"{total} += F[{self.cache} + {code.value(ex.flatten(index, shape))}]")


class SegmentSum(RunningSum):
    """Each term has a fixed cell."""

    def __init__(self, layout: Layout, terms: Tensor, shape: Shape, cells: Places) -> None:
        super().__init__(layout, terms, shape, terms.size)
        self.cells, self.groups = cells, Groups(layout, cells.contents, self.size)

    def cell(self, index: Index) -> Expr:
        return self.cells.at(index)

    def add_afresh(self, code: Code, total: str, cell: Expr) -> None:
        with code.loop(*map(code.value, self.groups.span(cell))) as entry:
            position = code.value(self.groups.member(code.define(entry)))
            code(f"{total} += F[{self.cache} + {position}]")


class ScatterSum(RunningSum):
    """A move may also send a term to another cell."""

    def __init__(self, layout: Layout, terms: Tensor, shape: Shape, cells: Tensor) -> None:
        super().__init__(layout, terms, shape, terms.size)
        self.cells = cells
        self.inputs = [terms, cells]
        self.term_paths = prune(terms.paths + cells.paths, terms.shape)
        self.homes = layout.reserve(terms.size, logged=True)

    def cell(self, index: Index) -> Expr:
        return self.cells.at(index)

    def enter(self, code: Code, position: str, term: str, cell: str) -> None:
        super().enter(code, position, term, cell)
        code(f"I[{self.homes} + {position}] = {cell}")

    def replace(self, code: Code, position: str, term: str, cell: str) -> None:
        old = code.local(f"{self.kind.view}[{self.cache} + {position}]")
        home = code.local(f"I[{self.homes} + {position}]")
        with code.block(f"if {self.differs(term, old)} | ({cell} != {home}):"):
            if self.terms.paths:
                self.keep(code, position, term)
            code.log(f"{self.homes} + {position}")
            code(f"I[{self.homes} + {position}] = {cell}")
            self.add(code, home, "0", old)
            self.add(code, cell, term, "0")

    def add_afresh(self, code: Code, total: str, cell: Expr) -> None:
        name = code.value(cell)
        with code.loop(self.terms.size) as position:
            is_here = f"I[{self.homes} + {position}] == {name}"
            code(f"{total} += select({is_here}, F[{self.cache} + {position}], 0.0)")
