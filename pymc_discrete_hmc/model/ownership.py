"""Which parameters belong to which label, found by experiment so that the spelling is no matter.

Put every item in one component, and disturb a parameter. If it is another component's, the terms
that the labels enter do not notice.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import COMPOSITION, FEW_VALUES, PERMUTATION
from pymc_discrete_hmc.model.per_component import Packing, Sticks
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind, scalar_name
from pymc_discrete_hmc.spaces.space import Member

Slot = tuple[Variable, int]  # a variable and one of its axes

_MOST_AXES = 32  # that are tried, in a model with very many variables
_MOST_FAMILIES = 8  # of one shape and transform
_ROUNDING = 1e-10


class Roles(NamedTuple):
    """What some label variables select."""

    own: frozenset[Slot]  # entry k matters to label k alone
    weights: frozenset[Slot]  # entry k favours label k at the cost of the others
    families: frozenset[tuple[Variable, ...]]
    odds: frozenset[Variable]  # they favour one of two labels
    sticks: frozenset[Variable]  # the breaks of a stick, along their last axis
    halved: frozenset[Variable]  # squares, of which only one triangle matters

    @property
    def has_parameters(self) -> bool:
        return bool(self.own or self.families)

    @property
    def links(self) -> frozenset:
        """Variables that share one of these have the same components."""
        return self.own | self.weights | self.families | self.sticks


class Survey:
    """The model as written, at a state with no coincidences."""

    def __init__(self, prepared: PreparedModel) -> None:
        model = prepared.model
        self.prepared = prepared
        self.graph = graph = prepared.written.density
        self.facts = graph.facts()
        self.members = {member.value: member for member in prepared.space.members}
        self.transforms = {
            v: model.rvs_to_transforms.get(model.values_to_rvs[v]) for v in model.value_vars
        }
        self.observed = range(len(model.free_RVs), len(model.basic_RVs))
        self.rng = np.random.default_rng(0)
        self.state = self.generic_state(0.5, self.rng)
        self._bits = {v: 1 << k for k, v in enumerate(self.transforms)}
        self._reads = dict(self._bits)
        for node in nodes_behind(graph.terms, self.facts.__contains__):
            reads = functools.reduce(operator.or_, [self._reads.get(v, 0) for v in node.inputs], 0)
            self._reads.update(dict.fromkeys(node.outputs, reads))

    def generic_state(self, spread: float, rng: Generator, keeps_sites: bool = False) -> State:
        prepared = self.prepared
        state = State(prepared.space, prepared.others)
        state.sites[:] = prepared.space.state_of(prepared.point)
        for variable in self.transforms:
            x: np.ndarray = state.values[variable]
            if x.dtype.kind == "f":
                x += spread * rng.standard_normal(x.shape)
            elif variable in self.members and not keeps_sites:
                x[...] = self._shuffled(self.members[variable], x, rng)
        return state

    def _shuffled(self, member: Member, x: np.ndarray, rng: Generator) -> np.ndarray:
        lower, upper = self.bounds(member)
        if member.support.kind in (PERMUTATION, COMPOSITION):
            return rng.permuted(x, axis=-1) if self.has_even_bounds(member) else x
        is_narrow = upper - lower < FEW_VALUES
        low, high = np.where(is_narrow, [lower, upper], [x, np.minimum(x + 1, upper)])
        return rng.integers(low, high, endpoint=True)

    def bounds(self, member: Member) -> list[np.ndarray]:
        sites = self.prepared.space.sites
        return [ends[member.span].reshape(member.shape) for ends in (sites.lower, sites.upper)]

    def values_of(self, member: Member) -> range:
        """For one with even bounds."""
        lower, upper = (int(ends.flat[0]) for ends in self.bounds(member))
        return range(lower, upper + 1)

    def has_even_bounds(self, member: Member) -> bool:
        return member.size > 0 and not any(np.ptp(ends) for ends in self.bounds(member))

    def reads(self, x: Variable) -> int:
        """A bit for each value variable that it is computed from."""
        return self._reads.get(x, 0)

    def bits(self, members: Sequence[Member]) -> int:
        return sum(self._bits[member.value] for member in members)

    def terms_of(self, members: Sequence[Member]) -> list[int]:
        bits = self.bits(members)
        return [k for k, term in enumerate(self.graph.terms) if self.reads(term) & bits]

    def packing(self, variable: Variable) -> Packing:
        return Packing.of(self.transforms[variable], variable.type.ndim)

    def transform_name(self, variable: Variable) -> str:
        transform = self.transforms[variable]
        chain = getattr(transform, "transform_list", [transform])
        return " ".join(getattr(link, "name", "") for link in chain)

    def can_reorder(self, variable: Variable) -> bool:
        if variable in self.members:
            return self.has_even_bounds(self.members[variable])
        x = self.state.values[variable]
        is_ordered = "ordered" in self.transform_name(variable)
        return x.dtype.kind == "f" and x.size > 0 and not is_ordered

    def likeness(self, variable: Variable) -> Hashable:
        """Variables that agree in this can trade their values."""
        member = self.members.get(variable)
        support = (member.support.kind, self.values_of(member)) if member else None
        shape = self.state.values[variable].shape
        return shape, variable.type.dtype, self.transform_name(variable), support

    def slots(self, variable: Variable, count: int) -> list[Slot]:
        """Its axes that are as long as there are components."""
        packed, shape = self.packing(variable).axes, self.state.values[variable].shape
        return [(variable, k) for k, n in enumerate(shape) if n + (k in packed) == count]

    def run(self, program: Program, changes: dict[Variable, np.ndarray]) -> list[Floats]:
        values = self.state.values | changes
        results = program(*(np.asarray(values[v], v.type.dtype) for v in program.inputs))
        return [np.asarray(x, float).ravel() for x in results]

    def disturbed(self, variable: Variable, index: tuple, is_even: bool = False) -> np.ndarray:
        """With these entries raised. Unless the amounts are even, no fixed sum can cancel them."""
        packing = self.packing(variable)
        x = packing.unpack(self.state.values[variable]).copy()
        if (member := self.members.get(variable)) is None:
            x[index] += 0.5 if is_even else self.rng.uniform(0.2, 0.7, np.shape(x[index]))
        elif member.support.kind in (PERMUTATION, COMPOSITION):
            x[index] = np.roll(x, 1, axis=-1)[index]
        else:
            x[index] = np.where(x < self.bounds(member)[1], x + 1, self.bounds(member)[0])[index]
        return packing.pack(x)


class Experiment:
    """For label variables that have the same support."""

    def __init__(self, survey: Survey, members: Sequence[Member]) -> None:
        self._survey = survey
        self._members = members
        self._labels = survey.values_of(members[0])
        self._numbers = survey.terms_of(members)
        self._terms = terms = [survey.graph.terms[k] for k in self._numbers]
        self._program = Program(survey.graph.inputs, terms, survey.facts)
        self._baseline = functools.cache(lambda label: self._run(self._program, label, {}))
        reads = functools.reduce(operator.or_, map(survey.reads, terms), 0) & ~survey.bits(members)
        self._variables = [
            v for v in survey.transforms if survey.reads(v) & reads and survey.can_reorder(v)
        ]

    def _run(self, program: Program, label: int, changes: dict) -> list[Floats]:
        labels = {m.value: np.full(m.shape, self._labels[label]) for m in self._members}
        return self._survey.run(program, labels | changes)

    def _effects(self, variable: Variable, value: np.ndarray, label: int) -> list[Floats]:
        """The change in each term, when all items have this label."""
        effects = []
        new = self._run(self._program, label, {variable: value})
        for before, after in zip(self._baseline(label), new, strict=True):
            change = np.nan_to_num(after - before, posinf=0.0, neginf=0.0)
            effects.append(np.where(abs(change) > _ROUNDING * (1 + abs(before)), change, 0.0))
        return effects

    def _contrasts(
        self, variable: Variable, value: np.ndarray, label: int, other: int
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Each term's number, and the two labels' effects on the elements where those differ."""
        effects = (self._effects(variable, value, k) for k in (label, other))
        for number, ours, theirs in zip(self._numbers, *effects, strict=True):
            if (differs := ~np.isclose(ours, theirs, 1e-7, 0)).any():
                yield number, ours[differs], theirs[differs]

    def _is_own(self, variable: Variable, index: tuple, label: int, other: int) -> bool:
        """Whether some term shows these entries to matter to the label, and not to the other."""
        contrasts = self._contrasts(variable, self._survey.disturbed(variable, index), label, other)
        return any(not theirs.any() for _, _, theirs in contrasts)

    def _favours(self, variable: Variable, index: tuple, label: int, other: int) -> set[tuple]:
        """The terms in which raising these entries favours one of two labels, and if the first."""
        value = self._survey.disturbed(variable, index, is_even=True)
        return {
            (number, ours[0] > 0)
            for number, ours, theirs in self._contrasts(variable, value, label, other)
            if number not in self._survey.observed and np.all(ours * theirs < 0)
        }

    def roles(self) -> Roles:
        count = len(self._labels)
        sticks = [v for v in self._variables[:_MOST_AXES] if self._is_stick(v)]
        variables = [v for v in self._variables if v not in sticks]
        slots = [slot for v in variables for slot in self._survey.slots(v, count)]
        own, weights = set(), set()
        for variable, axis in slots[:_MOST_AXES]:
            # Both ends must agree, or the axis may have its length by chance.
            first, last = ((variable, (*[slice(None)] * axis, k), k, -1 - k) for k in (0, -1))
            if self._is_own(*first) and self._is_own(*last):
                own.add((variable, axis))
            elif (terms := self._favours(*first)) and terms & self._favours(*last):
                weights.add((variable, axis))
        taken = {variable for variable, _ in own | weights}
        families = list(self._families([v for v in variables if v not in taken]))
        rest = [v for v in variables if v not in taken.union(*families)]
        odds = [v for v in rest[:_MOST_AXES] if count == 2 and self._is_odds(v)]
        halved = [v for v in taken if self._is_halved(v, [k for x, k in own if x is v])]
        return Roles(*map(frozenset, (own, weights, families, odds, sticks, halved)))

    def _is_stick(self, variable: Variable) -> bool:
        """Whether reordering its pieces reorders the labels' weights."""
        count, x = len(self._labels), self._survey.state.values[variable]
        is_share = self._survey.transform_name(variable) in ("logodds", "interval")
        if not is_share or x.shape[-1:] not in [(count - 1,), (count,)]:
            return False
        changes = {variable: x.copy()}
        Sticks(variable).reorder(changes, np.roll(np.arange(count), -1))
        return self._trades_places(changes)

    def _trades_places(self, changes: dict) -> bool:
        """Whether, after the changes, some term gives the first label what the second had."""
        changed = self._run(self._program, 0, changes)
        triples = zip(changed, self._baseline(0), self._baseline(1), strict=True)
        return any(np.allclose(x, b) and not np.allclose(a, b) for x, a, b in triples)

    def _is_halved(self, variable: Variable, axes: list[int]) -> bool:
        survey = self._survey
        if len(axes) != 2 or survey.packing(variable).axes:
            return False
        before, matters = survey.run(self._program, {}), []
        above = np.triu_indices(len(self._labels), 1)
        for half in (above, above[::-1]):
            places = dict(zip(axes, half, strict=True))
            index = tuple(places.get(k, slice(None)) for k in range(variable.type.ndim))
            after = survey.run(self._program, {variable: survey.disturbed(variable, index)})
            matters.append(not all(map(np.array_equal, before, after)))
        return matters[0] != matters[1]

    def _is_odds(self, variable: Variable) -> bool:
        is_real = self._survey.transform_name(variable) in ("logodds", "interval", "")
        if variable in self._survey.members or not is_real:
            return False
        return self._trades_places({variable: -self._survey.state.values[variable]})

    def _families(self, variables: Sequence[Variable]) -> Iterator[tuple[Variable, ...]]:
        """Among variables that are alike, the model's order says which correspond."""
        count, alike = len(self._labels), defaultdict(list)
        for variable in variables:
            alike[self._survey.likeness(variable)].append(variable)
        for candidates in alike.values():
            if count <= len(candidates) <= _MOST_FAMILIES * count:
                owners = {v: self._owner(v) for v in candidates}
                owned = [[v for v in candidates if owners[v] == k] for k in range(count)]
                if len(set(map(len, owned))) == 1:
                    yield from zip(*owned, strict=True)

    def _owner(self, variable: Variable) -> int | None:
        count = len(self._labels)
        owners = (k for k in range(count) if self._is_own(variable, (...,), k, k - 1))
        return next(owners, None)

    def couples_labels(self) -> bool:
        """Whether the model compares two labels, or turns them into spins of opposite signs."""
        survey, bits = self._survey, self._survey.bits(self._members)
        behind = nodes_behind(self._terms, survey.facts.__contains__)
        nodes = [x for x in behind if scalar_name(x.op) and not survey.reads(x.outputs[0]) & ~bits]
        comparisons = (node for node in nodes if scalar_name(node.op) in ("EQ", "NEQ"))
        if any(all(map(survey.reads, node.inputs)) for node in comparisons):
            return True
        if len(self._labels) > 2:
            return False
        outputs = [node.outputs[0] for node in nodes]
        program = Program(survey.graph.inputs, outputs, survey.facts)
        pairs = zip(self._run(program, 0, {}), self._run(program, 1, {}), strict=True)
        return any(a.size and np.all((a == -b) & (abs(a) == 1)) for a, b in pairs)
