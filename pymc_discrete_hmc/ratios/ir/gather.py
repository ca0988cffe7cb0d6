"""Reading a tensor at computed places. Transposes, slices and fancy indices are all this."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Expr
from pymc_discrete_hmc.ratios.ir.paths import Index, Path, Shape
from pymc_discrete_hmc.ratios.ir.tensors import Groups, Places, Table, Tensor


class Steps(Tensor):
    """Evenly spaced integers along one of `ndim` axes. A single one needs no axis."""

    is_cheap = True

    def __init__(self, values: range, axis: int | None, ndim: int) -> None:
        super().__init__([len(values) if a == axis else 1 for a in range(ndim)])
        self.values = values
        self.axis = None if len(values) == 1 else axis

    def element(self, index: Index) -> Expr:
        entry = ex.literal(0) if self.axis is None else index[self.axis]
        return entry * self.values.step + self.values.start


class Gather(Tensor):
    """`source[picks]`, with a pick for each axis of the source.

    The picks broadcast to `shape` and have as many axes. Each must be in range.
    """

    def __init__(self, source: Tensor, picks: Sequence[Tensor], shape: Shape) -> None:
        self.source = source
        self.picks = tuple(picks)
        self.shape = shape
        self._groups: dict[tuple[int, ...], Groups] = {}
        paths = [path for pick in picks for path in pick.paths_in(shape)]
        super().__init__(shape, paths + [self._invert(path) for path in source.paths])
        self.is_cheap = source.is_cheap and all(pick.is_cheap for pick in picks)
        if source.is_permutation:
            self.is_permutation = self.whole_axis(len(picks) - 1) == len(shape) - 1

    def element(self, index: Index) -> Expr:
        return self.source.at([pick.at(index) for pick in self.picks])

    def whole_axis(self, source_axis: int) -> int | None:
        """The axis that runs through all of `source_axis`, in order and with nothing else."""
        pick = self.picks[source_axis]
        if not isinstance(pick, Steps) or pick.axis is None:
            return None
        alone = sum(other.shape[pick.axis] != 1 for other in self.picks) == 1
        return pick.axis if alone and pick.values == range(self.source.shape[source_axis]) else None

    def _invert(self, path: Path) -> Path:
        """From changed elements of the source to the elements that read them.

        A pick that can itself change is not inverted, which leaves its axes whole.
        """
        index: list[Expr | None] = [None] * len(self.shape)
        tabled: dict[int, Expr] = {}
        for axis, (pick, entry) in enumerate(zip(self.picks, path.entries, strict=True)):
            if entry is None or self.source.shape[axis] == 1:
                continue
            if isinstance(pick, Places):
                tabled[axis] = entry
            elif isinstance(pick, Steps):
                is_read, reader = _step_of(entry, pick.values)
                path = path.guarded(is_read)
                if pick.axis is not None:
                    index[pick.axis] = index[pick.axis] or reader
        return (self._invert_tables(path, tabled, index) if tabled else path).at(index)

    def _invert_tables(
        self, path: Path, entries: dict[int, Expr], index: list[Expr | None]
    ) -> Path:
        """Narrow `index` to the readers of `entries`, the changed place on each tabled axis."""
        axes = tuple(entries)
        picks = [pick for axis in axes if isinstance(pick := self.picks[axis], Places)]
        shape = np.broadcast_shapes(*(pick.shape for pick in picks))
        if all(length == 1 or entry for length, entry in zip(shape, index, strict=True)):
            reader = [entry or ex.literal(0) for entry in index]
            for pick, entry in zip(picks, entries.values(), strict=True):
                path = path.guarded(ex.compare("eq", pick.at(reader), entry))
            return path
        lengths = [self.source.shape[axis] for axis in axes]
        if axes not in self._groups:
            keys = np.ravel_multi_index([pick.contents for pick in picks], lengths)
            self._groups[axes] = Groups(picks[0].block.layout, np.asarray(keys), math.prod(lengths))
        path, place = self._groups[axes].follow(path, ex.flatten(list(entries.values()), lengths))
        for axis, entry in enumerate(ex.unflatten(place, shape)):
            if shape[axis] != 1:
                index[axis] = index[axis] or entry
        return path


def _step_of(entry: Expr, values: range) -> tuple[Expr, Expr]:
    """Whether `entry` is among the values, and if so which one it is."""
    stride = abs(values.step)
    distance = entry - values.start if values.step > 0 else ex.literal(values.start) - entry
    inside = ex.between(distance, 0, (len(values) - 1) * stride)
    on_step = ex.compare("eq", ex.remainder(distance, stride), 0)
    return inside & on_step, ex.quotient(distance, stride)


def gather(source: Tensor, picks: Sequence[Tensor], shape: Shape) -> Tensor:
    """`source[picks]`. Reads of reads of a table merge, so that work can be lifted onto it."""
    if isinstance(source, Gather) and isinstance(source.source, Table):
        return Gather(source.source, [_compose(pick, picks, shape) for pick in source.picks], shape)
    return Gather(source, picks, shape)


def _compose(inner: Tensor, picks: Sequence[Tensor], shape: Shape) -> Tensor:
    if isinstance(inner, Steps):
        if inner.axis is None:
            return Steps(inner.values, None, len(shape))
        if inner.values == range(len(inner.values)):
            return picks[inner.axis]
    origin = Steps(range(1), None, len(shape))
    used = [origin if n == 1 else pick for pick, n in zip(picks, inner.shape, strict=True)]
    return Gather(inner, used, np.broadcast_shapes(origin.shape, *(pick.shape for pick in used)))


def arrange(x: Tensor, axes: Sequence[int | None], shape: Shape) -> Tensor:
    """Put axis `a` of `x` at `axes[a]` of `shape`, and broadcast. An axis of length 1 may go."""
    picks = [Steps(range(n), axis, len(shape)) for n, axis in zip(x.shape, axes, strict=True)]
    return gather(x, picks, shape)


def broadcast(x: Tensor, shape: Shape) -> Tensor:
    return arrange(x, range(len(shape) - len(x.shape), len(shape)), shape)
