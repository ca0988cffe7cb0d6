"""The weight, mean and spread of each cell, kept accurate wherever its members lie."""

from collections.abc import Sequence

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Index, dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Tensor, elementwise
from pymc_discrete_hmc.ratios.nodes.sums import RunningSum
from pymc_discrete_hmc.ratios.runtime.moments import ANCHOR, FIRST, RECORD, SECOND, WEIGHT


class RunningMoments(RunningSum):
    """Each cell has a record, which `runtime/moments.py` describes.

    As a `RunningSum` it holds each cell's weighted sum about `centre`. No term reads that, but it
    is a candidate for a direction.
    """

    def __init__(
        self, layout: Layout, members: Sequence[Tensor], cells: int, floor: Expr, centre: Expr
    ) -> None:
        """`members` has the cells, the weights and the values, in one shape."""
        self.members = members
        self.floor = floor
        self.centre = centre
        terms = elementwise(lambda _, weight, value: weight * (value - centre), *members)
        super().__init__(layout, terms, (cells,), terms.size)
        self.inputs = members
        self.term_paths = prune([path for x in members for path in x.paths], terms.shape)
        self.kept = [layout.reserve(x.size, logged=bool(x.paths)) for x in members]
        self.records = layout.reserve(RECORD * cells, logged=True, owner=self)
        self.is_inexact = not members[1].generic.within(0, 2**16)

    @property
    def moments(self) -> Tensor:
        """As `CellMoments` lays them out."""
        each = self.members[1].bounds
        bounds = (0, each[1] * self.terms.size) if each and not self.is_inexact else None

        def element(index: Index) -> Expr:
            row = index[0]
            record = index[1] * RECORD
            weight = ex.load(self.records, Kind.FLOAT, record + WEIGHT, bounds)
            anchor, first, second = (
                ex.load(self.records, Kind.FLOAT, record + k) for k in (ANCHOR, FIRST, SECOND)
            )
            shift = ex.call("divide", first, ex.select(ex.compare("eq", weight, 0), 1.0, weight))
            squares = second - first * shift
            squares = ex.select(ex.compare("lt", squares, 0), 0.0, squares)
            later = ex.select(ex.compare("eq", row, 1), anchor + shift, squares)
            return ex.select(ex.compare("eq", row, 0), weight, later)

        paths = [path.at([None, *path.entries]) for path in self.paths]
        return Lazy((3, self.size), element, paths)

    def update(self, code: Code) -> None:
        if code.initial:
            with code.loop(self.size) as cell:
                code(f"clear_cell({self._record(cell)}, 0.0); F[{self.block} + {cell}] = 0.0")
        for index in dirty(code, self.term_paths, self.terms.shape):
            self._visit(code, index)
        if code.initial:
            with code.loop(self.size) as cell:
                self._mend(code, cell)
        else:
            with self.each_change(code):
                self._mend(code, code.value(self.position))

    def _record(self, cell: str) -> str:
        return f"shifted(F, {self.records} + {RECORD} * {cell})"

    def _visit(self, code: Code, index: Index) -> None:
        position = code.value(ex.flatten(index, self.terms.shape))
        new = [code.value(x.at(index)) for x in self.members]
        places = [f"{block} + {position}" for block in self.kept]
        words = [f"{x.kind.view}[{at}]" for x, at in zip(self.members, places, strict=True)]
        if code.initial:
            code(*(f"{word} = {value}" for word, value in zip(words, new, strict=True)))
            self._change(code, "enter_cell", *new)
            return
        moving = [k for k, x in enumerate(self.members) if x.paths]
        old = [code.local(words[k]) if k in moving else new[k] for k in range(3)]
        with code.block(f"if {' | '.join(self.differs(new[k], old[k]) for k in moving)}:"):
            for k in moving:
                code.log(places[k])
                code(f"{words[k]} = {new[k]}")
            self._change(code, "leave_cell", *old)
            self._change(code, "enter_cell", *new)

    def differs(self, new: str, old: str) -> str:
        """Two NaNs count as equal, so that a second visit logs nothing."""
        return f"(({new} != {old}) & (({new} == {new}) | ({old} == {old})))"

    def _change(self, code: Code, routine: str, cell: str, weight: str, value: str) -> None:
        if not code.initial:
            self._open(code, cell)
        code(f"{routine}({self._record(cell)}, {weight}, {value}, {self.is_inexact})")
        term = f"select({weight} != 0, {weight} * ({value} - {code.value(self.centre)}), 0.0)"
        code(f"F[{self.block} + {cell}] {'+' if routine == 'enter_cell' else '-'}= {term}")

    def _open(self, code: Code, cell: str) -> None:
        """Log a cell when a move first changes it."""
        with code.block(f"if I[{self.seen} + {cell}] != epoch:"):
            code(f"I[{self.seen} + {cell}] = epoch")
            self.note_change(code, cell)
            code.log(f"{self.block} + {cell}")
            code(f"L = log_cell(I, L, {self.records} + {RECORD} * {cell}, {self.is_inexact})")
            if self.previous:
                code(f"I[{self.previous} + {cell}] = I[{self.block} + {cell}]")

    def _mend(self, code: Code, cell: str) -> None:
        pairs = zip(self.members, self.kept, strict=True)
        arrays = ", ".join(f"shifted({x.kind.view}, {block})" for x, block in pairs)
        settings = f"{code.value(self.floor)}, {self.is_inexact}"
        code(f"mend_cell({self._record(cell)}, {cell}, {settings}, ({arrays}, {self.terms.size}))")
