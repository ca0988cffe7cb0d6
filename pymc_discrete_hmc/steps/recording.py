"""The statistics that a step records on request, some of which are vectors."""

import sys
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.spaces.space import Member

PROBABILITY, LAYOUT = "dhmc_probability_", "dhmc_layout_"

_BASE = 2**17  # three digits of this base survive a conversion to floats


def declare(step: Any, added: Mapping[str, tuple[type, list[int]]]) -> None:
    """Give one step more statistics, each with its type and shape.

    The default trace reads `stats_dtypes` alone, and `ZarrTrace` reads `stats_dtypes_shapes`.
    """
    kinds = {name: _row_type(dtype, shape) for name, (dtype, shape) in added.items()}
    step.stats_dtypes = [step.stats_dtypes[0] | kinds]
    step.stats_dtypes_shapes = step.stats_dtypes_shapes | added


def _row_type(dtype: type, shape: list[int]) -> Any:
    """As an object, a vector may change its length with the data, or differ between steps."""
    if not shape:
        return dtype
    # McBackend reads both declarations, and fails if only one of them says object.
    return np.dtype((dtype, tuple(shape))) if "mcbackend" in sys.modules else object


class Layout(NamedTuple):
    """Checksums of a variable's axes. PyMC gives a statistic no coordinates, so these stand in."""

    dims: int
    labels: int
    sorted_labels: int

    @classmethod
    def of(cls, axes: Sequence[tuple[Any, Iterable[Any]]]) -> "Layout":
        """From each axis's name and labels."""
        dims = [str(dim) for dim, _ in axes]
        labels = [list(map(str, pd.Index(list(given)))) for _, given in axes]
        parts = (dims, labels, sorted(map(sorted, labels)))
        return cls(*(zlib.crc32(ascii(part).encode()) % _BASE for part in parts))

    @classmethod
    def from_number(cls, number: int) -> "Layout":
        return cls(number // _BASE**2, number // _BASE % _BASE, number % _BASE)

    def as_number(self) -> int:
        return (self.dims * _BASE + self.labels) * _BASE + self.sorted_labels


def axes_of(model: Any, name: str, shape: Sequence[int]) -> list[tuple[str, Iterable[Any]]]:
    """The name and labels that each axis of a variable has in a fresh trace."""
    dims, axes = tuple(model.named_vars_to_dims.get(name) or ()), []
    for k, length in enumerate(shape):
        dim = dims[k] if k < len(dims) and dims[k] else f"{name}_dim_{k}"
        labels = model.coords.get(dim)
        axes.append((dim, range(length) if labels is None else labels))
    return axes


class Probabilities:
    """Records the conditional probabilities of a step's binary variables, flattened."""

    def __init__(self, step: Any, members: Sequence[Member]) -> None:
        self._numbers = [k for k, member in enumerate(members) if member.is_binary]
        if not self._numbers:
            raise ValueError("`record_probabilities` needs a variable whose values are 0 and 1.")
        self._layouts: dict[str, int] = {}
        for member in (members[k] for k in self._numbers):
            shape = [member.size] if member.shape else []
            declare(step, {PROBABILITY + member.name: (np.float64, shape)})
            if member.shape:
                declare(step, {LAYOUT + member.name: (np.int64, [])})

    def start_chain(self, model: Any, members: Sequence[Member]) -> None:
        """`pm.set_data` may have changed the coordinates since the step was made."""
        self._layouts = {
            LAYOUT + m.name: Layout.of(axes_of(model, m.name, m.shape)).as_number()
            for m in (members[k] for k in self._numbers)
            if m.shape
        }

    def stats(self, members: Sequence[Member], chances: Floats) -> dict[str, Any]:
        return self._layouts | {
            PROBABILITY + m.name: chances[m.span].copy() if m.shape else chances[m.first]
            for m in (members[k] for k in self._numbers)
        }
