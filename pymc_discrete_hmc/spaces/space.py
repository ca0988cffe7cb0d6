"""The sampled variables of a model, joined into one vector of sites."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import INTEGERS, LABELS, PERMUTATION, Sites
from pymc_discrete_hmc.limits import MAX_LABELS, MAX_SITES, LimitError
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.density import Domain
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.support import Support, support_of


class Member(NamedTuple):
    """One sampled variable."""

    value: Variable
    shape: tuple[int, ...]
    support: Support
    first: int

    @property
    def name(self) -> str:
        return self.value.name

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_binary(self) -> bool:
        is_free = self.support.kind in (LABELS, INTEGERS)
        return is_free and bool(np.all(self.support.lower == 0) & np.all(self.support.upper == 1))

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)


def check_site_count(model: Any, values: Sequence[Variable]) -> None:
    """From the graph alone, before any array of that size exists."""
    facts = Facts({})
    laws = plain_tensors([model.values_to_rvs[value] for value in values])
    sizes = [math.prod(n or 1 for n in facts.partial_shape(law)) for law in laws]
    if sum(sizes) > MAX_SITES:
        largest = values[int(np.argmax(sizes))].name
        raise LimitError(
            f"The variables have {sum(sizes):,} sites, most of them in {largest!r}, and the limit "
            f"is {MAX_SITES:,}. Sum the variable out of the model, or split the data."
        )


class Space:
    """`members` are the variables, and `sites` is the same for the kernels.

    `owners` has the number of each site's member.
    """

    def __init__(self, model: Any, shapes: Mapping[Variable, tuple[int, ...]]) -> None:
        """`shapes` has the value variables to sample."""
        facts = Facts({})
        first = 0
        self.members: list[Member] = []
        laws = plain_tensors([model.values_to_rvs[value] for value in shapes])
        for (value, shape), law in zip(shapes.items(), laws, strict=True):
            support = _within_dtype(support_of(law, facts), value.type.dtype)
            self.members.append(Member(value, shape, support, first))
            _check_support(self.members[-1])
            first += self.members[-1].size
        self.sites = self._sites()
        self.owners = np.repeat(np.arange(len(self.members)), self.sites.size)
        # Looked up once, since every draw reads them for every variable.
        self._names = [m.name for m in self.members]
        self._layouts = [(m.span, m.shape, np.dtype(m.value.type.dtype)) for m in self.members]

    def _sites(self) -> Sites:
        members = self.members
        rows = [(m.support.kind, m.first, m.size, max((1, *m.shape)[-1], 1)) for m in members]
        lower = self.join([np.broadcast_to(m.support.lower, m.shape) for m in members])
        upper = self.join([np.broadcast_to(m.support.upper, m.shape) for m in members])
        kind, first, size, row = np.array(rows, np.int64).T.copy()
        return Sites(kind, first, size, row, lower, upper)

    @property
    def domains(self) -> list[Domain]:
        def bounds(member: Member) -> tuple[int, int]:
            lower = self.sites.lower[member.span]
            upper = self.sites.upper[member.span]
            return (int(lower.min()), int(upper.max())) if member.size else (0, 0)

        return [
            Domain(m.value, m.shape, bounds(m), m.support.kind == PERMUTATION) for m in self.members
        ]

    @staticmethod
    def join(arrays: Sequence[np.ndarray]) -> Ints:
        return np.concatenate(arrays, axis=None, dtype=np.int64, casting="unsafe")

    def state_of(self, point: Mapping[str, np.ndarray]) -> Ints:
        return self.join([point[name] for name in self._names])

    def values_of(self, state: Ints) -> dict[str, np.ndarray]:
        """A new array for each variable, of its own shape and type."""
        arrays = [state[span].reshape(shape).astype(dtype) for span, shape, dtype in self._layouts]
        return dict(zip(self._names, arrays, strict=True))

    def complaint(self, state: Ints) -> str | None:
        """Why compiled code must not see this state, if it must not."""
        for member in self.members:
            values, lower, upper = (x[member.span] for x in (state, *self.sites[-2:]))
            if (outside := np.flatnonzero((values < lower) | (values > upper))).size:
                k = outside[0]
                end = f"below {lower[k]}" if values[k] < lower[k] else f"above {upper[k]}"
                return f"{member.name!r} has the value {values[k]}, and its support has none {end}"
            if member.support.kind == PERMUTATION and member.size:
                rows = np.sort(values.reshape(member.shape), axis=-1)
                if np.any(rows != np.arange(member.shape[-1])):
                    return f"{member.name!r} repeats an item, and its support has only permutations"
        return None


def _within_dtype(support: Support, dtype: str) -> Support:
    least, most = (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    lower, upper = (np.asarray(bound, np.int64) for bound in (support.lower, support.upper))
    return support._replace(
        lower=np.maximum(lower, least), upper=np.minimum(upper, min(most, 2**62))
    )


def _check_support(member: Member) -> None:
    widths = np.asarray(member.support.upper - member.support.lower + 1)
    if np.any(widths < 1):
        raise ValueError(
            f"{member.name!r} has no possible value: a lower bound is above the upper."
        )
    if member.support.kind == LABELS and np.any(widths > MAX_LABELS):
        raise LimitError(
            f"{member.name!r} has {widths.max():,} labels, and the limit is {MAX_LABELS:,}. If "
            "they are ordered, use a DiscreteUniform with a Potential, which moves by strides."
        )
