"""Which variables can be summed out, and why the others cannot."""

import math
from collections.abc import Container, Mapping, Sequence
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
_FEW_CULPRITS, _SAMPLED_TERMS = 3, 4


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


class _Refusal(NamedTuple):
    reason: str
    blame: np.ndarray  # for each variable


def find_summable(model: ModelCircuit, space: Space, candidates: Sequence[Member]) -> Summable:
    """As many of the candidates as the limits allow. Those with the most ties go first.

    A variable with many values is given windows before it is given up.
    """
    members = [m for m in candidates if m.support.kind in (LABELS, INTEGERS) and m.size]
    reasons = {
        m.name: "its sites move only together" for m in candidates if m.support.kind > INTEGERS
    }
    in_full = {m.name for m in members if _may_be_summed_in_full(space, m)}

    def attempt(left_out: Mapping[str, str]) -> Summable | _Refusal:
        kept = [member for member in members if member.name not in left_out]
        return _attempt(model, space, kept, in_full, dict(left_out))

    rounds: list[list[str]] = []
    while isinstance(found := attempt(reasons), _Refusal):
        rounds.append(_culprits(space, found.blame, len(rounds) < _PATIENCE))
        if narrowed := in_full.intersection(rounds[-1]):
            in_full -= narrowed
            rounds[-1] = []
        reasons |= dict.fromkeys(rounds[-1], found.reason)
    # Those that went early may have been blamed for what later ones did.
    for names in filter(None, rounds[:-1][:_PATIENCE]):
        wider = attempt({name: why for name, why in found.reasons.items() if name not in names})
        found = wider if isinstance(wider, Summable) else found
    return found


def _attempt(
    model: ModelCircuit,
    space: Space,
    members: list[Member],
    in_full: Container[str],
    reasons: dict[str, str],
) -> Summable | _Refusal:
    labels = _labels(space, members, in_full)
    factors = factors_of(model.circuit, model.terms, np.flatnonzero(labels.counts))
    if factors.wide.size:
        reason = f"a term of the log density reads more than {MAX_SCOPE} sites at once"
        return _Refusal(reason, _shares_of_wide_terms(model, factors, space.owners))
    counts = labels.counts + _LIKELY_WINDOW * (labels.counts > labels.width)
    try:
        check_tables(factors, counts)
        elimination_order(factors.scopes, counts)
    except TooLarge as error:
        return _Refusal(str(error), _ties(factors, counts, space.owners))
    return Summable(members, labels, factors, reasons)


def _culprits(space: Space, blame: np.ndarray, is_patient: bool) -> list[str]:
    """Of a few that are equally to blame, the smallest may be enough."""
    least = blame.max() if is_patient else np.median(blame[blame > 0])
    members = [space.members[k] for k in np.flatnonzero(blame >= least)]
    if is_patient and len(members) <= _FEW_CULPRITS:
        members = [min(members, key=lambda member: member.size)]
    return [member.name for member in members]


def _values(space: Space, member: Member) -> np.ndarray:
    return space.sites.upper[member.span] - space.sites.lower[member.span] + 1.0


def _may_be_summed_in_full(space: Space, member: Member) -> bool:
    """Whether it is an integer that would otherwise have windows."""
    values = _values(space, member)
    is_wide = member.support.kind == INTEGERS and values.max() > _FEW_VALUES
    return bool(is_wide and values.sum() <= _FEW_IN_ALL)


def _labels(space: Space, members: Sequence[Member], in_full: Container[str]) -> Labels:
    width, counts = np.zeros((2, space.sites.lower.size), np.int64)
    for member in members:
        values = _values(space, member)
        is_whole = member.support.kind == LABELS or member.name in in_full
        width[member.span] = np.where(is_whole | (values <= _FEW_VALUES), values, 0)
        counts[member.span] = np.maximum(width[member.span], 1)
    return Labels(np.where(width, space.sites.lower, 0), width, counts)


def _shares_of_wide_terms(model: ModelCircuit, factors: Factors, owners: Ints) -> np.ndarray:
    """For each variable. A site that many of them read, as a selection's is, counts for more."""
    wide = factors.wide
    uses = np.zeros(owners.size)
    for terms in np.array_split(wide, min(wide.size, _SAMPLED_TERMS)):
        uses[sites_behind(model.circuit, factors, terms[:1])] += 1
    uses[sites_behind(model.circuit, factors, wide)] += 1e-3
    return np.bincount(owners, uses**2)


def check_tables(factors: Factors, counts: Ints) -> None:
    labels = counts.tolist()
    sizes = [float(math.prod(labels[site] for site in scope)) for scope in factors.scopes]
    entries = np.multiply(sizes, np.diff(factors.firsts))
    discounts = [_LONE_DISCOUNT if len(scope) == 1 else 1 for scope in factors.scopes]
    allowance = max(_FEW_ENTRIES, _ENTRIES_FOR_A_TERM * factors.terms.nodes.size)
    if np.sum(entries / discounts) > allowance or entries.sum() > _MOST_ENTRIES:
        raise TooLarge(f"the tables would have {entries.sum():,.0f} entries")


def _ties(factors: Factors, counts: Ints, owners: Ints) -> np.ndarray:
    """For each variable, how many labels its sites are tied to, on average. Its own count too."""
    ties = counts.astype(float)
    for scope in factors.scopes:
        if len(scope) > 1:
            ties[list(scope)] += counts[list(scope)].sum()
    return np.bincount(owners, ties) / np.maximum(np.bincount(owners), 1)
