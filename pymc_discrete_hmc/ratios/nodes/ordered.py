"""Results that depend on the order of the elements: cumulative sums, sorts and inverses."""

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import dirty, if_dirty
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored


class CumulativeSum(Stored):
    """Along the last axis, added again from a row's first change. Nothing is ever subtracted."""

    def __init__(self, layout: Layout, x: Tensor, dense: bool) -> None:
        super().__init__(layout, x.shape, x.kind, None, dense)
        self.terms = Store(layout, x, keep_previous=True)
        self.inputs = [self.terms]
        self.length = x.shape[-1]
        self.rows = self.size // self.length

    def update(self, code: Code) -> None:
        if self.is_dense:
            self._update_densely(code)
        elif code.initial:
            zero = code.value(ex.cast(ex.literal(0), self.kind))
            with code.loop(self.rows) as row:
                start = code.local(f"{row} * {self.length}")
                self._add_up(code, start, f"{start} + {self.length}", zero)
        else:
            self._update_rows(code)

    def _update_densely(self, code: Code) -> None:
        """For a single row: copy the sums before the first change, and add up the rest."""
        view, terms = self.kind.view, self.terms
        with if_dirty(code, terms.paths):
            first = code.local(0 if code.initial else self.size)
            old = code.local(f"{self.block} + I[{self.half}]")
            new = self.other_half(code)
            if not code.initial:
                with terms.each_change(code):
                    code(f"{first} = min({first}, {code.value(terms.position)})")
                with code.loop(first) as i:
                    code(f"I[{new} + {i}] = I[{old} + {i}]")
            total = code.local(f"{view}[{new} + {first} - 1] if {first} else 0")
            with code.loop(first, self.size) as i:
                code(f"{total} += {view}[{terms.block} + {i}]; {view}[{new} + {i}] = {total}")

    def _update_rows(self, code: Code) -> None:
        terms, view = self.terms, self.kind.view
        row = ex.quotient(terms.position, self.length)
        firsts, lasts, seen = (code.layout.reserve(self.rows) for _ in range(3))
        with terms.each_change(code):
            name, position = code.value(row), code.value(terms.position)
            with code.block(f"if I[{seen} + {name}] != epoch:"):
                code(f"I[{seen} + {name}] = epoch; I[{firsts} + {name}] = {position}")
                code(f"I[{lasts} + {name}] = {position}")
            code(f"I[{firsts} + {name}] = min(I[{firsts} + {name}], {position})")
            code(f"I[{lasts} + {name}] = max(I[{lasts} + {name}], {position})")
        for (row,) in dirty(code, [p.at([row]) for p in terms.paths], (self.rows,), once=True):
            name = code.value(row)
            first, last = code.local(f"I[{firsts} + {name}]"), code.local(f"I[{lasts} + {name}]")
            swapped = [
                f"(I[{terms.block} + {a}] == I[{terms.previous} + {b}])"
                for a, b in ((first, last), (last, first))
            ]
            # Two terms that trade places leave every later sum as it was.
            is_swap = " & ".join([f"({terms.count} == 2)", *swapped])
            stop = code.local(f"select({is_swap}, {last}, ({name} + 1) * {self.length})")
            before = (
                f"{view}[{self.block} + {first} - 1] if {first} > {name} * {self.length} else 0"
            )
            self._add_up(code, first, stop, before)

    def _add_up(self, code: Code, start: str, stop: str, before: str) -> None:
        total = code.local(before)
        with code.loop(start, stop) as i:
            code(f"{total} += {self.kind.view}[{self.terms.block} + {i}]")
            self.put(code, code.define(i), code.define(total, self.kind))


class Sorted(Stored):
    """A vector of integers in rising order."""

    def __init__(self, layout: Layout, x: Tensor) -> None:
        super().__init__(layout, x.shape, Kind.INT, x.bounds, dense=True)
        self.values = Store(layout, x, keep_previous=True)
        self.inputs = [self.values]

    def update(self, code: Code) -> None:
        values = self.values
        with if_dirty(code, values.paths):
            old = code.local(values.block if code.initial else f"{self.block} + I[{self.half}]")
            new = self.other_half(code)
            with code.loop(self.size) as i:
                code(f"I[{new} + {i}] = I[{old} + {i}]")
            if code.initial:
                code(f"heap_sort(shifted(I, {new}), {self.size})")
                return
            with values.each_change(code):
                change = f"{code.value(values.old_value)}, {code.value(values.new_value)}"
                code(f"replace_sorted(shifted(I, {new}), {self.size}, {change})")


class Inverse(Stored):
    """The argsort of permutations along the last axis."""

    is_permutation = True

    def __init__(self, layout: Layout, x: Tensor) -> None:
        super().__init__(layout, x.shape, Kind.INT, (0, x.shape[-1] - 1))
        self.inputs = [x]

    def update(self, code: Code) -> None:
        (x,) = self.inputs
        for index in dirty(code, x.paths, x.shape):
            item = ex.clamp(x.at(index), 0, x.shape[-1] - 1)
            self.put(code, ex.flatten([*index[:-1], item], x.shape), index[-1])
