"""Draws of the parameters of empty components, under each prior that has a standard form.

The draws are independent. Each test has a false alarm with probability `ALPHA` at most.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import ChineseRestaurant
from pymc_discrete_hmc.dynamics import vacancies
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.updates import vacancies as vacancy_updates
from pymc_discrete_hmc.updates.schedule import Schedule
from tests.exactness import ALPHA
from tests.insides import scheduled
from tests.kernels import recompiled

# PyMC's parameters, and the distribution function of the value variable.
PRIORS = {
    "Normal": ({"mu": 1, "sigma": 2}, stats.norm(1, 2).cdf),
    "Laplace": ({"mu": 1, "b": 2}, stats.laplace(1, 2).cdf),
    "StudentT": ({"nu": 3, "mu": 1, "sigma": 2}, stats.t(3, 1, 2).cdf),
    "Cauchy": ({"alpha": 1, "beta": 2}, stats.cauchy(1, 2).cdf),
    "Logistic": ({"mu": 1, "s": 2}, stats.logistic(1, 2).cdf),
    "Uniform": ({"lower": -1, "upper": 3}, special.expit),
    "Beta": ({"alpha": 0.7, "beta": 3}, lambda x: stats.beta.cdf(special.expit(x), 0.7, 3)),
    "LogNormal": ({"mu": 1, "sigma": 2}, stats.norm(1, 2).cdf),
    "HalfNormal": ({"sigma": 2}, lambda x: stats.halfnorm.cdf(np.exp(x) / 2)),
    "HalfStudentT": ({"nu": 3, "sigma": 2}, lambda x: 2 * stats.t.cdf(np.exp(x) / 2, 3) - 1),
    "HalfCauchy": ({"beta": 2}, lambda x: stats.halfcauchy.cdf(np.exp(x) / 2)),
    "Exponential": ({"lam": 2}, lambda x: stats.expon.cdf(2 * np.exp(x))),
    "Gamma": ({"alpha": 3, "beta": 2}, lambda x: stats.gamma.cdf(2 * np.exp(x), 3)),
    "InverseGamma": ({"alpha": 3, "beta": 2}, lambda x: stats.invgamma.cdf(np.exp(x) / 2, 3)),
    "Weibull": ({"alpha": 3, "beta": 2}, lambda x: stats.weibull_min.cdf(np.exp(x) / 2, 3)),
}


def redraws(parts):
    found = vacancy_updates.Vacancies(
        parts.collapse.view, parts.components, parts.density, parts.uncollapsed
    )
    return Schedule(vacancy_updates.RedrawVacant(found))


def draws_under(names):
    """By prior, draw and component. All items stay in the first component."""
    with pm.Model() as model:
        z = ChineseRestaurant("z", 1.0, 3, 4)
        parts = [getattr(pm, name)(name, shape=4, **PRIORS[name][0])[z] for name in names]
        pm.Logistic("y", sum(map(pt.arctan, parts)), 1, observed=[0.0, 1.0, 3.0])
        step = scheduled(redraws, continuous=True, rng=1)
    point, points, step.tune = default_start(model) | {"z": np.zeros(3, int)}, [], False
    for _ in range(2000):
        points.append(point := step.step(point)[0])
    values = [model.rvs_to_values[model[name]].name for name in names]
    return np.array([[point[value] for point in points] for value in values])


def test_empty_components_are_drawn_from_their_prior():
    for name, draws in zip(PRIORS, draws_under(PRIORS), strict=True):
        assert np.ptp(draws[:, 0]) == 0, name
        assert np.diff(draws[:, 1:], axis=0).all(), f"an offer under {name} was refused"
        assert stats.kstest(draws[:, 1:].ravel(), PRIORS[name][1]).pvalue > ALPHA / len(PRIORS)


@inlined
def always_normal(x, k, rng):
    return rng.standard_normal()


@pytest.mark.slow
def test_noise_of_another_kind_is_noticed(monkeypatch):
    broken = recompiled(vacancies, _draw_noise=always_normal)
    monkeypatch.setattr(vacancies, "propose_noise", broken.propose_noise)
    (draws,) = draws_under(["Uniform"])
    assert stats.kstest(draws[:, 1:].ravel(), special.expit).pvalue < ALPHA
