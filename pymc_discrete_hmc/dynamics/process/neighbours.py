"""The neighbours of a state, and how many there are.

A slot names one way to leave a state, such as "swap positions 3 and 4". The slots are fixed, and
the state decides which move each one stands for.
"""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.moves import Move, exchange, shift, shift_two, value_at
from pymc_discrete_hmc.dynamics.sites import Sites, row_start
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import Pointer

# The kinds of slot.
RELABEL = 0  # add `code` to the label, wrapping around
STEP = 1  # add `code`, which is 1 or -1
SWAP = 2  # with the next position
TRANSFER = 3  # take one unit from the site `code`
EDGE = 4  # follow the node's arc number `code`


class Graph(NamedTuple):
    """A user's graph, with each edge as two arcs. Without one, every array is empty."""

    # For each node.
    first_arc: Ints  # and then the number of arcs
    upward: Ints  # how many of its arcs lead up
    # For each arc.
    head: Ints
    is_up: Ints
    direction: Floats  # has no columns if the directions come from statistics


class Neighbours(NamedTuple):
    """The moves that lead out of a state. Each has a slot, which is the same in every state."""

    # For each slot.
    kind: Ints
    variable: Ints
    site: Ints
    code: Ints
    # Swaps at odd positions come last, since they do not commute with those at even ones.
    first_odd_swap: int
    heading: Ints  # for each site: 1 if a higher value counts as up, -1 if a lower one does
    graph: Graph


@inlined
def arc_of(I: Pointer, neighbours: Neighbours, slot: int) -> int:
    return neighbours.graph.first_arc[value_at(I, 0)] + neighbours.code[slot]


@inlined
def move_of(I: Pointer, sites: Sites, neighbours: Neighbours, slot: int) -> Move:
    """Its step is 0 if it would leave the support."""
    kind = neighbours.kind[slot]
    site = neighbours.site[slot]
    code = neighbours.code[slot]
    if kind == RELABEL:
        if value_at(I, site) + code > sites.upper[site]:
            code -= sites.upper[site] - sites.lower[site] + 1
        return Move(site, code, site, 0)
    if kind == STEP:
        return shift(I, sites, site, code)
    if kind == SWAP:
        return exchange(I, sites, site, site + 1)
    if kind == TRANSFER:
        return shift_two(I, sites, site, 1, code, -1)
    head = neighbours.graph.head[arc_of(I, neighbours, slot)]
    return Move(site, head - value_at(I, site), site, 0)


@inlined
def neighbour_count(I: Pointer, neighbours: Neighbours, step: int) -> int:
    """Impossible ones count too. Only on a graph does it vary: `step` says at which node."""
    first_arc = neighbours.graph.first_arc
    if first_arc.size == 0:
        return neighbours.kind.size
    node = value_at(I, 0) + step
    return first_arc[node + 1] - first_arc[node]


@inlined
def leads_up(I: Pointer, neighbours: Neighbours, slot: int, move: Move) -> bool:
    """Of a move and its reverse, exactly one leads up. That is all that stratified rates need."""
    kind = neighbours.kind[slot]
    code = neighbours.code[slot]
    if kind == EDGE:
        return neighbours.graph.is_up[arc_of(I, neighbours, slot)] == 1
    if kind == TRANSFER:
        return move.site < code
    return (code if kind == STEP else move.step) * neighbours.heading[move.site] > 0


@inlined
def upward_count(I: Pointer, sites: Sites, neighbours: Neighbours) -> int:
    count = 0
    for slot in range(neighbour_count(I, neighbours, 0)):
        count += leads_up(I, neighbours, slot, move_of(I, sites, neighbours, slot))
    return count


@inlined
def upward_count_after(
    I: Pointer, sites: Sites, neighbours: Neighbours, slot: int, move: Move, before: int
) -> int:
    """For a move that has not been made, and without a pass over its own neighbours."""
    kind = neighbours.kind[slot]
    if kind == RELABEL:
        return before - move.step * neighbours.heading[move.site]
    if kind == EDGE:
        return neighbours.graph.upward[value_at(I, 0) + move.step]
    if kind == SWAP:
        return before + _ascents_gained(I, sites, neighbours.variable[slot], move.site)
    return before


@inlined
def _ascents_gained(I: Pointer, sites: Sites, variable: int, site: int) -> int:
    start = row_start(sites, variable, site)
    left, right = value_at(I, site), value_at(I, site + 1)
    gained = -1 if left < right else 1
    if site > start:
        previous = value_at(I, site - 1)
        gained += int(previous < right) - int(previous < left)
    if site + 2 < start + sites.row[variable]:
        following = value_at(I, site + 2)
        gained += int(left < following) - int(right < following)
    return gained
