"""Narrow, unsigned and large integers, infinities and NaN behave as in PyTensor."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.native.cache import kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to
from pymc_discrete_hmc.ratios.compiler import compile_ratios
from pymc_discrete_hmc.ratios.density import Density, Domain
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.runtime.linear_algebra import add_row
from pymc_discrete_hmc.ratios.tape import taped
from tests.exactness import INTERPRETED
from tests.insides import (
    sampler_of,
    target_of,
)

Z = pt.tensor("z", dtype="int64", shape=(7,))
STATES = [np.arange(-3, 4), np.array([3, 3, 0, 1, -3, 2, 2]), np.array([-3, 0, 0, 0, 1, 1, -1])]
HUGE = np.array([[2**53 + 1, 1, 3, 5, 7, 9, 11], np.arange(7)])
BYTES, UNSIGNED = (40 * Z).astype("int8"), abs(Z).astype("uint64") - np.uint64(2)

CASES = {
    "large": [
        pt.dot(HUGE, Z) % 10,
        (HUGE * Z).sum(1) % 10,
        pt.dot(np.eye(40, 7, dtype=int) * HUGE[0], Z) % 10,
        (pt.as_tensor(HUGE[0])[Z + 3] + 1) % 10,
    ],
    "narrow": [
        pt.dot(np.full((2, 7), 2**30, "int32"), abs(Z).astype("int32")),
        abs(BYTES).sum(dtype="int8"),
        (2**29 * abs(Z)).astype("int32").sum(dtype="int32"),
        (BYTES + 1).prod(dtype="int16"),
        (Z * 0.7).sum(dtype="int64", acc_dtype="float64"),
        pt.cumsum(BYTES),
        pt.cumsum(Z > 0) * 1.0,
        (Z > 0) + (Z > 1),
    ],
    "unsigned": [
        UNSIGNED > 5,
        UNSIGNED.max() % 7,
        UNSIGNED * 1.0,
        abs(BYTES).astype("uint8").sum(),
    ],
    "not_finite": [
        pt.dot(np.array([[np.inf] + [1.0] * 6, [1.0] * 7]), Z + 3),
        pt.dot(np.eye(40, 7) * 0.3, pt.log(Z + 3)),
        1 / (Z * Z[0]),
    ],
    "halves": [pt.round_half_away_from_zero(Z * 0.5), pt.round_half_away_from_zero(Z * 0.3)],
}


@pytest.mark.parametrize("name", CASES)
def test_values_are_pytensors(name):
    outputs = CASES[name]
    function = pytensor.function([Z], outputs, **INTERPRETED)
    density = Density([pt.sin(Z)], [Domain(Z, (7,), (-3, 3))], {}, outputs, INTERPRETED)
    target, facts = compile_ratios(density), Facts({Z: STATES[0]})
    others = [
        Program([Z], density.statistics),
        *(taped([Z], [x], facts) for x in density.statistics),
    ]
    target.condition_on([])
    target.restart(STATES[-1])
    for state in STATES:
        with np.errstate(all="ignore"):
            expected = np.hstack(function(state))
        target.move(np.arange(7), state)
        np.testing.assert_allclose(target.statistics(), expected)
        target.restart(state)
        np.testing.assert_allclose(target.statistics(), expected)
        numpy, *tapes = (np.hstack(x(state)) for x in others)
        np.testing.assert_allclose(numpy, expected)
        np.testing.assert_allclose(np.hstack(tapes), expected)


def test_a_cumulative_sum_of_booleans_follows_the_backend():
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.5], shape=6)
        pm.Normal("y", pt.cumsum(z > 0) * 1.0, 0.5, observed=[0, 1, 1, 2, 2, 3.0])
        step = DiscreteHMC()
    state = np.array([0, 1, 1, 0, 1, 1])
    assert not sampler_of(step).density.failure
    assert target_of(step).restart(state) == pytest.approx(model.compile_logp()({"z": state}))


@kernel
def is_trusted(start, row):
    return add_row(pointer_to(start), pointer_to(start), pointer_to(row), 1.0, start.size)


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_a_nan_of_either_sign_is_not_trusted(nan):
    assert is_trusted(np.ones(1), np.ones(1))
    assert not is_trusted(np.array([nan]), np.ones(1))
    assert not is_trusted(np.ones(1), np.array([nan]))
