"""Finding states that a user's directions cannot reach.

No jump crosses an edge whose direction is 0. A chain that is cut off in this way still keeps the
target's law, so nothing else would reveal it. The search is by trial, and can miss a rare case.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import EXITS, Process
from pymc_discrete_hmc.dynamics.process.neighbours import RELABEL, STEP, SWAP, TRANSFER
from pymc_discrete_hmc.dynamics.process.rates import run_survey
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.spaces.space import Space

_STATES = 60  # on a random walk
_SUSPECTS = 2  # looked into at each of them
_CONTEXTS = 60  # random states in which a suspect may prove to have a direction after all

Statistic = Callable[[Ints], Floats]


class Change(NamedTuple):
    """New values for some sites."""

    sites: list[int]
    values: list[int]

    def applied_to(self, state: Ints) -> Ints:
        state = state.copy()
        state[self.sites] = self.values
        return state


def statistic_function(density: Density, others: Sequence[np.ndarray]) -> Statistic:
    """The user's expressions, at any state. Where they fail, they are NaN."""
    facts = density.facts()
    program = Program(density.inputs, density.statistics, facts)
    size = sum(map(facts.size, density.statistics))

    def evaluate(state: Ints) -> Floats:
        try:
            values = program(*density.split(state), *others)
        except Exception:
            return np.full(size, np.nan)
        return np.concatenate([np.ravel(value) for value in values]).astype(float)

    return evaluate


def headings(process: Process, state: Ints) -> Ints:
    """For each site, whether a one-dimensional direction rises or falls with its value."""
    neighbours, exits = process.neighbours, process.exits
    run_survey(process)
    start = exits.start[: process.counters[EXITS] + 1]
    has_direction = np.flatnonzero(np.diff(start))
    slot = exits.slot[has_direction]
    component = exits.component[start[has_direction]]
    kind = neighbours.kind[slot]
    site = neighbours.site[slot]
    code = neighbours.code[slot]
    rises = (code > 0) & (state[site] + code <= process.sites.upper[site])
    votes = np.isin(kind, (RELABEL, STEP)) * np.where(rises, component, -component)
    return np.where(np.bincount(site, votes, state.size) < 0, -1, 1)


def find_obstacle(
    space: Space, target: Target, process: Process, statistic: Statistic
) -> str | None:
    """Describe a possible move that never changes the statistic. This moves the target."""
    rng = np.random.default_rng(0)
    exits = process.exits
    cleared: set[tuple[int, ...]] = set()
    for _ in range(_STATES):
        run_survey(process)
        count = process.counters[EXITS]
        state = target.state.copy()
        if count == 0:
            break
        suspects = exits.slot[:count][np.diff(exits.start[: count + 1]) == 0]
        for slot in rng.permutation(suspects)[:_SUSPECTS]:
            if (key := _key(process, slot, state)) in cleared:
                continue
            if _is_blocked(space, process, slot, state, statistic, rng):
                return _described(space, process, slot, state)
            cleared.add(key)
        target.move(*change_of(process, int(rng.choice(exits.slot[:count])), state))
    return None


def _entry(process: Process, slot: int) -> list[int]:
    """A slot's kind, variable, site and code."""
    table = process.neighbours
    return [int(column[slot]) for column in (table.kind, table.variable, table.site, table.code)]


def change_of(process: Process, slot: int, state: Ints) -> Change:
    kind, _, site, code = _entry(process, slot)
    if kind == SWAP:
        return Change([site, site + 1], [state[site + 1], state[site]])
    if kind == TRANSFER:
        return Change([site, code], [state[site] + 1, state[code] - 1])
    lower = process.sites.lower[site]
    upper = process.sites.upper[site]
    return Change([site], [lower + (state[site] + code - lower) % (upper - lower + 1)])


def _key(process: Process, slot: int, state: Ints) -> tuple[int, ...]:
    """The same for all moves that `_is_blocked` treats alike."""
    kind, variable, site, _ = _entry(process, slot)
    values = change_of(process, slot, state).values
    if kind == SWAP:
        return site - (site - process.sites.first[variable]) % process.sites.row[variable], *values
    return (site, *sorted([state[site], values[0]])) if kind == STEP else (site,)


def _is_blocked(
    space: Space, process: Process, slot: int, state: Ints, statistic: Statistic, rng: Generator
) -> bool:
    for _ in range(_CONTEXTS):
        before, ways = _ways_across(space, process, slot, state, rng)
        value = statistic(before)
        if any(not np.array_equal(statistic(way.applied_to(before)), value) for way in ways):
            return False
    return True


def _ways_across(
    space: Space, process: Process, slot: int, state: Ints, rng: Generator
) -> tuple[Ints, Iterator[Change]]:
    """A random state that has the suspect move, and the moves from there that could replace it."""
    before = _random_state(space, state, rng)
    kind, variable, site, _ = _entry(process, slot)
    if kind == SWAP:  # two items change their order only by swapping with one another
        start = _key(process, slot, state)[0]
        length = process.sites.row[variable]
        row = before[start : start + length]
        pair = state[site : site + 2]
        place = int(rng.integers(length - 1))
        row[:] = np.insert(row[~np.isin(row, pair)], place, pair)
        return before, iter([Change([start + place, start + place + 1], list(pair[::-1]))])
    before[site] = state[site]
    slots = [slot] if kind == STEP else np.flatnonzero(process.neighbours.site == site)
    return before, (change_of(process, int(way), before) for way in slots)


def _random_state(space: Space, near: Ints, rng: Generator) -> Ints:
    sites = space.sites
    reach = rng.choice([1, 3, 30])
    state = rng.integers(
        np.maximum(sites.lower, near - reach), np.minimum(sites.upper, near + reach), endpoint=True
    )
    for member, domain in zip(space.members, space.domains, strict=True):
        if domain.is_permutation:
            state[member.span] = rng.permuted(near[member.span].reshape(member.shape), axis=-1).flat
    return state


def _described(space: Space, process: Process, slot: int, state: Ints) -> str:
    kind, variable, site, _ = _entry(process, slot)
    member = space.members[variable]
    values = change_of(process, slot, state).values
    if kind == SWAP:
        return f"items {values[1]} and {values[0]} of {member.name!r} swap"
    index = [int(i) for i in np.unravel_index(site - member.first, member.shape)]
    where = f"{member.name!r}{index or ''}"
    return f"{where} goes from {state[site]} to {values[0]}" if kind == STEP else f"{where} changes"
