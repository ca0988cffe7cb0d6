"""Which variables of a trace are labels, components' parameters, or coefficients with a switch."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.summaries.invariants import (
    flat,
    in_order,
    is_share,
    of_own_component,
    of_pairing,
)
from pymc_discrete_hmc.summaries.probes import Probes
from pymc_discrete_hmc.summaries.switching import (
    component_axes,
    could_be_labels,
    has_clusters,
    switches_as_a_whole,
)
from pymc_discrete_hmc.summaries.symmetry import families
from pymc_discrete_hmc.summaries.variables import is_binary, is_integer, some_draws, stacked
from pymc_discrete_hmc.summaries.verdicts import Quantity

_MOST_SORTED = 100  # components. Sorting a longer axis would hide a few bad sites


class Follower(NamedTuple):
    """A parameter that switches with some labels."""

    members: list[str]  # its one variable, or one for each component
    labels: str
    axes: tuple[int, ...]
    variance_left: float


class SortedForm(NamedTuple):
    values: Quantity
    pairing: Quantity | None  # what sorting each entry by itself would hide


class Structure:
    def __init__(self, variables: dict[str, Quantity], probes: Probes | None) -> None:
        self._variables = variables
        self._values = {name: variable.values for name, variable in variables.items()}
        self._probes = probes
        self.label_counts: dict[str, int] = {}
        self.told_apart: set[str] = set()  # they switch, but the model names their components
        self._partners: set[str] = set()  # that the model renames along with some labels
        self._followers: dict[str, Follower] = {}
        self._lengths: set[int] = set()  # of the axes that are known to run over components
        for name, values in self._values.items():
            if could_be_labels(values):
                self._try_as_labels(name)

    def _joined(self, members: list[str]) -> np.ndarray:
        if len(members) == 1:
            return self._values[members[0]]
        return stacked([self._variables[name] for name in members]).values

    def _parameters(self, count: int) -> list[list[str]]:
        """Each variable alone, and sets such as `sigma0` and `sigma1`."""
        names = list(self._values)
        # Any two plain words, such as `mean` and `weight`, would differ in just one.
        found = families(self._values, [x for x in names if not x.isalpha()], count)
        alike = [x for x in found if len({self._values[name].dtype for name in x}) == 1]
        return [*([name] for name in names), *alike]

    def _followers_of(self, name: str, count: int) -> Iterator[Follower]:
        labels = flat(self._variables[name])
        for members in self._parameters(count):
            if name not in members:
                for axes, left in component_axes(self._joined(members), labels, count):
                    if len(members) == 1 or axes == (1,):
                        yield Follower(members, name, axes, left)

    def _asked(self, names: list[str]) -> Probes | None:
        """The model, if it can say whether these variables may switch."""
        return self._probes if self._probes and self._probes.can_rename(names) else None

    def _length_of(self, follower: Follower) -> int:
        return self._joined(follower.members).shape[follower.axes[0] + 1]

    def _try_as_labels(self, name: str) -> None:
        count = int(self._values[name].max()) + 1
        followers = list(self._followers_of(name, count))
        lengths = set(map(self._length_of, followers))
        if followers and not self._may_switch(name, lengths):
            self.told_apart |= {name, *(x for follower in followers for x in follower.members)}
            return
        if followers or self._switches_alone(name, count):
            self.label_counts[name] = count
            self._lengths |= {count, *lengths}
        for follower in filter(self._is_confirmed, followers):
            for member in follower.members:
                known = self._followers.get(member, follower)
                self._followers[member] = min(known, follower, key=lambda x: x.variance_left)

    def _is_confirmed(self, follower: Follower) -> bool:
        """In a few chains, a variable outside the mixture can switch with the labels by chance."""
        probes = self._asked([follower.labels])
        return not probes or all(
            x in self._partners for x in filter(probes.is_free, follower.members)
        )

    def _may_switch(self, name: str, counts: set[int]) -> bool:
        """Whether the model, if there is one, lets these labels be renamed."""
        if (probes := self._asked([name])) is None:
            return True
        for count in sorted(counts):
            if (partners := probes.partners([name], count, are_labels=True)) is not None:
                self._partners |= partners
                return True
        return False

    def _switches_alone(self, name: str, count: int) -> bool:
        """For labels whose parameters are not in the trace."""
        labels = flat(self._variables[name])
        if self._probes and self._probes.is_restaurant(name):
            return True
        if not (has_clusters(labels) and switches_as_a_whole(labels, count)):
            return False
        if self._asked([name]):
            return self._may_switch(name, {count})
        # Two labels may as well be indicators, which are stuck in two opposite models.
        shape = self._values[name].shape
        has_partner = any(x.shape == shape and not is_integer(x) for x in self._values.values())
        return count > 2 or not (has_partner or (labels == labels[:, :1]).all())

    def own_component(self, name: str) -> Quantity | None:
        if (follower := self._followers.get(name)) is None:
            return None
        values, labels = self._joined(follower.members), self._variables[follower.labels]
        return of_own_component(" or ".join(follower.members), values, labels, follower.axes)

    @functools.cached_property
    def _weighted_lengths(self) -> set[int]:
        """Of a mixture whose labels are summed out: it has weights or transitions, and more."""
        lengths = set()
        for values in self._values.values():
            if values.ndim in (3, 4) and len(set(values.shape[2:])) == 1 and is_share(values):
                length = values.shape[2]
                alike = sum(length in x.shape[2:] for x in self._values.values())
                has_parameter = alike > 1 or families(self._values, list(self._values), length)
                if has_parameter and np.allclose(some_draws(values, 20).sum(axis=-1), 1):
                    lengths.add(length)
        return lengths

    def sorted_forms(self, name: str, failures: int) -> Iterator[SortedForm]:
        """Each way to sort a variable that failed at some sites, if its order may be arbitrary."""
        values = self._values[name]
        if is_binary(values) or (failures < 2 <= values[0, 0].size and not self.label_counts):
            return
        likely = self._lengths | self._weighted_lengths
        for length in sorted(n for n in {*likely, *values.shape[2:]} if 1 < n <= _MOST_SORTED):
            for members in self._parameters(length):
                if name in members:
                    yield from self._sorted_forms(members, length, is_likely=length in likely)

    def _sorted_forms(
        self, members: list[str], length: int, *, is_likely: bool
    ) -> Iterator[SortedForm]:
        name, values = " or ".join(members), self._joined(members)
        partners: set[str] | None = set()
        if (probes := self._asked(members)) is None:
            partners = partners if is_likely else None
        elif not self._partners.issuperset(members):
            partners = probes.partners(members, length, are_labels=False)
        if partners is not None:
            arrays = [values, *(self._values[x] for x in sorted(partners) if x in self._values)]
            # Otherwise they may hold several mixtures, each of which switches by itself.
            is_one = length in self._weighted_lengths or any(x.ndim == 3 for x in arrays)
            pairing = of_pairing(name, arrays, length) if is_one else None
            yield from (SortedForm(form, pairing) for form in in_order(name, values, length))

    @functools.cached_property
    def _indicators(self) -> list[str]:
        others = [name for name in self._values if name not in self.label_counts]
        return [name for name in others if is_binary(self._values[name])]

    def switch_of(self, name: str) -> str | None:
        """The indicators that switch a variable's sites off. Without a model, shapes must tell."""
        values = self._values[name]
        if is_integer(values):
            return None
        alike = [x for x in self._indicators if self._values[x].shape == values.shape]
        if probes := self._probes:
            return next((x for x in alike if probes.switches_off(self._values[x], name)), None)
        return alike[0] if len(alike) == 1 and values[0, 0].size > 1 else None
