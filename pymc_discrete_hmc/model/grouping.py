"""Finding the groups of variables that assign items to components."""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.dynamics.sites import FEW_VALUES, INTEGERS, LABELS
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.ownership import Experiment, Roles, Slot, Survey
from pymc_discrete_hmc.model.per_component import Axes, Family, Holder, Odds, Sticks, Triangles
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.symmetry import SymmetryJudge
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ops import regression
from pymc_discrete_hmc.spaces.space import Member

T = TypeVar("T")

_FEW_VARIABLES = 6  # more than these are taken to be the rows of one, and are tried together
_MOST_GROUPS = 16
_MOST_GUESSES = 6


def find_components(prepared: PreparedModel, density: CompiledDensity) -> list[Components]:
    """Symmetry is judged under `density`. A group that resists the experiments is left out."""
    found = []
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        if members := _possible_labels(prepared, density):
            survey = Survey(prepared)
            for group, roles in itertools.islice(_groups(survey, members), _MOST_GROUPS):
                with contextlib.suppress(Exception):
                    found += _components(survey, density, group, roles)
    return sorted(found, key=lambda components: components.sites[0])


def _possible_labels(prepared: PreparedModel, density: CompiledDensity) -> list[Member]:
    nodes = [v.owner for v in ancestors(density.graph.terms) if v.owner]
    fits = [node for node in nodes if type(node.op).__module__ == regression.__name__]
    selecting = set(ancestors([node.inputs[-1] for node in fits]))  # it picks the columns
    sites = prepared.space.sites

    def can_be_labels(member: Member) -> bool:
        lower, upper = sites.lower[member.span], sites.upper[member.span]
        if not member.size or np.ptp(lower) or np.ptp(upper) or lower[0] == upper[0]:
            return False
        kind, is_narrow = member.support.kind, upper[0] - lower[0] < FEW_VALUES
        is_indicator = member.is_binary and member.value in selecting
        return not is_indicator and (kind == LABELS or (kind == INTEGERS and is_narrow))

    return list(filter(can_be_labels, prepared.space.members))


def _joined(items: Sequence[T], links: Sequence[Any]) -> list[list[T]]:
    """The items, in groups that share no link. Links are sets, or bits."""
    groups: list[tuple[list[T], Any]] = []
    for item, link in zip(items, links, strict=True):
        near = [group for group in groups if group[1] & link]
        groups = [group for group in groups if not group[1] & link]
        whole = functools.reduce(operator.or_, [group[1] for group in near], link)
        groups.append(([*itertools.chain(*(group[0] for group in near)), item], whole))
    return [group[0] for group in groups]


def _connected(survey: Survey, members: Sequence[Member]) -> list[list[Member]]:
    """In groups whose terms have no variable in common."""
    bits = survey.bits(members)
    reads = [x for term in survey.graph.terms if (x := survey.reads(term)) & bits]
    wholes = [functools.reduce(operator.or_, group) for group in _joined(reads, reads)]
    return [[m for m in members if survey.reads(m.value) & whole] for whole in wholes]


def _groups(survey: Survey, members: Sequence[Member]) -> Iterator[tuple[list[Member], Roles]]:
    by_support = defaultdict(list)
    for member in members:
        by_support[survey.values_of(member)].append(member)
    for alike in by_support.values():
        for near in _connected(survey, alike):
            if sum(member.size for member in near) > 1:
                with contextlib.suppress(Exception):
                    yield from _parted(survey, near)


def _parted(survey: Survey, members: list[Member]) -> Iterator[tuple[list[Member], Roles]]:
    """Variables that meet in a term may have components of their own, as rows and columns do."""
    rest = members
    if 1 < len(members) <= _FEW_VARIABLES:
        singles = [(member, Experiment(survey, [member]).roles()) for member in members]
        rest = []
        for pairs in _joined(singles, [roles.links for _, roles in singles]):
            group, found = (list(column) for column in zip(*pairs, strict=True))
            roles = Roles(*(frozenset().union(*column) for column in zip(*found, strict=True)))
            if roles.has_parameters:
                yield group, roles
            else:
                rest += group
    if rest:
        yield rest, Experiment(survey, rest).roles()


