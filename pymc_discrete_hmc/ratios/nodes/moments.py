"""The weight, mean and spread of each cell, kept accurate wherever its members lie."""

from collections.abc import Sequence

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Block, Layout
from pymc_discrete_hmc.ratios.ir.paths import Index, dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Tensor, elementwise
from pymc_discrete_hmc.ratios.nodes.sums import RunningSum
from pymc_discrete_hmc.ratios.runtime.linear_algebra import CANCELLATION


class RunningMoments(RunningSum):
    """Sums of squares about one common number cancel if a cell lies far from it, in units of its
    own spread. So each cell sums about an anchor of its own: its first member, or else its mean.
    It takes a new anchor, and is added afresh, when what has passed through it dwarfs its spread.

    As a `RunningSum` it holds each cell's weighted sum about `centre`. No term reads that, but it
    is a candidate for a direction.
    """

    def __init__(
        self, layout: Layout, members: Sequence[Tensor], cells: int, floor: Expr, centre: Expr
    ) -> None:
        """`members` has the cells, the weights and the values, in one shape."""
        self.members, self.floor, self.centre = members, floor, centre
        terms = elementwise(lambda _, weight, value: weight * (value - centre), *members)
        super().__init__(layout, terms, (cells,), terms.size)
        self.inputs = members
        self.term_paths = prune([path for x in members for path in x.paths], terms.shape)
        self.kept = [layout.reserve(x.size, logged=True) if x.paths else None for x in members]

        def by_cell() -> Block:
            return layout.reserve(cells, logged=True, owner=self)

        self.anchor, self.weight, self.first, self.second = (by_cell() for _ in range(4))
        self.words = [self.block, self.anchor, self.weight, self.first, self.second, self.magnitude]
        weights = members[1].generic
        # Whole weights add up exactly. Others need a count to show an empty cell, and a guard.
        self.most_weight = weights.bounds[1] * terms.size if weights.within(0, 2**16) else None
        self.population, self.weight_magnitude = self.weight, None
        if self.most_weight is None:
            self.population, self.weight_magnitude = by_cell(), by_cell()
            self.words += [self.population, self.weight_magnitude]

    @property
    def moments(self) -> Tensor:
        """As `CellMoments` lays them out."""

        def element(index: Index) -> Expr:
            row, cell = index
            bounds = None if self.most_weight is None else (0, self.most_weight)
            weight = ex.load(self.weight, Kind.FLOAT, cell, bounds)
            anchor, first, second = (
                ex.load(block, Kind.FLOAT, cell) for block in (self.anchor, self.first, self.second)
            )
            shift = ex.call("divide", first, ex.select(ex.compare("eq", weight, 0), 1.0, weight))
            squares = second - first * shift
            squares = ex.select(ex.compare("lt", squares, 0), 0.0, squares)
            later = ex.select(ex.compare("eq", row, 1), anchor + shift, squares)
            return ex.select(ex.compare("eq", row, 0), weight, later)

        return Lazy(
            (3, self.size), element, [path.at([None, *path.entries]) for path in self.paths]
        )

    def update(self, code: Code) -> None:
        if code.initial:
            with code.loop(self.size) as cell:
                code(*(f"F[{block} + {cell}] = 0.0" for block in self.words))
        for index in dirty(code, self.term_paths, self.terms.shape):
            self._visit(code, index)
        if code.initial:
            with code.loops(self.shape) as (place,):
                self._keep_accurate(code, code.value(place))
        else:
            with self.each_change(code):
                self._keep_accurate(code, code.value(self.position))

    def _visit(self, code: Code, index: Index) -> None:
        position = code.value(ex.flatten(index, self.terms.shape))
        new = [code.value(x.at(index)) for x in self.members]
        kept = [
            (f"{x.kind.view}[{block} + {position}]", f"{block} + {position}", value)
            for x, block, value in zip(self.members, self.kept, new, strict=True)
            if block
        ]
        if code.initial:
            code(*(f"{word} = {value}" for word, _, value in kept))
            self._enter(code, *new)
            return
        old = self._held(code, index)
        # Two NaNs count as equal, so that a second visit logs nothing.
        changes = [
            f"(({a} != {b}) & (({a} == {a}) | ({b} == {b})))"
            for a, b in zip(new, old, strict=True)
            if a != b
        ]
        with code.block(f"if {' | '.join(changes)}:"):
            for word, address, value in kept:
                code.log(address)
                code(f"{word} = {value}")
            self._leave(code, *old)
            self._enter(code, *new)

    def _held(self, code: Code, index: Index) -> list[str]:
        """The cell, weight and value with which a member is counted."""
        position = code.value(ex.flatten(index, self.terms.shape))
        return [
            code.local(f"{x.kind.view}[{block} + {position}]") if block else code.value(x.at(index))
            for x, block in zip(self.members, self.kept, strict=True)
        ]

    def _enter(self, code: Code, cell: str, weight: str, value: str) -> None:
        with code.block(f"if {weight} != 0:"):
            self._open(code, cell)
            with code.block(f"if F[{self.population} + {cell}] == 0:"):
                self._clear(code, cell, anchor=value)
            self._count(code, cell, weight, value, "+")

    def _leave(self, code: Code, cell: str, weight: str, value: str) -> None:
        with code.block(f"if {weight} != 0:"):
            self._open(code, cell)
            self._count(code, cell, weight, value, "-")
            with code.block(f"if F[{self.population} + {cell}] == 0:"):
                self._clear(code, cell, anchor="0.0")

    def _open(self, code: Code, cell: str) -> None:
        """Log a cell when a move first changes it."""
        if code.initial:
            return
        with code.block(f"if I[{self.seen} + {cell}] != epoch:"):
            code(f"I[{self.seen} + {cell}] = epoch")
            self.note_change(code, cell)
            for block in self.words:
                code.log(f"{block} + {cell}")
            if self.previous:
                code(f"I[{self.previous} + {cell}] = I[{self.block} + {cell}]")

    def _clear(self, code: Code, cell: str, anchor: str) -> None:
        code(*(f"F[{x} + {cell}] = {anchor if x is self.anchor else 0.0}" for x in self.words))

    def _count(self, code: Code, cell: str, weight: str, value: str, sign: str) -> None:
        gap = code.local(f"{value} - F[{self.anchor} + {cell}]")
        square = code.local(f"{weight} * {gap} * {gap}")
        code(f"F[{self.block} + {cell}] {sign}= {weight} * ({value} - {code.value(self.centre)})")
        code(f"F[{self.first} + {cell}] {sign}= {weight} * {gap}")
        if not code.initial:
            code(f"F[{self.magnitude} + {cell}] += F[{self.second} + {cell}]")
        code(f"F[{self.second} + {cell}] {sign}= {square}")
        if self.weight_magnitude:
            code(f"F[{self.population} + {cell}] {sign}= 1.0")
        if self.weight_magnitude and not code.initial:
            code(f"F[{self.weight_magnitude} + {cell}] += F[{self.weight} + {cell}]")
        code(f"F[{self.weight} + {cell}] {sign}= {weight}")

    def _keep_accurate(self, code: Code, cell: str) -> None:
        weight, first, second, passed = (
            f"F[{block} + {cell}]"
            for block in (self.weight, self.first, self.second, self.magnitude)
        )
        room = f"{second} + {code.value(self.floor)} - ({passed} + {second}) * {CANCELLATION}"
        is_accurate = f"({first} * {first} <= ({room}) * {weight})"
        if self.weight_magnitude:
            is_accurate += f" & (F[{self.weight_magnitude} + {cell}] * {CANCELLATION} <= {weight})"
        with code.block(f"if not ({is_accurate}):"):
            self._add_afresh(code, cell)

    def _add_afresh(self, code: Code, cell: str) -> None:
        total, moment = code.local(0.0), code.local(0.0)
        with code.loops(self.terms.shape) as index:
            home, weight, value = self._held(code, index)
            with code.block(f"if ({home} == {cell}) & ({weight} != 0):"):
                code(f"{total} += {weight}; {moment} += {weight} * {value}")
        self._clear(code, cell, anchor=f"{moment} / {total}")
        with code.loops(self.terms.shape) as index:
            home, weight, value = self._held(code, index)
            with code.block(f"if ({home} == {cell}) & ({weight} != 0):"):
                self._count(code, cell, weight, value, "+")
        for block in filter(None, (self.magnitude, self.weight_magnitude)):
            code(f"F[{block} + {cell}] = 0.0")
