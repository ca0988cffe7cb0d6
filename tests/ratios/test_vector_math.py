import numba
import numpy as np
import pytest

from pymc_discrete_hmc.ratios.runtime.vector_math import vector_exp, vector_log, vector_log1p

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
