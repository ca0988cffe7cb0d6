import numba
import numpy as np
import pytest

from pymc_discrete_hmc.native.vector_math import quick_decay, vector_exp, vector_log, vector_log1p

EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    5e-324,
    1e-310,
    709.7,
    709.8,
    -708.5,
    -800.0,
    1.7e308,
    np.inf,
    -np.inf,
    np.nan,
]


@pytest.mark.parametrize(
    ("ours", "exact"), [(vector_exp, np.exp), (vector_log, np.log), (vector_log1p, np.log1p)]
)
def test_accuracy_and_edge_cases(ours, exact):
    @numba.njit
    def apply(x):
        return np.array([ours(value) for value in x])

    rng = np.random.default_rng(0)
    spread = np.exp(rng.uniform(-700, 700, 20_000))
    near_one = 1 + rng.normal(size=20_000) * 10 ** rng.uniform(-16, 0, 20_000)
    x = np.concatenate(
        [EDGES, spread, -spread, near_one, -near_one, rng.uniform(-745, 710, 20_000)]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(apply(x), exact(x), rtol=1e-13, atol=1e-323)


@numba.njit
def decays(x):
    return np.array([quick_decay(value) for value in x])


def test_the_quick_decay():
    x = np.concatenate([np.linspace(0, 700, 100_001), np.geomspace(1e-300, 1, 100)])
    np.testing.assert_allclose(decays(x), np.exp(-x), rtol=1e-13)
    assert 0 < decays(np.array([np.inf]))[0] < 1e-304
