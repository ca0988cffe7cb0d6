"""Tensors with memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout, Region
from pymc_discrete_hmc.ratios.ir.paths import Index, Path, Shape, dirty, if_dirty, prune
from pymc_discrete_hmc.ratios.ir.tensors import Tensor


class Node:
    """Something that a move updates, after the nodes that its `inputs` read."""

    inputs: Sequence[Tensor] = ()
    is_costly = False  # worth skipping once the move is known to be impossible
    number = -1  # its place in the schedule

    def update(self, code: Code) -> None:
        raise NotImplementedError


class Stored(Tensor, Node):
    """A sparse tensor logs and lists each element that changes.

    A dense one is rewritten whole, into the other of its two halves, and logs only the word that
    says which half is current.
    """

    is_cheap = True
    lists_unchanged = False  # for a node that writes no element twice in a move

    def __init__(
        self, layout: Layout, shape: Shape, kind: Kind, bounds: Bounds, dense: bool = False
    ) -> None:
        Tensor.__init__(self, shape)
        self._kind = kind
        self._bounds = bounds
        self.is_dense = self.is_costly = dense
        self._half_size = -(-self.size // 8) * 8
        words = 2 * self._half_size if dense else max(self.size, 1)
        self.block = layout.reserve(words, logged=not dense, owner=self)
        self.half = layout.reserve(1, logged=True, owner=self)
        self.changed = layout.reserve(self.size)
        self.previous: Region | None = None  # by position, valid for the changed elements
        self.position = ex.counter(f"changed{id(self)}", self.size)
        index = (None,) * len(shape) if dense else ex.unflatten(self.position, shape)
        self.paths = prune([Path(self, (), index)], shape)

    @property
    def count(self) -> str:
        return f"n{self.number}"

    def read(self, position: Expr, kind: Kind, bounds: Bounds = None) -> Expr:
        start = ex.load(self.half, Kind.INT) if self.is_dense else ex.literal(0)
        return ex.load(self.block, kind, start + position, bounds)

    def element(self, index: Index) -> Expr:
        return self.read(ex.flatten(index, self.shape), self._kind, self._bounds)

    def changed_position(self, entry: str) -> str:
        return f"I[{self.changed} + {entry}]"

    @contextmanager
    def each_change(self, code: Code) -> Iterator[None]:
        if self.is_dense or self.size == 1:
            with code.block(f"if {self.count}:"):
                yield
        else:
            with code.loop(self.count, is_short=True) as entry:
                code.bind(self.position, code.local(self.changed_position(entry)))
                yield

    @property
    def new_value(self) -> Expr:
        """Inside `each_change`: the changed element."""
        return self.read(self.position, self.kind)

    @property
    def old_value(self) -> Expr:
        """Inside `each_change`: what it was before the move."""
        assert self.previous is not None
        return ex.load(self.previous, self.kind, self.position)

    def other_half(self, code: Code) -> str:
        """Make the spare half current, and give its address."""
        if code.initial:
            code(f"I[{self.half}] = 0")
            return str(self.block)
        code.log(self.half)
        code(f"I[{self.half}] = {self._half_size} - I[{self.half}]; {self.count} = 1")
        return code.local(f"{self.block} + I[{self.half}]")

    def put(self, code: Code, place: Expr, value: Expr) -> None:
        """Write one element of a sparse tensor."""
        position = code.value(place)
        word = code.word(value)
        address = f"{self.block} + {position}"
        if code.initial:
            code(f"I[{address}] = {word}")
            return
        with code.block("if True:" if self.lists_unchanged else f"if {word} != I[{address}]:"):
            if self.previous:
                code(f"I[{self.previous} + {position}] = I[{address}]")
            code.log(address)
            code(f"I[{address}] = {word}")
            self.note_change(code, position)

    def note_change(self, code: Code, position: str) -> None:
        code(f"I[{self.changed} + {self.count}] = {position}; {self.count} += 1")


class Store(Stored):
    """A computed tensor kept in memory. A value that comes out unchanged stops here."""

    def __init__(self, layout: Layout, x: Tensor, keep_previous: bool = False) -> None:
        dense = x.is_whole and x.size > 1 and not keep_previous
        super().__init__(layout, x.shape, x.kind, x.bounds, dense)
        self.inputs = [x]
        self.previous = layout.reserve(self.size, owner=self) if keep_previous else None

    def update(self, code: Code) -> None:
        (x,) = self.inputs
        if not self.is_dense:
            for index in dirty(code, x.paths, x.shape):
                self.put(code, ex.flatten(index, x.shape), x.at(index))
            return
        with if_dirty(code, x.paths):
            start = self.other_half(code)
            with code.vectorised(x.shape) as index:
                position = code.value(ex.flatten(index, x.shape))
                code(f"{x.kind.view}[{start} + {position}] = {code.value(x.at(index))}")