def _components(
    survey: Survey, density: CompiledDensity, members: list[Member], roles: Roles
) -> list[Components]:
    """One, or none if the variables turn out to be no labels."""
    plain = _assembled(survey, density, members, roles)
    has_only_priors = len(survey.terms_of(members)) <= len(members)
    if plain.sites.size < 2 or (has_only_priors and not roles.has_parameters):
        return []
    judge = SymmetryJudge(survey, density, plain)
    guesses = _guesses(survey, density, plain, roles)
    fuller = (_assembled(survey, density, members, guess) for guess in guesses)
    for components in itertools.chain([plain], fuller):
        if judge.is_symmetric(components):
            return [dataclasses.replace(components, classes=np.zeros(plain.count, np.int64))]
    is_mixture = roles.has_parameters or _is_ordered_mixture(survey, members, plain.count)
    if is_mixture or Experiment(survey, members).couples_labels():
        return [dataclasses.replace(plain, classes=judge.classes(plain))]
    return []


def _is_ordered_mixture(survey: Survey, members: list[Member], count: int) -> bool:
    """No entry of an ordered variable is one label's own, so the experiments miss it."""
    reads = [survey.reads(survey.graph.terms[k]) for k in survey.terms_of(members)]
    ordered = [v for v in survey.transforms if "ordered" in survey.transform_name(v)]
    return any(survey.slots(v, count) and survey.reads(v) & x for v in ordered for x in reads)


def _guesses(
    survey: Survey, density: CompiledDensity, plain: Components, roles: Roles
) -> Iterator[Roles]:
    """With further axes, which only a symmetry can confirm: those of hyperparameters, say."""
    free = [v for v in survey.transforms if v in density.graph.others and survey.can_reorder(v)]
    taken = roles.odds.union(roles.sticks, *roles.families)
    slots = [slot for v in free if v not in taken for slot in survey.slots(v, plain.count)]
    slots = [slot for slot in slots if slot not in roles.links]
    new = [slot for slot in slots if slot[0] not in plain.variables]
    extras = dict.fromkeys(frozenset(x) for x in (new, slots, *([slot] for slot in slots)) if x)
    for extra in itertools.islice(extras, _MOST_GUESSES):
        yield roles._replace(weights=roles.weights | extra)


def _assembled(
    survey: Survey, density: CompiledDensity, members: list[Member], roles: Roles
) -> Components:
    """With each label in a class of its own."""
    values, labels = survey.values_of(members[0]), frozenset(member.value for member in members)
    lower, count = values.start, len(values)
    holders = _holders(survey, roles, labels | density.integrates)
    parameters = [
        [entry for holder in holders for entry in _elements(survey, holder, roles.own, k)]
        for k in range(count)
    ]
    sites = np.sort(np.concatenate([np.arange(m.first, m.first + m.size) for m in members]))
    return Components(sites, lower, count, parameters, np.arange(count), labels, holders)


def _holders(survey: Survey, roles: Roles, barred: frozenset[Variable]) -> tuple[Holder, ...]:
    """No variable is in two of them, so that an exchange is its own inverse."""
    holders: list[Holder] = []
    slots, taken = roles.own | roles.weights, set(barred)
    for v in survey.transforms:
        axes = tuple(axis for axis in range(v.type.ndim) if (v, axis) in slots)
        offers: list[Holder] = [Triangles(v, axes)] if v in roles.halved and len(axes) == 2 else []
        offers += [Axes(v, axes, survey.packing(v))] if axes else []
        offers += [Family(family) for family in roles.families if family[0] is v]
        offers += [Odds(v)] if v in roles.odds else []
        offers += [Sticks(v)] if v in roles.sticks else []
        for holder in offers:
            if taken.isdisjoint(holder.variables):
                holders.append(holder)
                taken.update(holder.variables)
    return tuple(holders)


def _elements(
    survey: Survey, holder: Holder, own: frozenset[Slot], label: int
) -> Iterator[tuple[Variable, Ints]]:
    if isinstance(holder, Family):
        variable = holder.variables[label]
        yield variable, np.arange(survey.state.values[variable].size)
    elif isinstance(holder, Axes) and len(holder.axes) == 1:
        variable, (axis,) = holder.variable, holder.axes
        if (variable, axis) in own and axis not in holder.packing.axes:
            x = survey.state.values[variable]
            yield variable, np.arange(x.size).reshape(x.shape).take([label], axis).ravel()
