"""The text of one generated function.

Each expression is computed once, in the outermost loop that allows it: LLVM cannot move a load
past a store into the same buffer. This is sound because an expression reads only nodes that are
already up to date. A node reads its own memory in statements, which are never shared or moved.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout

_INFIX = {
    "add": "+", "sub": "-", "mul": "*", "divide": "/", "floor_divide": "//", "modulo": "%",
    "power": "**", "and": "&", "or": "|", "xor": "^",
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=",
}  # fmt: skip
_PREFIX = {"neg": "-", "not": "not ", "invert": "~"}
_BUILT_IN = {"abs", "min", "select", "quotient", "remainder", "log_gamma"}
_VECTORISED = {"exp", "log", "log1p"}


@dataclass
class _Scope:
    """A block of generated lines, with the expressions that have names in it."""

    barrier: bool  # nothing inside may move out: an index may be valid only here
    lines: list[str] = field(default_factory=list)
    names: dict[Expr, str] = field(default_factory=dict)


class Code:
    """The body of `init` if `initial`, else of `delta`.

    Both have the buffer as `I` and `F`, the result so far as `total`, and the conditions so far
    as `ok`. `delta` also has `epoch`, and the end of the undo log as `L`.
    """

    def __init__(self, layout: Layout, initial: bool) -> None:
        self.layout = layout
        self.initial = initial
        self._scopes = [_Scope(barrier=True)]
        self._numbers = itertools.count()
        self._vectorised = False

    def __call__(self, *lines: str) -> None:
        self._scopes[-1].lines += lines

    @property
    def lines(self) -> list[str]:
        return self._scopes[0].lines

    def local(self, text: object) -> str:
        """A new variable, which statements may change."""
        name = f"v{next(self._numbers)}"
        self(f"{name} = {text}")
        return name

    def define(self, text: str, kind: Kind = Kind.INT, bounds: Bounds = None) -> Expr:
        """A value that is read here and now, for use in expressions."""
        name = self.local(text)
        return self.bind(ex.symbol(name, kind, bounds), name)

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    def bind(self, symbol: Expr, name: str, depth: int = -1) -> Expr:
        """From now on the name stands for the expression, within the block at this depth."""
        if not symbol.is_literal:
            self._scopes[depth].names[symbol] = name
        return symbol

    def value(self, expression: Expr) -> str:
        """A name or literal that holds the expression."""
        return self._place(expression)[0]

    def word(self, expression: Expr) -> str:
        """The expression as it is stored. All NaNs get one pattern, so that they compare equal."""
        if expression.kind is not Kind.FLOAT:
            return self.value(ex.cast(expression, Kind.INT))
        is_number = ex.compare("eq", expression, expression)
        return f"to_bits({self.value(ex.select(is_number, expression, math.nan))})"

    def _place(self, expression: Expr) -> tuple[str, int]:
        if expression.is_literal:
            return (f"({expression.value})" if expression.value < 0 else f"{expression.value}"), 0
        for depth, scope in enumerate(self._scopes):
            if expression in scope.names:
                return scope.names[expression], depth
        placed = [self._place(arg) for arg in expression.args]
        barriers = [depth for depth, scope in enumerate(self._scopes) if scope.barrier]
        depth = max(barriers + [depth for _, depth in placed])
        name = self._scopes[depth].names[expression] = f"t{next(self._numbers)}"
        text = self._spell(expression, [arg for arg, _ in placed])
        self._scopes[depth].lines.append(f"{name} = {text}")
        return name, depth

    def _spell(self, expression: Expr, args: list[str]) -> str:
        op = expression.op
        listed = ", ".join(args)
        if op == "symbol":
            raise LookupError(f"{expression.value} is used outside its loop")
        if op == "load":
            address = f"{expression.value}" + ("" if args == ["0"] else f" + {args[0]}")
            test = " != 0" if expression.kind is Kind.BOOL else ""
            return f"{expression.kind.view}[{address}]{test}"
        if op == "special":  # the last argument is Cython's flag to skip dispatch
            return f"call_address(I[{expression.value}], ({listed}, np.int32(0)))"
        if op in _INFIX:
            return f" {_INFIX[op]} ".join(args)
        if op in _PREFIX:
            return _PREFIX[op] + args[0]
        if op in _VECTORISED and self._vectorised:
            return f"vector_{op}({listed})"
        module = "" if op in _BUILT_IN else "np." if hasattr(np, op) else "math."
        return f"{module}{op}({listed})"

    @contextmanager
    def block(self, header: str, barrier: bool = True) -> Iterator[None]:
        self._scopes.append(_Scope(barrier))
        yield
        body = self._scopes.pop().lines or ["pass"]
        self(header, *(f"    {line}" for line in body))

    @contextmanager
    def loop(self, *limits: object, barrier: bool = True, is_short: bool = False) -> Iterator[str]:
        """LLVM is told not to unroll a loop that `is_short` in most moves."""
        name = f"i{next(self._numbers)}"
        kind = "few" if is_short else "range"
        with self.block(f"for {name} in {kind}({', '.join(map(str, limits))}):", barrier):
            yield name

    @contextmanager
    def loops(
        self, shape: Sequence[int], index: Sequence[Expr | None] | None = None
    ) -> Iterator[tuple[Expr, ...]]:
        """Run over the axes for which `index` has no entry, and give the whole index."""
        with ExitStack() as stack:
            entries = []
            for length, entry in zip(shape, index or [None] * len(shape), strict=True):
                if entry is None and length != 1:
                    name = stack.enter_context(self.loop(length, barrier=length == 0))
                    entry = self.bind(ex.counter(name, length), name)
                entries.append(entry or ex.literal(0))
            yield tuple(entries)

    @contextmanager
    def vectorised(
        self, shape: Sequence[int], index: Sequence[Expr | None] | None = None
    ) -> Iterator[tuple[Expr, ...]]:
        """As `loops`, with the `exp` and `log` that SIMD can do if the inner loop is long."""
        lengths = [n for axis, n in enumerate(shape) if n != 1 and not (index and index[axis])]
        self._vectorised = bool(lengths) and lengths[-1] >= 16
        with self.loops(shape, index) as whole_index:
            yield whole_index
        self._vectorised = False

    def log(self, address: object) -> None:
        """Note a word's present contents in the undo log."""
        self(f"I[L] = {address}; I[L + 1] = I[{address}]; L += 2")

    def leave(self, result: str) -> None:
        self(*([] if self.initial else ["I[LOG_END] = L"]), f"return {result}")
