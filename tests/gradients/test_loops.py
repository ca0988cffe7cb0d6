"""A plan with loops gives what the interpreter gives alone."""

import itertools
import pickle

import numpy as np
import pytest

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.running import planner
from pymc_discrete_hmc.gradients.running.plan import Plan
from pymc_discrete_hmc.gradients.running.stages import Loop
from pymc_discrete_hmc.gradients.running.trees import forest, motions
from tests.gradients.circuits import ALL_LOOPS, NO_LOOPS, function_of

INPUTS, STILL = 120, 30  # the first ones stand still
BINARY = o.ADD, o.SUBTRACT, o.MULTIPLY, o.DIVIDE, o.LESS, o.AT_MOST, o.EQUAL


def new_circuit(inputs=INPUTS):
    return Circuit(np.full(inputs, -np.inf), np.full(inputs, np.inf))


def agree(circuit, terms, outputs, rng):
    """Returns the plan with loops."""
    moving = circuit.inputs[STILL:]
    plans = [Plan(circuit, terms, moving, outputs, use) for use in (NO_LOOPS, ALL_LOOPS)]
    slow, fast = function_of(plans[0]), function_of(pickle.loads(pickle.dumps(plans[1])))
    for inputs in rng.normal(size=(2, circuit.inputs.size)):
        expected, found = ([x[0], *x[1][STILL:], *x[2]] for x in (slow(inputs), fast(inputs)))
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8, equal_nan=False)
    return plans[1]


def operand(circuit, made, length, rng):
    """Data, one node, a few in stretches, a run, or scattered ones."""
    source, places = made[-rng.integers(1, len(made) + 1)], np.arange(length)
    choices = 0 * places, places // 21, places % 3, places + 5, rng.permutation(length)
    if (kind := rng.integers(len(choices) + 3)) == 0:
        return circuit.constant(rng.normal(size=length))
    source = source if kind < len(choices) else made[-1]
    return source[(choices[kind - 1] if kind <= len(choices) else places) % source.size]


def random_layer(c, made, rng):
    length = rng.choice([7, 17, 64, 131])
    x, y, *rest = (operand(c, made, length, rng) for _ in range(6))
    positive = c.apply(o.ADD, c.apply(o.SOFTPLUS, y), c.constant(0.5))
    layers = [
        (rng.choice(BINARY[:3]), x, y),
        (rng.choice([o.NEGATE, o.SIGMOID, o.SOFTPLUS, o.TANH]), x),
        (rng.choice([o.LOG, o.LOG1P, o.ROOT]), positive),
        (o.DIVIDE, x, positive),
        (o.EXP, c.apply(o.NEGATE, positive)),
        (o.SELECT, c.apply(o.LESS, c.constant(0.123), x), y, rest[0]),
        (o.SELECT, c.apply(o.LESS, c.constant(0.123), x), c.apply(o.LOG, x), y),
        (rng.choice([o.SUM, o.DOT, o.LOG_DOT]), x, y, *rest[: rng.choice([2, 4])]),
        (o.TAKE, c.combine(o.LIST, y[:4]), c.apply(o.FLOOR, c.apply(o.ADD, x, c.constant(0.123)))),
    ]
    return c.apply(*layers[rng.integers(len(layers))])


@pytest.mark.parametrize("seed", range(6))
def test_random_circuits(seed):
    rng, circuit = np.random.default_rng(seed), new_circuit()
    made = [circuit.inputs[:STILL], circuit.inputs, circuit.inputs[STILL:]]
    for _ in range(10):
        made.append(random_layer(circuit, made, rng))
    nodes = np.unique(np.concatenate([*made[-3:], made[rng.integers(len(made))]]))
    agree(circuit, Terms(nodes, rng.normal(size=nodes.size)), made[-2][::2], rng)


def test_a_tree_that_is_too_large_is_cut():
    rng, circuit = np.random.default_rng(0), new_circuit()
    x = first = circuit.inputs[STILL : STILL + 13]
    for k in range(330):
        x = circuit.apply(o.SUBTRACT, first if k % 2 else circuit.constant(k), x)
    plan = agree(circuit, Terms.of(x), x[:0], rng)
    assert sum(isinstance(stage, Loop) for stage in plan._moving) > 1


def small_trees(circuit, copies):
    """Every tree of one or two operations on leaves that move, each on inputs of its own."""
    inputs = iter(circuit.inputs[STILL:].reshape(-1, copies))
    roots = [circuit.apply(op, next(inputs), next(inputs)) for op in BINARY]
    for outer, inner, order in itertools.product(BINARY[:4], BINARY[:5], (1, -1)):
        operands = circuit.apply(inner, next(inputs), next(inputs)), next(inputs)
        roots.append(circuit.apply(outer, *operands[::order]))
    return np.concatenate(roots)


def test_unlike_trees_have_unlike_shapes():
    circuit = new_circuit(STILL + 140)
    roots = small_trees(circuit, 1)
    shapes = forest(circuit, motions(circuit, circuit.inputs[STILL:]), roots).shape[roots]
    assert np.unique(shapes).size == roots.size


def test_unlike_trees_share_no_loop_even_if_their_hashes_agree(monkeypatch):
    def colliding(*arguments):
        trees = forest(*arguments)
        trees.shape[:] = 0
        return trees

    monkeypatch.setattr(planner, "forest", colliding)
    circuit = new_circuit()
    a, b, c = circuit.inputs[STILL:].reshape(3, -1)
    shifted = circuit.apply(o.SUBTRACT, a, b)
    for other in (circuit.apply(o.DIVIDE, shifted, c), circuit.apply(o.MULTIPLY, a, c)):
        terms = Terms.of(circuit.apply(o.DIVIDE, a, c), other)
        agree(circuit, terms, a[:0], np.random.default_rng(0))
