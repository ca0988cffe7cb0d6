"""Gradients with respect to discrete variables, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import special

from pymc_discrete_hmc.model.terms import model_density, terms_of
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.ratios.discrete_gradient import LogpGradient
from pymc_discrete_hmc.spaces.space import Space
from tests.exactness import INTERPRETED

pytestmark = pytest.mark.slow

P = np.array([0.2, 0.5, 0.7])
X = np.random.default_rng(0).normal(size=(5, 3))
Y = np.arange(5.0)
BITS = np.array([1, 0, 1])


def gradient_at(model, state, options=INTERPRETED):
    point = default_start(model)
    space = Space(model, {v: point[v.name].shape for v in model.discrete_value_vars})
    terms = terms_of(model)
    density = model_density(model, terms, space, point, [], options, [])
    return LogpGradient(density, terms.names)(np.array(state), list(density.others.values()))


def test_regression_with_pytensors_default_backend():
    with pm.Model() as model:
        z = pm.Bernoulli("z", P)
        pm.Normal("y", X @ (z * pm.Normal("beta", 2, shape=3)), observed=Y)
    expected = special.logit(P) + 2 * X.T @ (Y - 2 * X @ BITS)
    np.testing.assert_allclose(gradient_at(model, BITS, {}), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "slopes"),
    [
        (lambda z: pt.gammaln(z.sum() + 1), special.digamma(3)),
        (lambda z: pt.switch(z, P, 1.0), P - 1),
        (lambda z: pt.as_tensor([0.5, 2.0])[z] ** 2, 3.75),
        (lambda z: pt.as_tensor(X[:2])[z], np.sum(X[1] - X[0])),
        (lambda z: pt.as_tensor([0.5, 2.0])[z[1]], [0, 1.5, 0]),
        (lambda z: 1.0 * pt.eq(z[:-1], z[1:]), [-1, 2, -1]),
        (lambda z: pt.eq(z[:, None], np.arange(2)).sum(axis=0) @ np.array([1.0, 4.0]), 3),
        (lambda z: pt.zeros(2, "int64")[[0, 0, 1]].inc(z) @ np.array([2.0, 5.0]), [2, 2, 5]),
        (lambda z: pt.stack([z[0], z[2]]).prod() * 2.0, [2, 0, 2]),
        (lambda z: pt.switch(z.sum() > 2, -np.inf, 0.0), 0),
    ],
)
def test_terms_of_bits(term, slopes):
    with pm.Model() as model:
        pm.Potential("term", term(pm.Bernoulli("z", P)))
    np.testing.assert_allclose(gradient_at(model, BITS), special.logit(P) + slopes, atol=1e-6)


def test_priors():
    with pm.Model() as model:
        pm.Poisson("a", 4.0)
        pm.Binomial("b", 10, 0.3)
        pm.DiscreteUniform("c", 0, 9)
        pm.Categorical("d", [0.2, 0.8], shape=2)
        pm.Categorical("e", [[0.2, 0.8], [0.5, 0.5]])
        pm.Bernoulli("f", logit_p=1.5)
    psi = special.digamma
    expected = [np.log(4) - psi(3), special.logit(0.3) - psi(5) + psi(7), 0]
    expected += [np.log(4), np.log(4), np.log(4), 0, 1.5]
    np.testing.assert_allclose(gradient_at(model, [2, 4, 3, 0, 1, 1, 0, 1]), expected, atol=1e-6)


class Opaque(Op):
    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(float(np.sum(inputs[0])))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda k: pt.as_tensor(Y)[k], "uses a value as an index"),
        (lambda k: pt.switch(np.arange(5) < k, Y, 2.0), "switches between constants"),
        (lambda k: 1.0 * (k > 2), "compares or rounds"),
        (lambda k: 0.5 * (k % 2), "compares or rounds"),
        (lambda k: Opaque()(k), "cannot differentiate"),
    ],
)
def test_a_term_without_a_gradient_is_named(term, reason):
    with pm.Model() as model:
        pm.Potential("odd", term(pm.DiscreteUniform("k", 0, 4)))
    with pytest.raises(ValueError, match="no gradient with respect to 'k'") as error:
        gradient_at(model, [1])
    assert "'odd'" in str(error.value) and reason in str(error.value)
