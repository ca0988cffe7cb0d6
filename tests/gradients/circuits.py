"""Running circuits, and holding them to the graphs that they were made from."""

from types import SimpleNamespace

import numpy as np

from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.running.plan import Plan
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from tests.ratios.walks import N

NO_LOOPS, ALL_LOOPS = 0.0, 1e9  # as a plan's `use`


def function_of(plan):
    """From the circuit's inputs to the total, its slopes in them, and the plan's outputs."""
    memory, prepare, evaluate = plan.link(wants_slopes=True)

    def function(inputs):
        memory.values[: len(inputs)] = inputs
        prepare()
        evaluate()
        return memory.total[0], memory.slopes[: len(inputs)].copy(), memory.values[plan.outputs]

    return function


def plan_of(density, use=NO_LOOPS):
    (domain,), (b,) = density.domains, density.others
    lower, upper = (np.full(density.starts[-1], end) for end in domain.bounds)
    model = ModelCircuit(density, SimpleNamespace(lower=lower, upper=upper))
    return Plan(model.circuit, model.terms, model.inputs[b], use=use)


def _state(domain, rng, is_first):
    if domain.is_permutation:
        return rng.random(domain.shape).argsort(axis=-1)
    low, high = domain.bounds
    state = rng.integers(low, high + 1, domain.shape)
    return np.where(is_first or rng.random(domain.shape) < rng.random(), max(low, 0), state)


def compare(density, use=NO_LOOPS, states=6):
    """Values against NumPy's, and slopes against differences. Returns the plan."""
    plan, program = plan_of(density, use), Program(density.inputs, density.terms)
    function, rng = function_of(plan), np.random.default_rng(0)

    def written(z, b):
        try:
            return sum(np.sum(term, dtype=float) for term in program(z, b))
        except (IndexError, AssertionError):
            return -np.inf

    for k in range(states):
        z, b = _state(density.domains[0], rng, k == 0), rng.normal(size=N)
        expected, (found, slopes, _) = written(z, b), function(np.append(z, b))
        if expected == np.inf:  # the graph as written may lack a safeguard
            continue
        if not np.isfinite(expected):
            assert k and not np.isfinite(found)
            continue
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        step = 1e-7 * rng.normal(size=N)
        change = (written(z, b + step) - written(z, b - step)) / 2
        allowance = 1e-13 * (100 + abs(expected))
        np.testing.assert_allclose(slopes[-N:] @ step, change, rtol=1e-4, atol=allowance)
    return plan
