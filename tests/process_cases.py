"""Small targets for the event-driven and unadjusted steps, one for each space. Each has an
impossible state or a boundary."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_discrete_hmc import EventDrivenDiscreteHMC, Permutation, PlackettLuce
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.process.balance import Balance
from pymc_discrete_hmc.process.update import ProcessChain
from tests.exactness import Law, enumerate_law
from tests.insides import (
    design_of,
    target_of,
)

EDGES = [(0, 1), (2, 1), (2, 0), (2, 3), (3, 4), (4, 0), (2, 5), (1, 4)]
EDGE_NUMBERS = np.array([1.0, -0.6, 1.4, 0.8, -1.0, 1.2, 1.0, 0.7])
EDGE_VECTORS = np.random.default_rng(0).normal(size=(len(EDGES), 3))
SIGNS = np.array([1.0, -0.7, 1.3, -1.0])


def forbid(condition):
    pm.Potential("forbidden", pt.switch(condition, -np.inf, 0.0))


def hypercube():
    x = pm.Bernoulli("x", [0.3, 0.6, 0.5, 0.7], initval=np.zeros(4, int))
    pm.Potential("ties", 1.1 * x[0] * x[1] - 0.9 * x[2] * x[3])
    forbid(x[0] * x[2] * x[3])
    return {"x": range(2)}, x @ SIGNS


def labels():
    x = pm.Categorical("x", [[0.2, 0.3, 0.5], [0.5, 0.1, 0.4]])
    pm.Potential("tie", 0.8 * pt.eq(x[0], x[1]))
    forbid(pt.eq(x[0], 0) & pt.eq(x[1], 2))
    return {"x": range(3)}, x @ SIGNS[:2]


def lattice():
    x = pm.DiscreteUniform("x", [-2, 0], [1, 2])
    pm.Potential("tilt", -0.3 * (x[0] - 0.5 * x[1] + 0.5) ** 2)
    return {"x": range(-2, 3)}, None


def permutation():
    x = PlackettLuce("x", [0.6, -0.4, 0.0, 0.3])
    return {"x": list(itertools.permutations(range(4)))}, 0.6 * x @ np.arange(4.0)


def graph():
    pm.Categorical("x", [0.1, 0.25, 0.15, 0.0, 0.3, 0.2])
    return {"x": range(6)}, None


def mixed():
    bit = pm.Bernoulli("bit", 0.4)
    counts = pm.Multinomial("counts", 2, [0.3, 0.3, 0.4])
    order = Permutation("order", 3)
    pm.Potential("tie", 0.5 * (bit - 0.5) * (counts[0] - order[0]))
    values = {
        "bit": range(2),
        "counts": [c for c in itertools.product(range(3), repeat=3) if sum(c) == 2],
        "order": list(itertools.permutations(range(3))),
    }
    return values, bit + counts @ np.array([0.0, 1.0, 2.0]) + order @ np.arange(3.0)


class Small(NamedTuple):
    model: pm.Model
    law: Law
    expression: object  # a one-dimensional direction


@functools.cache
def small(space):
    with pm.Model() as model:
        values, expression = globals()[space]()
    return Small(model, enumerate_law(model, default_start(model), values), expression)


# A space, its directions, and whether they are one-dimensional.
CASES = [
    ("hypercube", "count", True),
    ("hypercube", "site", False),
    ("hypercube", "expression", True),
    ("labels", "count", False),
    ("labels", "label_pairs", False),
    ("labels", "expression", True),
    ("lattice", "count", True),
    ("lattice", "site", False),
    ("permutation", "site", False),
    ("permutation", "expression", True),
    ("graph", "numbers", True),
    ("graph", "vectors", False),
    ("mixed", "site", False),
    ("mixed", "expression", True),
]


def arguments(space, directions):
    case = small(space)
    given = {"expression": case.expression, "numbers": EDGE_NUMBERS, "vectors": EDGE_VECTORS}
    edges = {"edges": EDGES} if space == "graph" else {}
    return {"model": case.model, "directions": given.get(directions, directions), **edges}


@functools.cache
def built(space, directions, is_flat):
    return EventDrivenDiscreteHMC(
        **arguments(space, directions), duration=1, refresh_rate=1, stratified=is_flat
    )


def mean_balance(t):
    return (1 + t) / 2


BALANCES = {
    "barker": lambda t: 2 * t / (1 + t),
    "sqrt": np.sqrt,
    "min": lambda t: min(1, t),
    mean_balance: mean_balance,
}


def chain_for(case, rng, balance="barker", **settings):
    """A chain with other settings than its step's, which saves building a step for each."""
    step, balance = built(*case), Balance(balance)
    settings = design_of(step).settings._replace(
        balance=balance.code, **{"stratified": False, **settings}
    )
    target = target_of(step)
    design = design_of(step)._replace(settings=settings, balance=balance)
    return target, ProcessChain(target, design, rng)
