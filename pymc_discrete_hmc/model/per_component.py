"""The ways in which variables hold something for each component, and how they follow a relabelling.

Each map keeps volume in the value variables, so it needs no Jacobian.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy.special import log_expit

from pymc_discrete_hmc.collapse.coordinates import SIMPLEX
from pymc_discrete_hmc.native.buffer import Floats, Ints

Values = Mapping[Variable, np.ndarray]


class Packing(NamedTuple):
    """A transform that leaves one entry out along some axes, as they have a fixed sum."""

    axes: tuple[int, ...] = ()
    is_simplex: bool = False

    @classmethod
    def of(cls, transform: Any, ndim: int) -> "Packing":
        if getattr(transform, "name", None) == "simplex":
            return cls((ndim - 1,), True)
        return cls(tuple(axis % ndim for axis in getattr(transform, "zerosum_axes", ())))

    def unpack(self, x: np.ndarray) -> np.ndarray:
        """All the entries: for a simplex, their centred logs."""
        if self.is_simplex:
            return np.concatenate([x, -x.sum(axis=-1, keepdims=True)], axis=-1)
        for axis in self.axes:
            x = _extended(x, axis)
        return x

    def pack(self, x: np.ndarray) -> np.ndarray:
        if self.is_simplex:
            return SIMPLEX.of_logs(x)
        for axis in self.axes:
            x = _shortened(x - x.mean(axis, keepdims=True), axis)
        return x


def _extended(x: Floats, axis: int) -> Floats:
    """As `ZeroSumTransform.backward` does."""
    n, total = x.shape[axis] + 1, x.sum(axis, keepdims=True)
    shift = total / (np.sqrt(n) + n)
    return np.concatenate([x, shift - total / np.sqrt(n)], axis) - shift


def _shortened(x: Floats, axis: int) -> Floats:
    n = x.shape[axis]
    rest, last = np.split(x, [n - 1], axis)
    return rest - last * np.sqrt(n) / (np.sqrt(n) + n)


class Axes(NamedTuple):
    """A variable with an entry for each component along some of its axes."""

    variable: Variable
    axes: tuple[int, ...]
    packing: Packing

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def reorder(self, values: Values, sources: Ints) -> None:
        """Component `k` takes what `sources[k]` had."""
        # Unpacking rounds, so it is avoided where it can be.
        packing = self.packing if set(self.axes) & set(self.packing.axes) else Packing()
        x = packing.unpack(values[self.variable])
        for axis in self.axes:
            x = x.take(sources, axis)
        values[self.variable][...] = packing.pack(x)


class Triangles(NamedTuple):
    """A square of which the model reads one half, as `B[minimum(a, b), maximum(a, b)]` does.

    Each half is reordered as the symmetric matrix that it stands for.
    """

    variable: Variable
    axes: tuple[int, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def reorder(self, values: Values, sources: Ints) -> None:
        x = np.moveaxis(values[self.variable], self.axes, (0, 1))
        low, high = np.minimum.outer(sources, sources), np.maximum.outer(sources, sources)
        is_lower = np.tri(sources.size, dtype=bool)
        x[...] = x[np.where(is_lower, high, low), np.where(is_lower, low, high)]


class Family(NamedTuple):
    """Like variables, one for each component."""

    variables: tuple[Variable, ...]

    def reorder(self, values: Values, sources: Ints) -> None:
        old = [values[self.variables[k]].copy() for k in sources]
        for variable, x in zip(self.variables, old, strict=True):
            values[variable][...] = x


class Odds(NamedTuple):
    """The log odds of one of two components."""

    variable: Variable

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def reorder(self, values: Values, sources: Ints) -> None:
        if sources[0]:
            values[self.variable][...] *= -1


class Sticks(NamedTuple):
    """The log odds of the breaks of a stick, whose pieces are the weights.

    The weights' Jacobian is the product of all pieces, which no reordering changes.
    """

    variable: Variable

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.variable,)

    def reorder(self, values: Values, sources: Ints) -> None:
        """With a break for every component, what is left over stays last."""
        x = values[self.variable]
        end = np.zeros((*x.shape[:-1], 1))
        logs = np.concatenate([log_expit(x), end], axis=-1)
        logs[..., 1:] += log_expit(-x).cumsum(axis=-1)
        logs[..., : sources.size] = logs[..., sources]
        later = np.logaddexp.accumulate(logs[..., :0:-1], axis=-1)[..., ::-1]
        x[...] = logs[..., :-1] - later


Holder = Axes | Triangles | Family | Odds | Sticks
