"""From the sampled variables to the slots that name their neighbours."""

import numpy as np

from pymc_discrete_hmc.dynamics.process.neighbours import (
    EDGE,
    RELABEL,
    STEP,
    SWAP,
    TRANSFER,
    Graph,
    Neighbours,
)
from pymc_discrete_hmc.dynamics.sites import COMPOSITION, LABELS, PERMUTATION
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Member, Space

MAX_NEIGHBOURS = 20_000_000

MOVED_BY = {
    RELABEL: "changing one label",
    STEP: "steps of 1 on the lattice",
    SWAP: "swaps of neighbouring positions",
    TRANSFER: "transfers of one unit",
    EDGE: "the given edges",
}


def slot_kind(member: Member, has_label_pairs: bool, has_graph: bool) -> int:
    support = member.support
    if has_graph:
        return EDGE
    if support.kind in (PERMUTATION, COMPOSITION):
        return SWAP if support.kind == PERMUTATION else TRANSFER
    is_binary = np.all(support.upper - support.lower <= 1)
    return RELABEL if support.kind == LABELS or has_label_pairs or is_binary else STEP


def neighbours_of(space: Space, kinds: list[int], graph: Graph) -> Neighbours:
    """`kinds` has the kind of slot of each variable."""
    sites = space.sites
    variable = np.repeat(np.arange(len(kinds)), sites.size)
    kind = np.array(kinds)[variable]
    row = sites.row[variable]
    position = (np.arange(variable.size) - sites.first[variable]) % row
    counts = np.select(
        [kind == RELABEL, kind == STEP, kind == SWAP, kind == TRANSFER],
        [sites.upper - sites.lower, 2, position < row - 1, row - 1],
        np.diff(graph.first_arc).max(initial=0),
    )
    _check_count(space, variable, counts)
    site = np.repeat(np.arange(variable.size), counts)
    number = np.arange(site.size) - np.repeat(np.cumsum(counts) - counts, counts)
    kind = kind[site]
    row = row[site]
    position = position[site]
    code = np.select(
        [kind == RELABEL, kind == STEP, kind == TRANSFER],
        [number + 1, 1 - 2 * number, site - position + (position + number + 1) % row],
        number,
    )
    is_odd_swap = (kind == SWAP) & (position % 2 == 1)
    order = np.argsort(is_odd_swap, kind="stable")
    return Neighbours(
        kind=kind[order],
        variable=variable[site[order]],
        site=site[order],
        code=code[order],
        first_odd_swap=int(np.sum(~is_odd_swap)),
        heading=np.ones(variable.size, np.int64),
        graph=graph,
    )


def _check_count(space: Space, variable: Ints, counts: Ints) -> None:
    if counts.sum() > MAX_NEIGHBOURS:
        largest = space.members[int(np.argmax(np.bincount(variable, counts)))].name
        raise LimitError(
            f"Each state has {counts.sum():,} neighbours, most of them in {largest!r}, and the "
            f"limit is {MAX_NEIGHBOURS:,}. Use DiscreteHMC, which does not list them."
        )
