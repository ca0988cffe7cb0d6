"""Telling modes apart by the states of the sites. Relabellings of one mode count as the same."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Space

_RARE = 0.1
_FEW_FEATURES = 16


class Comparison:
    """Compares runs, each given as states of the sites, one in a row."""

    def __init__(self, space: Space, groups: Sequence[Components]) -> None:
        self._groups = [(group, _own_sites(space, group)) for group in groups]
        labels = {variable for group in groups for variable in group.labels}
        # Each column may be a latent feature, and their order then means nothing.
        self._tables = [
            member
            for member in space.members
            if member.is_binary and member.value not in labels
            if len(member.shape) == 2 and member.shape[1] <= _FEW_FEATURES
        ]

    def are_apart(self, run: Ints, other: Ints) -> bool:
        """Whether some site hardly ever has, in the other, a value from its range in the run."""
        return bool(self._meetings(run, other).size)

    def never_reaches(self, chain: Ints, run: Ints) -> bool:
        """Whether the chain stays away from the run's mode. A single site of a mode may well
        stray, so it has got there only when most of the telling ones have."""
        meetings = self._meetings(run, chain)
        return bool(
            meetings.size and (meetings.mean(axis=1).max() <= 0.5 or not meetings.any(axis=0).all())
        )

    def _meetings(self, run: Ints, other: Ints) -> np.ndarray:
        """For each state of the other and each telling site, whether it is in the run's range."""
        run, other = self._aligned(run, run[-1]), self._aligned(other, run[-1])
        is_inside = (run.min(axis=0) <= other) & (other <= run.max(axis=0))
        return is_inside[:, is_inside.mean(axis=0) <= _RARE]

    def _aligned(self, states: Ints, reference: Ints) -> Ints:
        if not (self._groups or self._tables):
            return states
        states = states.astype(np.int64)
        for member in self._tables:
            signs = 2.0 * reference[member.span].reshape(member.shape) - 1
            for state in states:
                table = state[member.span].reshape(member.shape)
                table[:] = table[:, linear_sum_assignment(signs.T @ table, maximize=True)[1]]
        for group, own_sites in self._groups:
            count = group.count
            wanted = reference[group.sites].astype(np.int64) - group.lower
            for state in states:
                labels = state[group.sites] - group.lower
                shared = np.bincount(labels * count + wanted, minlength=count**2)
                order = linear_sum_assignment(shared.reshape(count, count), maximize=True)[1]
                state[group.sites] = order[labels] + group.lower
                state[own_sites[order]] = state[own_sites]
        return states


def _own_sites(space: Space, group: Components) -> Ints:
    """For each label, the sites of its component's discrete parameters."""
    firsts = {member.value: member.first for member in space.members}
    rows = [
        [firsts[v] + int(k) for v, elements in own if v in firsts for k in elements]
        for own in group.parameters
    ]
    return np.array(rows, np.int64).reshape(group.count, -1)
