"""Which variables can be summed out, and why the others cannot."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.sites import INTEGERS, LABELS
from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.summing.elimination import elimination_order
from pymc_discrete_hmc.gradients.summing.factors import (
    MAX_SCOPE,
    Factors,
    factors_of,
    sites_behind,
)
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Member, Space

# An integer is summed over all its values if it has few, or if the whole variable has.
_FEW_VALUES, _FEW_IN_ALL = 48, 4096
_LIKELY_WINDOW = 24
# Limits on the terms that are labelled: for each term, in a small model, and in any.
_ENTRIES_FOR_A_TERM, _FEW_ENTRIES, _MOST_ENTRIES = 64, 2**17, 2**24
_LONE_DISCOUNT = 16  # the tables of one site are short sums of the same few nodes
_PATIENCE = 6  # rounds in which only the likeliest culprits are dropped


class Summable(NamedTuple):
    """`labels` has an empty window for each count. `reasons` has those of the other variables."""

    members: list[Member]
    labels: Labels
    factors: Factors
    reasons: dict[str, str]

    @property
    def windows(self) -> Ints:
        """The sites that have one."""
        return np.flatnonzero(self.labels.counts > self.labels.width)

    @property
    def are_tied(self) -> bool:
        return any(len(scope) > 1 for scope in self.factors.scopes)


def find_summable(model: ModelCircuit, space: Space, candidates: Sequence[Member]) -> Summable:
    """As many of the candidates as the limits allow. Those with the most ties go first."""
    members = [m for m in candidates if m.support.kind in (LABELS, INTEGERS) and m.size]
    reasons = {
        m.name: "its sites move only together" for m in candidates if m.support.kind > INTEGERS
    }
    owner = np.repeat(np.arange(len(space.members)), space.sites.size)
    for rounds in range(len(members) + 1):
        labels = _labels(space, members)
        factors = factors_of(model.circuit, model.terms, np.flatnonzero(labels.counts))
        if factors.wide.size:
            reason = f"a term of the log density reads more than {MAX_SCOPE} sites at once"
            terms = factors.wide[: 1 if rounds < _PATIENCE else None]
            blame = np.bincount(owner[sites_behind(model.circuit, factors, terms)]).astype(float)
        else:
            counts = labels.counts + _LIKELY_WINDOW * (labels.counts > labels.width)
            try:
                check_tables(factors, counts)
                elimination_order(factors.scopes, counts)
                break
            except TooLarge as error:
                reason, blame = str(error), _ties(factors, counts, owner)
        least = blame.max() if rounds < _PATIENCE else np.median(blame[blame > 0])
        reasons |= {space.members[k].name: reason for k in np.flatnonzero(blame >= least)}
        members = [member for member in members if member.name not in reasons]
    return Summable(members, labels, factors, reasons)


def _labels(space: Space, members: Sequence[Member]) -> Labels:
    lower, upper = space.sites.lower, space.sites.upper
    width, counts = np.zeros((2, lower.size), np.int64)
    for member in members:
        values = upper[member.span] - lower[member.span] + 1.0
        is_whole = member.support.kind == LABELS or values.sum() <= _FEW_IN_ALL
        width[member.span] = np.where(is_whole | (values <= _FEW_VALUES), values, 0)
        counts[member.span] = np.maximum(width[member.span], 1)
    return Labels(np.where(width, lower, 0), width, counts)


def check_tables(factors: Factors, counts: Ints) -> None:
    labels = counts.tolist()
    sizes = [float(math.prod(labels[site] for site in scope)) for scope in factors.scopes]
    entries = np.multiply(sizes, np.diff(factors.firsts))
    discounts = [_LONE_DISCOUNT if len(scope) == 1 else 1 for scope in factors.scopes]
    allowance = max(_FEW_ENTRIES, _ENTRIES_FOR_A_TERM * factors.terms.nodes.size)
    if np.sum(entries / discounts) > allowance or entries.sum() > _MOST_ENTRIES:
        raise TooLarge(f"the tables would have {entries.sum():,.0f} entries")


def _ties(factors: Factors, counts: Ints, owner: Ints) -> np.ndarray:
    """For each variable, how many labels its sites are tied to, on average. Its own count too."""
    ties = counts.astype(float)
    for scope in factors.scopes:
        if len(scope) > 1:
            ties[list(scope)] += counts[list(scope)].sum()
    return np.bincount(owner, ties) / np.maximum(np.bincount(owner), 1)
