"""Overrelaxed steps keep their laws. A correct one fails each test with probability `ALPHA`."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_discrete_hmc.collapse.coordinates import SIMPLEX
from pymc_discrete_hmc.dynamics.conditionals import scalars, simplex
from pymc_discrete_hmc.dynamics.conditionals.tasks import OVERRELAX
from pymc_discrete_hmc.native.calls import Call
from tests.exactness import ALPHA
from tests.kernels import recompiled

COUNT = 40_000


def overrelaxed(law, old, rng, *arguments):
    u = old.flatten()
    Call(law, OVERRELAX, u, np.zeros(1), rng, np.zeros(4), *arguments)()
    return u


def relaxed_gammas(shape, module=scalars):
    rng = np.random.default_rng(0)
    old = new = np.log(rng.standard_gamma(shape, COUNT))
    for _ in range(5):
        new = overrelaxed(module.gamma, new, rng, np.full(COUNT, shape), np.ones(COUNT), np.ones(1))
    return stats.kstest(np.exp(new), stats.gamma(shape).cdf).pvalue, np.corrcoef(old, new)[0, 1]


@pytest.mark.parametrize("shape", [0.3, 1.0, 1.1, 3.0, 1e7])
def test_a_gamma_keeps_its_law_and_crosses_it(shape):
    p_value, correlation = relaxed_gammas(shape)
    assert p_value > ALPHA
    assert correlation < -0.4 or shape < 3


@numba.njit
def without_the_test(log_x, shape, rng):
    d = shape - 1 / 3
    z = (
        0.43589 * rng.standard_normal()
        - 0.9 * ((np.exp(log_x) / d) ** (1 / 3) - 1) * (9 * d) ** 0.5
    )
    root = 1 + z / (9 * d) ** 0.5
    return np.log(d * root**3) if root > 0 else log_x


def test_the_gaussian_approximation_alone_is_noticed():
    assert (
        relaxed_gammas(1.1, recompiled(scalars, overrelaxed_log_gamma=without_the_test))[0] < ALPHA
    )


def test_a_dirichlet_keeps_its_law_and_crosses_it():
    rng, concentration = np.random.default_rng(0), np.array([40.0, 0.5, 2.0, 15.0])
    old = rng.dirichlet(concentration, COUNT)
    u = overrelaxed(simplex.dirichlet, SIMPLEX.of(old), rng, np.tile(concentration, (COUNT, 1)))
    new = SIMPLEX.natural(u.reshape(COUNT, 3))
    for column, a in zip(new.T, concentration, strict=True):
        assert stats.kstest(column, stats.beta(a, concentration.sum() - a).cdf).pvalue > ALPHA / 4
    assert np.corrcoef(old[:, 0], new[:, 0])[0, 1] < -0.7
