"""A small model for each conjugate family. Each leaves `hyper` for NUTS.

A builder takes the data `y`, so that a joint-distribution test can replace them. They are always a
`pm.Data` named "data", observed by "y". All priors are proper and have light tails.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

X = np.random.default_rng(0).normal(size=(6, 4)) + 0.3
Y = np.array([0.3, -1.2, 1.9, 0.8, -0.4, 1.1])
GROUP = np.array([0, 0, 1, 1, 1])


def _hyper():
    return pm.LogNormal("hyper", 0.0, 0.3)


def _labels(n=5, k=2):
    return pm.Categorical("z", np.arange(1, k + 1) / sum(range(k + 1)), shape=n)


def beta_bernoulli(y=Y[:5]):
    with pm.Model() as model:
        rate = pm.Beta("rate", _hyper(), 2.0, shape=2)
        z = pm.Bernoulli("z", rate[GROUP])
        pm.Normal("y", z, 0.8, observed=pm.Data("data", y))
    return model


def dirichlet_categorical(y=Y[:4]):
    with pm.Model() as model:
        w = pm.Dirichlet("w", _hyper() * np.array([1.0, 2.0, 0.7]))
        z = pm.Categorical("z", w, shape=4)
        pm.Normal("y", z - 1.0, 0.8, observed=pm.Data("data", y))
    return model


def normal_means(y=Y[:5]):
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.array([2.0, 1.0]))
        mu = pm.Normal("mu", [-0.5, 1.0], 1.5)
        z = pm.Categorical("z", w, shape=5)
        pm.Normal("y", mu[z], _hyper(), observed=pm.Data("data", y))
    return model


def vector_means(y=X[:4, :2]):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0.2, [1.0, 2.0], shape=(2, 2))
        covariance = _hyper() * np.array([[1.0, 0.4], [0.4, 0.7]])
        pm.MvNormal("y", mu[_labels(4)], covariance, observed=pm.Data("data", y))
    return model


def normal_inverse_gamma(y=Y[:5]):
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 5.0, 3 * _hyper(), shape=2)
        mu = pm.Normal("mu", [-0.5, 1.0], pt.sqrt(variance / 0.5))
        z = _labels()
        pm.Normal("y", mu[z], pt.sqrt(variance[z]), observed=pm.Data("data", y))
    return model


def gamma_precisions(y=Y[:5]):
    with pm.Model() as model:
        tau = pm.Gamma("tau", [4.0, 6.0], 3 * _hyper())
        pm.Normal("y", 0.2, tau=tau[_labels()], observed=pm.Data("data", y))
    return model


def gamma_poisson(y=(0, 4, 1, 7, 2)):
    with pm.Model() as model:
        rate = pm.Gamma("rate", [2.0, 4.0], _hyper())
        exposure = np.array([1.0, 2.0, 0.5, 1.5, 1.0])
        pm.Poisson("y", rate[_labels()] * exposure, observed=pm.Data("data", np.array(y)))
    return model


def beta_binomial(y=(0, 4, 1, 5, 2)):
    with pm.Model() as model:
        p = pm.Beta("p", [1.0, 3.0], 2 * _hyper())
        trials = np.array([3, 5, 4, 6, 2])
        pm.Binomial("y", trials, p[_labels()], observed=pm.Data("data", np.array(y)))
    return model


def topics(y=(0, 2, 1, 2, 2)):
    with pm.Model() as model:
        theta = pm.Dirichlet("theta", np.array([1.0, 0.6]), shape=(2, 2))
        phi = pm.Dirichlet("phi", _hyper() * np.ones(3), shape=(2, 3))
        z = pm.Categorical("z", theta[GROUP])
        pm.Categorical("y", phi[z], observed=pm.Data("data", np.array(y)))
    return model


def selection(y=Y):
    with pm.Model() as model:
        rate = pm.Beta("rate", 2.0, 2.0)
        z = pm.Bernoulli("z", rate, shape=4)
        beta, alpha = pm.Normal("beta", 0.0, 1.2, shape=4), pm.Normal("alpha", 0.5, 1.0)
        pm.Normal("y", alpha + X @ (z * beta), _hyper(), observed=pm.Data("data", y))
    return model


def spike_and_slab(y=Y):
    with pm.Model() as model:
        z, hyper = pm.Bernoulli("z", 0.4, shape=4), _hyper()
        beta = pm.Normal("beta", 0.0, hyper * pm.math.switch(z, 1.5, 0.2))
        alpha = pm.Normal("alpha", 0.5, 1.0)
        pm.Normal("y", alpha + X @ beta, 0.8 * hyper, observed=pm.Data("data", y))
    return model


# Each builder, with the variables that are collapsed in its model.
FAMILIES = {
    beta_bernoulli: {"rate"},
    dirichlet_categorical: {"w"},
    normal_means: {"w", "mu"},
    vector_means: {"mu"},
    normal_inverse_gamma: {"mu", "variance"},
    gamma_precisions: {"tau"},
    gamma_poisson: {"rate"},
    beta_binomial: {"p"},
    topics: {"theta", "phi"},
    selection: {"rate", "beta", "alpha"},
    spike_and_slab: {"beta", "alpha"},
}
