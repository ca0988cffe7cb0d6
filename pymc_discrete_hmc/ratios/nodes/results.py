"""Where the graph ends: terms of the log density, conditions and statistics."""

from collections.abc import Sequence

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import dirty, if_dirty
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Node, Store, Stored
from pymc_discrete_hmc.ratios.nodes.sums import RunningSum


class Terms(Node):
    """Adds `new - old` of each changed term to the result. There is no grand total to drift.

    Terms that all change together are cached as one sum. Their loop also tests `conditions` of
    the same shape, which often share the costly part of the formula.
    """

    def __init__(self, layout: Layout, x: Tensor, conditions: Sequence[Tensor] = ()) -> None:
        self.inputs = [x, *conditions]
        self.is_costly = bool(x.paths) and x.is_whole and x.size >= 16
        self.cache = layout.reserve(1 if x.is_whole else x.size, logged=True)
        # A few terms for each changed element are simply all logged: a log whose length never
        # varies is undone without a mispredicted branch.
        self.logs_all = all(path.is_single(x.shape) for path in x.paths)
        if self.logs_all:
            self.cache.repeats = sum(path.source.size for path in x.paths)

    def update(self, code: Code) -> None:
        x, *conditions = self.inputs
        if x.is_whole:
            with if_dirty(code, x.paths):
                total, failures = code.local(0.0), code.local(0)
                with code.vectorised(x.shape) as index:
                    code(f"{total} = accumulate({total}, {code.value(x.at(index))})")
                    for condition in conditions:
                        code(f"{failures} |= select({code.value(condition.at(index))}, 0, -1)")
                code(f"ok &= {failures} == 0")
                self._replace(code, str(self.cache), total)
            return
        for index in dirty(code, x.paths, x.shape):
            address = f"{self.cache} + {code.value(ex.flatten(index, x.shape))}"
            self._replace(code, address, code.value(x.at(index)))

    def _replace(self, code: Code, address: str, new: str) -> None:
        if code.initial:
            code(f"F[{address}] = {new}; total += {new}")
            return
        old = code.local(f"F[{address}]")
        code(f"I[L] = {address}; F[L + 1] = {old}")
        if self.logs_all:
            code(f"L += 2; F[{address}] = {new}")
        else:  # the entry is kept only if the value has changed, which bounds the log
            changed = code.local(f"({new} < {old}) | ({new} > {old})")
            code(f"L += 2 * {changed}; F[{address}] = select({changed}, {new}, {old})")
        code(f"total += select({new} != {old}, {new} - {old}, 0.0)")


class Require(Node):
    """Conditions that hold in the current state, so that they need no cache.

    Nothing is tested while `certain` is true.
    """

    def __init__(self, x: Tensor, certain: Expr) -> None:
        self.inputs = [x]
        self.certain = certain

    def update(self, code: Code) -> None:
        (x,) = self.inputs
        with code.block(f"if {code.value(~self.certain)}:"):
            for index in dirty(code, x.paths, x.shape):
                code(f"ok &= {code.value(x.at(index))}")


class StatisticList(Node):
    """Lists how the move has changed each statistic, for the kernels to read."""

    def __init__(self, layout: Layout, parts: Sequence[Tensor], sums: Sequence[RunningSum]) -> None:
        for x in sums:
            x.previous = layout.reserve(x.size, owner=x)
        self.stores: list[Stored] = [*(Store(layout, x, keep_previous=True) for x in parts), *sums]
        self.inputs = self.stores
        self.changes = layout.reserve(2 * sum(x.size for x in self.stores))

    def update(self, code: Code) -> None:
        if code.initial:
            code(f"I[CHANGES] = {self.changes}; I[QUIET] = 0")
            return
        with code.block("if not I[QUIET]:"):
            self._list(code)

    def _list(self, code: Code) -> None:
        count = code.local(0)
        first = 0
        for store in self.stores:
            with store.each_change(code):
                entry = code.local(f"{self.changes} + 2 * {count}")
                code(f"I[{entry}] = {code.value(store.position + first)}; {count} += 1")
                code(f"F[{entry} + 1] = {code.value(store.new_value - store.old_value)}")
            first += store.size
        code(f"I[CHANGE_COUNT] = {count}")
