"""A tape gives what NumPy gives for the same graph."""

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

from pymc_discrete_hmc.ops.tally import BinCount
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.rules.scalars import FORMULAS
from pymc_discrete_hmc.ratios.tape import taped
from pymc_discrete_hmc.ratios.tape.tape import NumpyStep
from tests.ratios.test_random_graphs import OPERATIONS, graph
from tests.ratios.walks import N

Z, B = pt.tensor("z", dtype="int64", shape=(N,)), pt.tensor("b", dtype="float64", shape=(N,))
GRID = B.reshape((4, 6))
DESIGN = pt.constant(np.arange(3.0 * N).reshape(3, N) - 7)
SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-310, 800.0, -800.0]

WITH_INSTRUCTIONS = {
    "arithmetic": [B + B[::-1], B - Z, B * 3, 1 / B, -B, abs(B), B**2, B ** B[::-1], B**0.3],
    "functions": [pt.exp(B), pt.log(B), pt.log1p(B), pt.sqrt(B), pt.gammaln(abs(GRID[3]))],
    "composed": [pt.sigmoid(B), pt.softplus(B), pt.maximum(B, 0.2), pt.clip(B, -1, 1), pt.sign(B)],
    "logic": [(B > 0) & (Z < 2), (B <= 0) | pt.eq(Z, 1), ~(B >= 1), pt.neq(B, 0), pt.isnan(B)],
    "switch": [pt.switch(B, Z, 7), pt.switch(GRID[:, :1] > 0, GRID[0], -np.inf)],
    "reductions": [GRID.sum(0), GRID.sum(1), GRID.max(1), Z.sum(), (B > 0).sum(), GRID[:0].sum(0)],
    "all_any": [pt.all(GRID > -1, axis=0), pt.any(GRID > 1, axis=1), pt.all(Z), pt.any(Z[:0])],
    "movement": [GRID.T.ravel(), GRID[[0, -1], 2:], pt.stack([B[0], B[5]]), pt.zeros((2, 1)) + B],
    "joins": [pt.concatenate([GRID, GRID[:, :2]], axis=1), GRID[1:3].set(B[-6:]), B[3].set(B[20])],
    "running_sums": [pt.cumsum(GRID, axis=1), pt.cumsum(GRID, axis=0)],
    "lookups": [B[Z], B[Z.reshape((4, 6)) - 3], B[Z[0]]],
    "tallies": [BinCount()(pt.zeros(cells), B, Z) for cells in (3, 30)],
    "products": [DESIGN @ B, DESIGN @ (B * Z), pt.dot(DESIGN, B), DESIGN.T @ B[:3]],
    "checks": [check_parameters(B, Z >= 0), check_parameters(B, Z >= 1)],
    "nothing_to_do": [B, pt.constant([1, 2])],
}
IN_NUMPY = {
    "no_instruction": [pt.tanh(B) + 1, GRID @ GRID.T, pt.floor(GRID[3]).astype("int64")],
    "infinite_design": [pt.constant(np.full((2, N), np.inf)) @ (B * Z)],
    "narrow_integers": [Z.astype("int8") * np.int8(100), Z & 1],
    "scatter": [pt.zeros(3)[Z].inc(GRID[3, 0])],
}


def tape_of(outputs):
    return taped([Z, B], outputs, Facts({Z: np.zeros(N, int), B: np.zeros(N)}))


def assert_same_as_numpy(tape, outputs, special=SPECIAL):
    rng = np.random.default_rng(0)
    for start in ([], special):
        z, b = rng.integers(3, size=N), rng.normal(size=N)
        b[: len(start)] = start
        for found, expected in zip(tape(z, b), Program([Z, B], outputs)(z, b), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13, strict=True)


@pytest.mark.parametrize("name", [*WITH_INSTRUCTIONS, *IN_NUMPY])
def test_operations(name):
    outputs = (WITH_INSTRUCTIONS | IN_NUMPY)[name]
    tape = tape_of(outputs)
    assert any(isinstance(part, NumpyStep) for part in tape.parts) == (name in IN_NUMPY)
    assert_same_as_numpy(tape, outputs)
    assert_same_as_numpy(cloudpickle.loads(cloudpickle.dumps(tape)), outputs)


@pytest.mark.parametrize("seed", range(25))
def test_a_random_graph(seed):
    steps = np.random.default_rng(seed).integers([0, 1, 1], [len(OPERATIONS), 4, 7], (6, 3))
    outputs = graph(steps.tolist(), seed)(Z, B)
    assert_same_as_numpy(tape_of(outputs), outputs, special=[])


def test_the_comparison_can_fail(monkeypatch):
    monkeypatch.setitem(FORMULAS, "Exp", FORMULAS["Identity"])
    with pytest.raises(AssertionError):
        assert_same_as_numpy(tape_of([pt.exp(B)]), [pt.exp(B)])


@pytest.mark.parametrize("output", [B[Z], BinCount()(pt.zeros(N), B, Z)], ids=["read", "write"])
@pytest.mark.parametrize("index", [N, -N - 1, 2**60])
def test_a_bad_index_is_no_crash(output, index):
    with pytest.raises(IndexError):
        tape_of([output])(np.full(N, index), np.ones(N))


@pytest.mark.parametrize("output", [B[Z > 0].sum(), (B[:, None] + np.arange(10**5)).sum()])
def test_changing_shapes_and_large_arrays_are_left_to_numpy(output):
    function = tape_of([output])
    assert isinstance(function, Program)
    assert_same_as_numpy(function, [output])
