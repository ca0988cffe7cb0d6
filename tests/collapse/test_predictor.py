"""Which models count as a switched linear predictor under some likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc.collapse import find_collapse
from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.predictor import find_predictor
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.variables import continuous_variables
from pymc_discrete_hmc.updates.predictor import CompiledPredictor

ROWS, P = 8, 4
X = np.random.default_rng(0).normal(size=(ROWS, P))
Y, GROUP = np.arange(ROWS) % 2, np.arange(ROWS) % 3


def normal(name, *parameters):
    return pm.Normal(name, *parameters, shape=P)


def scale():
    return pm.HalfNormal("tau")


def with_intercept(z):
    return pm.Normal("a", 1, 3) - pm.Data("X", X) @ pm.Deterministic("effect", normal("b") * z) / 2


def with_other_terms(z):
    effects = scale() * pm.Normal("u", shape=3)
    return np.log(1 + GROUP) + effects[GROUP] + X[:, :2] @ pm.Normal("a", shape=2) + product(z)


def product(z):
    return X @ (z * normal("b"))


def twice(z):
    b = normal("b")
    return X @ (z * b) + b[0]


def penalised(z):
    pm.Potential("penalty", -((b := normal("b")) ** 4))
    return X @ (z * b)


# Each with its coefficients, and how many of those are unused where all indicators are 0.
PREDICTORS = {
    "intercept": (with_intercept, "ab", P),
    "other_terms": (with_other_terms, "ab", P),
    "masked_design": (lambda z: (X * z) @ pm.Laplace("b", 0.5, 2, shape=P), "b", P),
    "summed": (lambda z: (X * z * pm.StudentT("b", 3, sigma=scale(), shape=P)).sum(1), "b", P),
    "switch": (lambda z: X @ pt.switch(z, scale() * normal("b"), 0), "b", P),
    "shifted": (lambda z: X @ (z * (pm.Normal("m") + scale() * normal("b"))), "b", P),
    "reversed": (lambda z: X @ ((1 - z) * normal("b")[::-1]), "b", 0),
    "grouped": (lambda z: X @ (z[[0, 0, 1, 3]] * normal("b")), "b", P),
    "spike": (lambda z: X @ normal("b", 0, pt.switch(z, scale(), 0.1)), "b", 0),
    "leaky": (lambda z: X @ ((z + 0.01) * normal("b")), "b", 0),
}
NEAR_MISSES = {
    "second_use": (twice, "do not have one column each"),
    "potential": (penalised, "outside its linear predictor"),
    "two_indicators": (lambda z: X @ (z * z[::-1] * normal("b")), "more than one binary"),
    "scale_by_count": (lambda z: X @ (z * normal("b", 0, 1 + z.sum())), "more than one binary"),
    "in_the_offset": (lambda z: product(z) + z[0], "by another way"),
    "random_columns": (lambda z: (X + pm.Normal("e", shape=(ROWS, 1))) @ (z * normal("b")), "data"),
    "overflowing": (lambda z: X @ (z * pm.StudentT("b", 0.01, shape=P)), "degrees of freedom"),
}
UNRELATED = {
    "curved": lambda z: X @ (z * pt.exp(normal("b"))),
    "positive": lambda z: X @ (z * pm.HalfNormal("b", shape=P)),
    "not_switched": lambda z: X @ normal("b") + z.sum(),
}


def censored_in_parts(linear):
    mean = pt.exp(linear)
    pm.Exponential("y", scale=mean[Y == 1], observed=1 + GROUP[Y == 1])
    pm.Potential("survived", -2 / mean[Y == 0])


def logit(linear):
    pm.Bernoulli("y", logit_p=linear, observed=Y)


LIKELIHOODS = {
    "probit": lambda x: pm.Bernoulli("y", pm.math.invprobit(x), observed=Y),
    "cloglog": lambda x: pm.Binomial("y", 3, 1 - pt.exp(-pt.exp(x)), observed=GROUP),
    "counts": lambda x: pm.NegativeBinomial("y", mu=pt.exp(x), alpha=scale(), observed=GROUP),
    "student": lambda x: pm.StudentT("y", 4, mu=x, sigma=scale(), observed=GROUP),
    "censored": lambda x: pm.Censored(
        "y", pm.Weibull.dist(scale(), pt.exp(x)), None, 3.0, observed=1.0 + GROUP
    ),
    "censored_in_parts": censored_in_parts,
}


def search(predictor, likelihood=logit):
    with pm.Model() as model:
        likelihood(predictor(pm.Bernoulli("z", 0.5, shape=P)))
    prepared = PreparedModel(model, model.discrete_value_vars)
    view = find_collapse(prepared).view
    return find_predictor(view, continuous_variables(model)), view, prepared


@pytest.mark.parametrize("name", PREDICTORS)
def test_spellings_of_the_predictor(name):
    """Compiling it checks it against the model."""
    predictor, names, unused = PREDICTORS[name]
    compiled = CompiledPredictor(*search(predictor))
    assert [value.name for value in compiled.values] == list(names)
    assert compiled.is_unused[0].sum() == unused


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods(name):
    compiled = CompiledPredictor(*search(with_intercept, LIKELIHOODS[name]))
    assert compiled.columns.shape == (1 + P, ROWS)


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_misses_are_refused(name):
    predictor, reason = NEAR_MISSES[name]
    with pytest.raises(NoMatch, match=reason):
        search(predictor)


@pytest.mark.parametrize("name", UNRELATED)
def test_other_models_are_left_alone(name):
    assert search(UNRELATED[name])[0] is None
