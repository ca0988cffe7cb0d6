"""Tensors without memory of their own: a formula for one element, and the paths that change it.

Changes are pushed forward along paths, and values are pulled backward through `at`. So chains of
elementwise operations and views fuse without a pass for it.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Bounds, Expr, Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import Index, Path, Shape, prune


class Tensor:
    """An array as a formula for one element, with the paths by which changes reach it."""

    is_cheap = False  # an element is only a load, so storing it would gain nothing
    is_permutation = False  # along the last axis

    def __init__(self, shape: Sequence[int], paths: Iterable[Path] = ()) -> None:
        self.shape: Shape = tuple(shape)
        self.size = math.prod(shape)
        self.paths = prune(paths, self.shape)
        self._elements: dict[Index, Expr] = {}

    def element(self, index: Index) -> Expr:
        raise NotImplementedError

    def at(self, index: Sequence[Expr]) -> Expr:
        """One element. The index may be that of any shape to which this one broadcasts."""
        own = zip(index[len(index) - len(self.shape) :], self.shape, strict=True)
        key = tuple(ex.literal(0) if length == 1 else entry for entry, length in own)
        if key not in self._elements:
            self._elements[key] = self.element(key)
        return self._elements[key]

    @property
    def generic(self) -> Expr:
        """The formula of an element at no particular index."""
        return self.at([ex.counter(f"axis{a}", length) for a, length in enumerate(self.shape)])

    @property
    def kind(self) -> Kind:
        return self.generic.kind

    @property
    def bounds(self) -> Bounds:
        return self.generic.bounds

    @property
    def is_whole(self) -> bool:
        """Whether any change changes every element."""
        return all(path.is_whole(self.shape) for path in self.paths)

    def paths_in(self, shape: Shape) -> list[Path]:
        """The paths after broadcasting to `shape`."""
        new = (None,) * (len(shape) - len(self.shape))
        kept = [n == m for n, m in zip(self.shape, shape[len(new) :], strict=True)]
        return [
            path.at(
                (*new, *(i if keep else None for i, keep in zip(path.entries, kept, strict=True)))
            )
            for path in self.paths
        ]


class Lazy(Tensor):
    """A tensor that owns no memory: each use of an element evaluates its formula."""

    def __init__(
        self, shape: Sequence[int], formula: Callable[[Index], Expr], paths: Iterable[Path] = ()
    ) -> None:
        super().__init__(shape, paths)
        self._formula = formula
        if self.generic.is_literal:
            self.paths = ()

    def element(self, index: Index) -> Expr:
        return self._formula(index)


def elementwise(function: Callable[..., Expr], *inputs: Tensor, shape: Shape | None = None) -> Lazy:
    if shape is None:
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
    paths = [path for x in inputs for path in x.paths_in(shape)]
    return Lazy(shape, lambda index: function(*(x.at(index) for x in inputs)), paths)


def cast(x: Tensor, kind: Kind) -> Tensor:
    return x if x.kind is kind else elementwise(lambda value: ex.cast(value, kind), x)


def reshape(x: Tensor, shape: Shape) -> Tensor:
    def moved(path: Path) -> Path:
        if path.is_whole(x.shape):
            return path.at([None] * len(shape))
        path, index = path.explicit(x.shape)
        return path.at(ex.unflatten(ex.flatten(index, x.shape), shape))

    if shape == x.shape:
        return x
    view = Lazy(
        shape, lambda i: x.at(ex.unflatten(ex.flatten(i, shape), x.shape)), map(moved, x.paths)
    )
    view.is_cheap = x.is_cheap
    return view


class Table(Tensor):
    """Values that no move changes. Python puts them in the buffer."""

    is_cheap = True

    def __init__(
        self, layout: Layout, contents: Variable | np.ndarray, shape: Shape, bounds: Bounds = None
    ) -> None:
        super().__init__(shape)
        self.contents = contents
        self._bounds = bounds
        self.block = layout.reserve(max(self.size, 1), contents=contents)
        self.literal: Expr | None = None  # set where the one value is written into the source

    def element(self, index: Index) -> Expr:
        kind = Kind.of(self.contents.dtype)
        return self.literal or ex.load(
            self.block, kind, ex.flatten(index, self.shape), self._bounds
        )


class Places(Table):
    """A fixed index array with entries from 0 to `length - 1`."""

    def __init__(self, layout: Layout, values: np.ndarray, length: int) -> None:
        super().__init__(layout, values.astype(np.int64), values.shape, (0, length - 1))


class Groups:
    """For each key below `count`, the places in `keys` that hold it. Other keys are left out."""

    def __init__(self, layout: Layout, keys: np.ndarray, count: int) -> None:
        order = np.argsort(keys, axis=None, kind="stable")
        starts = np.searchsorted(keys.ravel()[order], np.arange(count + 1))
        self._size = int(starts[-1] - starts[0])
        self._starts = Places(layout, starts - starts[0], self._size + 1)
        self._members = Places(layout, order[starts[0] : starts[-1]], keys.size)

    def span(self, key: Expr) -> tuple[Expr, Expr]:
        return self._starts.at([key]), self._starts.at([key + 1])

    def member(self, entry: Expr) -> Expr:
        return self._members.at([entry])

    def follow(self, path: Path, key: Expr) -> tuple[Path, Expr]:
        """The path inside a loop over the places of `key`, and the place."""
        path, entry = path.looped(*self.span(key), self._size)
        return path, self.member(entry)
