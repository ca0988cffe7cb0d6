"""The generator, read off the kernel's own pass, against the equations that it must satisfy."""

import itertools

import numpy as np
import pytest

from pymc_discrete_hmc.dynamics.process.arrays import EXITS
from pymc_discrete_hmc.dynamics.process.neighbours import EDGE
from pymc_discrete_hmc.dynamics.process.rates import run_survey
from pymc_discrete_hmc.process.reach import change_of
from tests import process_cases as cases
from tests.process_cases import BALANCES, CASES, chain_for, small

pytestmark = pytest.mark.slow


def read_generator(case, **options):
    """The base rates and directions between all states, and each state's drift."""
    law = small(case[0]).law
    target, chain = chain_for(case, np.random.default_rng(0), **options)
    process, size = chain.process, len(law.states)
    exits, graph = process.exits, process.neighbours.graph
    rates, drifts = np.zeros((size, size)), np.zeros((size, process.momentum.size))
    directions = np.zeros((size, *drifts.shape))
    for x, state in enumerate(law.states):
        target.restart(state)
        run_survey(process)
        assert np.array_equal(target.state, state)
        drifts[x] = exits.drift
        for k, slot in enumerate(exits.slot[: process.counters[EXITS]]):
            if process.neighbours.kind[slot] == EDGE:
                after = [graph.head[graph.first_arc[state[0]] + slot]]
            else:
                after = change_of(process, slot, state).applied_to(state)
            (y,), entries = law.numbers_of([after]), slice(*exits.start[k : k + 2])
            rates[x, y] = exits.rate[k]
            directions[x, y, exits.coordinate[entries]] = exits.component[entries]
    return rates, directions, drifts


@pytest.mark.parametrize("case", CASES, ids=str)
def test_stationarity_equation_holds_to_rounding_error(case):
    rng, probabilities = np.random.default_rng(1), small(case[0]).law.probabilities
    for balance, stratified in itertools.product(BALANCES, {False, case[2]}):
        rates, directions, drifts = read_generator(case, balance=balance, stratified=stratified)
        assert rates.any(axis=1).all()
        largest = 0.0
        for p, extra in zip(rng.normal(size=(6, drifts.shape[1])), [0, 0.3] * 3, strict=True):
            for velocity in (p, np.sign(p)):  # minus the gradient of log ρ: Gaussian, Laplace
                flow = (
                    probabilities[:, None] * rates * (np.maximum(directions @ velocity, 0) + extra)
                )
                by_jumps = flow.sum(axis=0) - flow.sum(axis=1)
                by_drift = probabilities * (drifts @ velocity)
                largest = max(largest, np.abs(by_jumps).max())
                np.testing.assert_allclose(by_jumps + by_drift, 0, atol=1e-14)
        assert largest > 1e-3


def neighbours_by_definition(space, directions, x):
    """Each neighbour with its direction, impossible ones too, as the paper defines them."""
    unit = np.eye(len(x), dtype=int)
    if space == "graph":
        given = cases.EDGE_NUMBERS[:, None] if directions == "numbers" else cases.EDGE_VECTORS
        arcs = [(*e, d) for e, d in zip(cases.EDGES, given, strict=True)]
        arcs += [(b, a, -d) for a, b, d in arcs]
        return [(np.array([b]), d) for a, b, d in arcs if a == x[0]]
    if space == "permutation":
        swaps = [(x + (x[i + 1] - x[i]) * (unit[i] - unit[i + 1]), i) for i in range(3)]
        if directions == "site":
            return [(y, unit[x[i + 1]] - unit[x[i]]) for y, i in swaps]
        return [(y, [0.6 * (y - x) @ np.arange(4)]) for y, _ in swaps]
    if space == "lattice":
        ys = [x + sign * e for e in unit for sign in (1, -1)]
    else:
        values = range(2 if space == "hypercube" else 3)
        ys = [x + (v - x @ e) * e for e in unit for v in values if v != x @ e]
    return [(y, direction_by_definition(space, directions, x, y)) for y in ys]


def direction_by_definition(space, directions, x, y):
    if directions == "site":
        return y - x
    if directions == "expression":
        return [(y - x) @ cases.SIGNS[: len(x)]]
    if space != "labels":
        return [np.sum(y - x)]
    a, b = x[x != y][0], y[x != y][0]
    if directions == "count":
        return np.eye(3)[b] - np.eye(3)[a]
    return np.sign(b - a) * np.eye(3)[[(0, 1), (0, 2), (1, 2)].index((min(a, b), max(a, b)))]


@pytest.mark.parametrize("case", [case for case in CASES if case[0] != "mixed"], ids=str)
def test_rates_and_directions_are_the_papers(case):
    law = small(case[0]).law

    def choices(x, sign):
        listed = neighbours_by_definition(*case[:2], x)
        return sum(sign == 0 or d[0] * sign > 0 for _, d in listed)

    for (name, balance), stratified in itertools.product(BALANCES.items(), {False, case[2]}):
        rates, directions, _ = read_generator(case, balance=name, stratified=stratified)
        expected = np.zeros_like(rates)
        for x, state in enumerate(law.states):
            for after, direction in neighbours_by_definition(*case[:2], state):
                if (y := law.numbers_of([after])[0]) < len(law.states):
                    sign = stratified * np.sign(direction[0])
                    here, there = choices(state, sign), choices(after, -sign)
                    ratio = law.probabilities[y] / law.probabilities[x]
                    expected[x, y] = balance(ratio * here / there) / here
                    np.testing.assert_allclose(directions[x, y], direction, atol=1e-12)
        np.testing.assert_allclose(rates, expected, rtol=1e-6)
