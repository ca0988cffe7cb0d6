"""The sites themselves, as tensors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Shape
from pymc_discrete_hmc.ratios.nodes.stored import Stored


class Sampled(Stored):
    """The sites of one variable, or of a stack of them. `firsts` has the first site of each."""

    def __init__(
        self, layout: Layout, shape: Shape, bounds: tuple[int, int], firsts: Sequence[int]
    ) -> None:
        super().__init__(layout, shape, Kind.INT, bounds)
        self.firsts = firsts
        self.row = self.size // len(firsts)
        self.labels = range(bounds[0], bounds[1] + 1)

    @contextmanager
    def if_own(self, code: Code, site: str) -> Iterator[str]:
        """A block that runs if the site is one of these, and its position among them."""
        raise NotImplementedError


class Adjacent(Sampled):
    """Sites that follow one another, and are read where they lie."""

    def __init__(
        self, layout: Layout, shape: Shape, bounds: tuple[int, int], firsts: Sequence[int]
    ) -> None:
        super().__init__(layout, shape, bounds, firsts)
        self.block = layout.sites(firsts[0], self.size, self)
        self._is_alone = self.size == layout.site_count

    def changed_position(self, entry: str) -> str:
        if self._is_alone:  # the copy lets LLVM see that all loops of a one-site move agree
            return f"select(count == 1, first_site, sites[{entry}])"
        return super().changed_position(entry)

    @contextmanager
    def if_own(self, code: Code, site: str) -> Iterator[str]:
        position = code.local(f"{site} - {self.firsts[0]}")
        with code.block(f"if ({position} >= 0) & ({position} < {self.size}):"):
            yield position

    def update(self, code: Code) -> None:
        """List this variable's share of the move. The sites are already written."""
        if code.initial:
            return
        if self._is_alone:
            code(f"{self.count} = count")
            return
        with code.loop("count", is_short=True) as k, self.if_own(code, f"sites[{k}]") as position:
            self.note_change(code, position)


class Scattered(Sampled):
    """A copy of variables between which others lie."""

    def __init__(
        self, layout: Layout, shape: Shape, bounds: tuple[int, int], firsts: Sequence[int]
    ) -> None:
        super().__init__(layout, shape, bounds, firsts)
        positions = np.full(layout.site_count, -1)
        positions[np.add.outer(firsts, np.arange(self.row)).ravel()] = np.arange(self.size)
        self._positions = layout.reserve(positions.size, contents=positions)

    @contextmanager
    def if_own(self, code: Code, site: str) -> Iterator[str]:
        position = code.local(f"I[{self._positions} + {site}]")
        with code.block(f"if {position} >= 0:"):
            yield position

    def update(self, code: Code) -> None:
        with code.loop(self._positions.size if code.initial else "count", is_short=True) as k:
            site = k if code.initial else f"sites[{k}]"
            with self.if_own(code, site) as position:
                self.put(code, code.define(position), code.define(f"I[STATE + {site}]"))


def state_for(
    layout: Layout, shape: Shape, bounds: tuple[int, int], firsts: Sequence[int]
) -> Sampled:
    is_adjacent = np.all(np.diff(firsts) * len(firsts) == np.prod(shape))
    return (Adjacent if is_adjacent else Scattered)(layout, shape, bounds, firsts)
