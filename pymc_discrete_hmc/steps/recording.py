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

    The default trace reads `stats_dtypes` alone. There a vector is an object, so that its length
    may change with the data, or differ between steps. `ZarrTrace` reads `stats_dtypes_shapes`.
    """
    kinds = {name: object if shape else dtype for name, (dtype, shape) in added.items()}
    if "mcbackend" in sys.modules:  # it reads both, and fails if only one of them says object
        added = {name: (kind, []) for name, kind in kinds.items()}
    step.stats_dtypes = [step.stats_dtypes[0] | kinds]
    step.stats_dtypes_shapes = step.stats_dtypes_shapes | added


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
    dims = tuple(model.named_vars_to_dims.get(name) or ())
    axes = []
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
        for member in (members[k] for k in self._numbers):
            shape = [member.size] if member.shape else []
            declare(step, {PROBABILITY + member.name: (np.float64, shape)})
            if member.shape:
                declare(step, {LAYOUT + member.name: (np.int64, [])})

    def views(
        self, model: Any, members: Sequence[Member], probabilities: Floats
    ) -> dict[str, np.ndarray]:
        """The statistics of one chain. `pm.set_data` may have changed the coordinates by now."""
        found = {}
        for m in (members[k] for k in self._numbers):
            found[PROBABILITY + m.name] = probabilities[m.span].reshape([m.size] if m.shape else [])
            if m.shape:
                layout = Layout.of(axes_of(model, m.name, m.shape))
                found[LAYOUT + m.name] = np.array(layout.as_number())
        return found
