"""A group of variables that assign items to components, and what goes with each label."""

import dataclasses

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.per_component import Holder
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Ints


@dataclasses.dataclass(frozen=True, eq=False)
class Components:
    """Label `k` is the value `lower + k` of the sites. Collapsed parents are in none of this."""

    sites: Ints
    lower: int
    count: int
    # For each label, the flat elements of value variables that are its alone, in matching order.
    parameters: list[list[tuple[Variable, Ints]]]
    classes: Ints  # labels of one class can be permuted without changing the density
    labels: frozenset[Variable]  # those that hold the sites
    holders: tuple[Holder, ...]  # of all that is indexed by component, weights included

    @property
    def is_symmetric(self) -> bool:
        return not np.ptp(self.classes)

    @property
    def variables(self) -> frozenset[Variable]:
        """All that `relabel` changes."""
        return self.labels.union(*(holder.variables for holder in self.holders))

    def labels_in(self, sites: Ints) -> Ints:
        """Each item's label, from all the sites along the last axis."""
        return np.asarray(sites)[..., self.sites] - self.lower

    def relabel(self, state: State, order: Ints) -> None:
        """Label `k` becomes `order[k]`, and takes its parameters along. Both count from zero."""
        order = np.asarray(order)
        state.sites[self.sites] = self.lower + order[self.labels_in(state.sites)]
        sources = np.argsort(order)
        for holder in self.holders:
            holder.reorder(state.values, sources)
        state.touch()


def exchange(count: int, first: int, second: int) -> Ints:
    """The order that exchanges two labels."""
    order = np.arange(count)
    order[[first, second]] = second, first
    return order
