"""Grouping the terms of a log density by the sites that they read."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import (
    FIRST_INPUT,
    IMPOSSIBLE,
    ONE,
    ZERO,
    Nodes,
    arg,
    node,
    width,
)
from pymc_discrete_hmc.gradients.circuit.terms import Terms, split
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import inlined, kernel
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to

MAX_SCOPE = 12  # sites that one term may read
# A node's scope is a `LIST` of the inputs of its sites, in their order, or else one of these.
WIDE, NO_SITE = o.whole_numbers(-2, 0)
_MOST_ROUNDS = 64


class Factors(NamedTuple):
    """Factor `k` has the terms from `firsts[k]` to `firsts[k + 1]`, which all read `scopes[k]`."""

    terms: Terms
    firsts: Ints
    scopes: list[tuple[int, ...]]
    rest: Terms  # they read no site
    wide: Ints  # terms that read too many
    scope_of: Ints  # for each node


def factors_of(circuit: Circuit, terms: Terms, sites: Ints) -> Factors:
    """Other sites count as any other input."""
    terms = _multiplied_out(circuit, terms, _scopes(circuit, sites))
    scope_of = _scopes(circuit, sites)
    scope = scope_of[terms.nodes]
    order = np.argsort(scope, kind="stable")[np.count_nonzero(scope < 0) :]
    lists, firsts = np.unique(scope[order], return_index=True)
    members = iter((circuit.arguments(lists) - FIRST_INPUT).tolist())
    scopes = [tuple(next(members) for _ in range(n)) for n in circuit.widths(lists).tolist()]
    rest, wide = terms.where(scope == NO_SITE), terms.nodes[scope == WIDE]
    return Factors(terms.where(order), np.append(firsts, order.size), scopes, rest, wide, scope_of)


def sites_behind(circuit: Circuit, factors: Factors, terms: Ints) -> Ints:
    is_seen = np.zeros(factors.scope_of.size, bool)
    while (terms := np.unique(terms[~is_seen[terms] & (factors.scope_of[terms] != NO_SITE)])).size:
        is_seen[terms] = True
        terms = circuit.arguments(terms)
    return np.flatnonzero(is_seen[circuit.inputs])


def _scopes(circuit: Circuit, sites: Ints) -> Ints:
    own = circuit.combine(o.LIST, circuit.inputs[sites, None])
    scope = np.full(circuit.size, NO_SITE)
    scope[circuit.inputs[sites]] = own
    circuit.run(_join_scopes, scope, np.zeros(2 * MAX_SCOPE, np.int64))
    return scope


def _multiplied_out(circuit: Circuit, terms: Terms, scope: Ints) -> Terms:
    """A parameter times a sum over the sites, such as a coupling, is a sum of smaller terms."""
    done, conditions = [], []
    nodes, weights, factor = *terms, np.full(terms.nodes.size, ONE)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        while (checked := _checked(circuit, nodes, _is_broad(circuit, scope[nodes]))).size:
            conditions.append(circuit.guard(circuit.argument(nodes[checked], 0)))
            nodes = nodes.copy()
            nodes[checked] = circuit.argument(nodes[checked], 1)
        may_open = _is_broad(circuit, scope[nodes]) & bool(rounds_left)
        owners, parts, scales = _parts(circuit, nodes, may_open, scope)
        is_whole = np.bincount(owners, minlength=nodes.size) == 0
        done.append(Terms(circuit.apply(o.MULTIPLY, factor, nodes), weights).where(is_whole))
        nodes, weights = parts, weights[owners]
        factor = circuit.apply(o.MULTIPLY, factor[owners], scales)
        if not 0 < nodes.size < scope.size:
            break
    guards = [split(circuit, Terms.of(*conditions))] if conditions else []
    return Terms.of(*done, *guards, Terms(circuit.apply(o.MULTIPLY, factor, nodes), weights))


def _is_broad(circuit: Circuit, scope: Ints) -> np.ndarray:
    return (scope == WIDE) | (circuit.widths(np.maximum(scope, 0)) > 2)


def _checked(circuit: Circuit, nodes: Ints, may_open: np.ndarray) -> Ints:
    """The places of those that are minus infinity unless a condition holds.

    No multiple of that is finite, so the condition must hold whatever multiplies them.
    """
    places = np.flatnonzero(may_open & (circuit.nodes.op[nodes] == o.SELECT))
    return places[circuit.argument(nodes[places], 2) == IMPOSSIBLE]


def _parts(c: Circuit, nodes: Ints, may_open: np.ndarray, scope: Ints) -> tuple[Ints, Ints, Ints]:
    """Some nodes as sums: for each part, its node's place, the part, and what multiplies it."""
    op = c.nodes.op[nodes]
    opens = np.isin(op, [o.SUM, o.ADD, o.SUBTRACT, o.NEGATE, o.MULTIPLY, o.DOT, o.DIVIDE])
    chosen = np.flatnonzero(may_open & opens)
    widths = c.widths(nodes[chosen])
    owners, parts = np.repeat(chosen, widths), c.arguments(nodes[chosen])
    op, place = op[owners], np.arange(owners.size) - np.repeat(np.cumsum(widths) - widths, widths)
    is_negated = (op == o.NEGATE) | ((op == o.SUBTRACT) & (place == 1))
    scales = np.where(is_negated, c.constant(-1), ONE)
    is_pair = np.isin(op, [o.MULTIPLY, o.DOT, o.DIVIDE])
    first = np.flatnonzero(is_pair & (place % 2 == 0))
    a, b, is_quotient = parts[first], parts[first + 1], op[first] == o.DIVIDE
    is_turned = (scope[a] == NO_SITE) & ~is_quotient
    parts[first], scales[first] = np.where(is_turned, b, a), np.where(is_turned, a, b)
    scales[first[is_quotient]] = c.apply(o.DIVIDE, ONE, b[is_quotient])
    # A product of two that read sites stays whole, unless it is one of a `DOT`'s.
    is_stuck = (scope[np.where(is_turned, a, b)] != NO_SITE) & (op[first] != o.DOT)
    is_kept = ~is_pair
    is_kept[first[~is_stuck]] = True
    return owners[is_kept], parts[is_kept], scales[is_kept]


@kernel
def _join_scopes(nodes: Nodes, scope: Ints, room: Ints) -> None:
    for n in range(scope.size):
        for k in range(width(nodes, n)):
            own, other = scope[n], scope[arg(nodes, n, k)]
            if own == NO_SITE or other == WIDE:
                scope[n] = other
            elif own != WIDE and other != NO_SITE and other != own:
                scope[n] = _union(nodes, own, other, pointer_to(room))


@inlined
def _union(nodes: Nodes, a: int, b: int, room: Pointer) -> int:
    i = j = count = ZERO
    while i < width(nodes, a) or j < width(nodes, b):
        x = arg(nodes, a, i) if i < width(nodes, a) else 2**62
        y = arg(nodes, b, j) if j < width(nodes, b) else 2**62
        room[count] = min(x, y)
        i, j, count = i + (x <= y), j + (y <= x), count + 1
    return node(nodes, o.LIST, room, count, -np.inf, np.inf) if count <= MAX_SCOPE else WIDE
