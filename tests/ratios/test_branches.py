"""An index out of range rules a state out only if a switch does not discard what it reads."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.ratios.compiler import compile_full, compile_ratios, compile_violations
from tests.ratios.walks import N, density_of

B = np.linspace(0.1, 2, N)
T, ROWS, CODES = B[:3], B[:6].reshape(3, 2), np.array([1, 99])

# The graph, and what each site adds in plain Python. There an `IndexError` means impossible.
CASES = {
    "plain": (lambda z, b: pt.switch(z < 3, b[:3][z], 0.0), lambda k: T[k] if k < 3 else 0),
    "also_used": (
        lambda z, b: pt.switch(z < 4, pt.log(b[:3][z]), 0.0),
        lambda k: np.log(T[k]) if k < 4 else 0,
    ),
    "both_branches": (
        lambda z, b: pt.switch(z < 3, b[:3][z], 2 * b[:1][z - 3]),
        lambda k: T[k] if k < 3 else 2 * T[:1][k - 3],
    ),
    "nested": (
        lambda z, b: pt.switch(z < 4, pt.switch(z > 2, 1.0, b[:3][z]), b[:1][z - 4]).sum(),
        lambda k: (1 if k > 2 else T[k]) if k < 4 else T[0],
    ),
    "in_the_test": (lambda z, b: pt.switch(b[:3][z] > 0, 1.0, 0.0), lambda k: float(T[k] > 0)),
    "index_of_index": (
        lambda z, b: pt.switch(pt.neq(z, 3), b[:3][pt.as_tensor([2, 7, 0])[z]], 0.0),
        lambda k: T[[2, 7, 0][k]] if k != 3 else 0,
    ),
    "rows": (
        lambda z, b: pt.switch(
            z < 4, b[:6].reshape((3, 2))[z].sum(1) + b[:6].reshape((3, 2))[z] @ T[:2], 0
        ),
        lambda k: ROWS[k].sum() + ROWS[k] @ T[:2] if k < 4 else 0,
    ),
    "one_site_each": (
        lambda z, b: sum(pt.switch(z[i] < 3, b[:3][z[i]], 0.0) for i in range(2)),
        lambda k: T[k] if k < 3 else 0,
    ),
    "checked": (
        lambda z, b: pt.switch(z < 3, pm.logp(pm.Exponential.dist(b[:3][z]), 1.0), 0.0),
        lambda k: np.log(T[k]) - T[k] if k < 3 else 0,
    ),
    "data": (
        lambda z, b: z * pt.switch(CODES < 3, b[:3][CODES], 0.0).sum(),
        lambda k: k * T[1],
    ),
}


def expected(each, state):
    try:
        return sum(map(each, state))
    except IndexError:
        return -np.inf


# Cases that rule out the same states share a compilation.
GROUPS = [
    "plain nested one_site_each checked data",
    "also_used rows",
    "both_branches",
    "in_the_test",
    "index_of_index",
]


@pytest.mark.parametrize("names", GROUPS)
def test_all_evaluators_take_the_selected_branch(names):
    builds, sums = zip(*map(CASES.get, names.split()), strict=True)
    density = density_of(lambda z, b: [f(z, b) for f in builds], shape=(2,), bounds=(0, 4))
    fast, references = compile_ratios(density), [Reference(density, x) for x in (False, True)]
    assert not fast.blueprint.fallbacks
    fast.condition_on([B])
    for state in map(np.array, itertools.product(range(5), repeat=2)):
        moved = fast.restart(np.zeros(2, int)) + fast.move([0, 1], state)
        found = [moved, fast.restart(state), *(x(state, [B]).logp for x in references)]
        np.testing.assert_allclose(found, sum(expected(each, state) for each in sums), atol=1e-12)


def test_the_repair_and_the_full_logp_agree():
    build, each = CASES["also_used"]
    density = density_of(build, shape=(2,), bounds=(0, 4))
    guide, full = compile_violations(density), compile_full(density)
    for target in (guide, full):
        target.condition_on([B])
    for state in map(np.array, itertools.product(range(5), repeat=2)):
        assert guide.restart(state) == -np.sum(state == 3)
        assert np.isfinite(full.restart(state)) == np.isfinite(expected(each, state))


def test_the_state_is_sampled():
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, 3, shape=50)
        pm.Potential("bonus", pt.switch(z < 3, pt.as_tensor([0.1, 0.2, 0.3])[z], 0.0))
        step = DiscreteHMC(rng=0)
    assert "compiled, and incremental" in step.explain()
    point, shares = {"z": np.zeros(50, int)}, []
    step.stop_tuning()
    for _ in range(400):
        point, _ = step.step(point)
        shares.append(np.mean(point["z"] == 3))
    assert np.mean(shares) == pytest.approx(1 / np.exp([0.1, 0.2, 0.3, 0]).sum(), abs=0.02)
