"""A user's graph on the values of one Categorical."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_discrete_hmc.dynamics.process.neighbours import Graph
from pymc_discrete_hmc.limits import MAX_LABELS
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.spaces.space import Space


class Edges(NamedTuple):
    """A graph that the user has given for one variable's values."""

    pairs: Ints  # a row for each edge
    directions: Floats  # likewise, from its first node to its second; may have no columns


def no_graph() -> Graph:
    empty = np.zeros(0, np.int64)
    return Graph(empty, empty, empty, empty, np.zeros((0, 0)))


def checked_pairs(edges: Any) -> Ints:
    try:
        pairs = np.array(list(edges))
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError("`edges` must list pairs of whole numbers, such as [(0, 1), (1, 2)].")
    if (loops := pairs[pairs[:, 0] == pairs[:, 1]]).size:
        raise ValueError(f"`edges` joins node {loops[0, 0]} to itself. Take that edge out.")
    distinct, counts = np.unique(np.sort(pairs, axis=1), axis=0, return_counts=True)
    if np.any(counts > 1):
        a, b = distinct[np.argmax(counts)]
        raise ValueError(
            f"`edges` joins nodes {a} and {b} more than once. List each edge once: the way back "
            "is implied, with the opposite direction."
        )
    return pairs.astype(np.int64)


def checked_edge_directions(directions: Any, edge_count: int) -> Floats:
    try:
        rows = np.array(directions, float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim not in (1, 2) or len(rows) != edge_count or not rows.size:
        raise ValueError(
            f"`directions` must have a number or a vector for each of the {edge_count} edges, or "
            "else be a name or PyTensor expressions."
        )
    if not np.all(np.isfinite(rows)):
        raise ValueError("The `directions` of the edges must be finite.")
    return rows.reshape(edge_count, -1)


def node_count(space: Space, pairs: Ints) -> int:
    names = ", ".join(repr(member.name) for member in space.members)
    sites = space.sites
    is_single = len(space.members) == 1 and sites.lower.size == 1
    if not (is_single and sites.lower[0] == 0 and sites.upper[0] < MAX_LABELS):
        raise ValueError(
            f"`edges` needs a step for one scalar Categorical alone, but this one samples {names}, "
            f"with {sites.lower.size} sites. Pass that variable as `vars`."
        )
    nodes = int(sites.upper[0]) + 1
    if (outside := pairs[(pairs < 0) | (pairs >= nodes)]).size:
        raise ValueError(
            f"`edges` mentions node {outside[0]}, but {names} has the values 0 to {nodes - 1}."
        )
    return nodes


def graph_of(edges: Edges, nodes: int, slopes: Floats) -> Graph:
    """The sign of an edge's slope says which way is up. Where it is 0, the higher node is."""
    first, second = edges.pairs.T
    is_up = np.where(slopes == 0, second > first, slopes > 0)
    tail, is_up = np.concatenate([first, second]), np.concatenate([is_up, ~is_up])
    order = np.argsort(tail, kind="stable")
    return Graph(
        first_arc=np.searchsorted(tail[order], np.arange(nodes + 1)).astype(np.int64),
        upward=np.bincount(tail[is_up], minlength=nodes).astype(np.int64),
        head=np.concatenate([second, first])[order],
        is_up=is_up[order].astype(np.int64),
        direction=np.ascontiguousarray(np.vstack([edges.directions, -edges.directions])[order]),
    )


def separated_nodes(pairs: Ints, is_possible: NDArray[np.bool_]) -> tuple[int, int] | None:
    """Two possible nodes with no path of possible nodes between them, if there are any."""
    first, second = pairs[is_possible[pairs].all(axis=1)].T
    joins = coo_array((np.ones(first.size), (first, second)), shape=(is_possible.size,) * 2)
    parts = connected_components(joins, directed=False)[1]
    nodes = np.flatnonzero(is_possible)
    apart = nodes[parts[nodes] != parts[nodes[:1]]]
    return (int(nodes[0]), int(apart[0])) if apart.size else None
