"""A log density as a weighted sum of nodes."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import (
    IMPOSSIBLE,
    ONE,
    ZERO,
    Nodes,
    arg,
    is_constant,
    op_of,
    width,
)
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import kernel, routine


class Terms(NamedTuple):
    """`weights @ nodes`."""

    nodes: Ints
    weights: Floats

    @classmethod
    def of(cls, *parts: "Ints | Terms") -> "Terms":
        """Bare nodes have weight 1."""
        terms = [x if isinstance(x, Terms) else Terms(x, np.ones(x.size)) for x in parts]
        return cls(*(np.concatenate(field, axis=None) for field in zip(*terms, strict=True)))

    def where(self, chosen: np.ndarray | slice) -> "Terms":
        return Terms(self.nodes[chosen], self.weights[chosen])

    def total(self, circuit: Circuit) -> Ints:
        return circuit.pairs(o.DOT, circuit.constant(self.weights), self.nodes)


def split(circuit: Circuit, terms: Terms) -> Terms:
    """The same sum, with each node once and none that comes apart.

    A check covers a whole array, so it is made a term of its own, for each element that it tests.
    """
    weights = np.bincount(terms.nodes, terms.weights, circuit.size).astype(float)
    must_hold = np.zeros(circuit.size, bool)
    _spread(circuit.nodes, weights, must_hold)
    weights[ZERO] = 0.0
    nodes = np.flatnonzero(weights)
    guards = circuit.guard(np.flatnonzero(must_hold))
    whole = Terms.of(Terms(nodes, weights[nodes]), guards)
    nodes, places = np.unique(whole.nodes, return_inverse=True)
    return Terms(nodes, np.bincount(places, whole.weights).astype(float))


@routine
def linear_parts(nodes: Nodes, n: int) -> int:
    """How many arguments it is a weighted sum of. 0 if it is no such sum."""
    op, count = op_of(nodes, n), width(nodes, n)
    if op == o.SUM or op == o.ADD or op == o.SUBTRACT or op == o.NEGATE:
        return count
    if op != o.MULTIPLY and op != o.DOT:
        return ZERO
    for k in range(0, count, 2):
        if not (_is_weight(nodes, arg(nodes, n, k)) or _is_weight(nodes, arg(nodes, n, k + 1))):
            return ZERO
    return count // 2


@routine
def _is_weight(nodes: Nodes, n: int) -> bool:
    return is_constant(nodes, n) and abs(nodes.low[n]) < np.inf


@routine
def linear_part(nodes: Nodes, n: int, k: int) -> tuple[int, float]:
    """One of those, and its weight."""
    op = op_of(nodes, n)
    if op == o.MULTIPLY or op == o.DOT:
        a, b = arg(nodes, n, 2 * k), arg(nodes, n, 2 * k + 1)
        return (b, nodes.low[a]) if _is_weight(nodes, a) else (a, nodes.low[b])
    return arg(nodes, n, k), -1.0 if op == o.NEGATE or (op == o.SUBTRACT and k) else 1.0


@kernel
def _spread(nodes: Nodes, weights: Floats, must_hold: np.ndarray) -> None:
    for n in range(weights.size - 1, -1, -1):
        op, weight = op_of(nodes, n), weights[n]
        if must_hold[n] and op == o.ALL:
            must_hold[n] = False
            for k in range(width(nodes, n)):
                must_hold[arg(nodes, n, k)] = True
        if weight > 0 and op == o.SELECT and arg(nodes, n, ONE + 1) == IMPOSSIBLE:
            must_hold[arg(nodes, n, ZERO)] = True
            weights[arg(nodes, n, ONE)] += weight
            weights[n] = 0.0
        for k in range(linear_parts(nodes, n) if weight else ZERO):
            part, factor = linear_part(nodes, n, k)
            weights[part] += weight * factor
            weights[n] = 0.0
