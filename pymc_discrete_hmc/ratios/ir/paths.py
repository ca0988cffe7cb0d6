"""Which elements of a tensor a move may change, and the loops that visit them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import NamedTuple, Protocol, TypeAlias

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[Expr, ...]

# Past this many paths, a node's body is written once, after a pass that lists the elements.
MAX_COPIES = 6


class Source(Protocol):
    """A tensor with memory, which knows what the present move has changed in it."""

    size: int

    @property
    def count(self) -> str:
        """The name of the variable that is nonzero after a change."""

    def each_change(self, code: Code) -> AbstractContextManager[None]: ...


class Loop(NamedTuple):
    """An index that runs from `start` up to `stop`."""

    symbol: Expr
    start: Expr
    stop: Expr


class Path(NamedTuple):
    """After a change of `source`, inside these loops and guards, these elements may change.

    An entry of None stands for the whole axis. A path may name too much, and paths may
    overlap: every update compares with what is stored, so a second visit does nothing.
    """

    source: Source
    binders: tuple[Loop | Expr, ...]
    entries: tuple[Expr | None, ...]

    def at(self, index: Iterable[Expr | None]) -> "Path":
        return self._replace(entries=tuple(index))

    def guarded(self, condition: Expr) -> "Path":
        return self if condition.equals(True) else self._replace(binders=(*self.binders, condition))

    def looped(self, start: Expr, stop: Expr, length: int) -> tuple["Path", Expr]:
        """The path inside one more loop, and that loop's counter, which stays below `length`."""
        symbol = ex.counter(f"loop{len(self.binders)}", length)
        return self._replace(binders=(*self.binders, Loop(symbol, start, stop))), symbol

    def explicit(self, shape: Shape) -> tuple["Path", Index]:
        """The path with a loop in place of each whole axis, and its index."""
        path = self
        index = []
        for entry, length in zip(self.entries, shape, strict=True):
            if entry is None:
                path, entry = path.looped(ex.literal(0), ex.literal(length), length)
            index.append(entry)
        return path.at(index), tuple(index)

    def covers(self, other: "Path") -> bool:
        return (
            self.source is other.source
            and self.binders == other.binders[: len(self.binders)]
            and all(a is None or a is b for a, b in zip(self.entries, other.entries, strict=True))
        )

    def is_single(self, shape: Shape) -> bool:
        """Whether each changed element of the source leads to at most one element."""
        has_loop = any(isinstance(binder, Loop) for binder in self.binders)
        return not has_loop and all(i or n == 1 for i, n in zip(self.entries, shape, strict=True))

    def is_whole(self, shape: Shape) -> bool:
        return all(i is None or n == 1 for i, n in zip(self.entries, shape, strict=True))


def prune(paths: Iterable[Path], shape: Shape) -> tuple[Path, ...]:
    """Drop the paths that are never taken, or that another covers."""
    if 0 in shape:
        return ()
    distinct = dict.fromkeys(
        path.at(ex.literal(0) if n == 1 else i for i, n in zip(path.entries, shape, strict=True))
        for path in paths
        if ex.literal(False) not in path.binders
    )
    return tuple(p for p in distinct if not any(q is not p and q.covers(p) for q in distinct))


def _each_path(code: Code, paths: Sequence[Path]) -> Iterator[Path]:
    """Yield each path while the code is inside its loops and guards."""
    for source in dict.fromkeys(path.source for path in paths):
        with source.each_change(code):
            for path in (path for path in paths if path.source is source):
                with ExitStack() as stack:
                    for binder in path.binders:
                        if isinstance(binder, Loop):
                            loop = code.loop(code.value(binder.start), code.value(binder.stop))
                            code.bind(binder.symbol, stack.enter_context(loop))
                        else:
                            stack.enter_context(code.block(f"if {code.value(binder)}:"))
                    yield path


def dirty(code: Code, paths: Sequence[Path], shape: Shape, once: bool = False) -> Iterator[Index]:
    """Yield an index for each place where the code visits elements that may have changed.

    In `init` that is every element. With `once`, no element is visited twice in a move.
    """
    if code.initial:
        with code.loops(shape) as index:
            yield index
    elif once or len(paths) > MAX_COPIES:
        yield from _listed(code, paths, shape)
    else:
        yield from _direct(code, paths, shape)


def _direct(code: Code, paths: Sequence[Path], shape: Shape) -> Iterator[Index]:
    for path in _each_path(code, paths):
        with code.loops(shape, path.entries) as index:
            yield index


def _listed(code: Code, paths: Sequence[Path], shape: Shape) -> Iterator[Index]:
    size = math.prod(shape)
    seen = code.layout.reserve(size)
    entries = code.layout.reserve(size)
    count = code.local(0)
    for index in _direct(code, paths, shape):
        position = code.value(ex.flatten(index, shape))
        with code.block(f"if I[{seen} + {position}] != epoch:"):
            code(f"I[{seen} + {position}] = epoch; I[{entries} + {count}] = {position}")
            code(f"{count} += 1")
    with code.loop(count) as entry:
        yield ex.unflatten(code.define(f"I[{entries} + {entry}]", bounds=(0, size - 1)), shape)


@contextmanager
def if_dirty(code: Code, paths: Sequence[Path]) -> Iterator[None]:
    """A block that runs once if any of the paths is taken, and always in `init`."""
    flags = ["True"]
    if not code.initial:
        flags = list(dict.fromkeys(path.source.count for path in paths if not path.binders))
        if guarded := [path for path in paths if path.binders]:
            flags.append(code.local(False))
            for _ in _each_path(code, guarded):
                code(f"{flags[-1]} = True")
    with code.block(f"if {' or '.join(flags) or False}:"):
        yield
