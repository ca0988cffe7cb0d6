"""Every kind of discrete law, against enumeration or its moments."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import (
    ALPHA,
    batch_p_value,
    enumerate_law,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import (
    scanning,
    target_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

MISSING = np.ma.masked_array([1, 0, 2], [0, 1, 0])


def even_logp(value, rate):
    return pt.switch(pt.eq(value % 2, 0), -abs(value) * rate, -np.inf)


# Independent laws share a model, which saves compiling; each is then tested by itself.
LAWS = {
    "plain": {
        "poisson": (lambda n: pm.Poisson(n, 4.0), range(40)),
        "geometric": (lambda n: pm.Geometric(n, 0.2), range(120)),
        "negative_binomial": (lambda n: pm.NegativeBinomial(n, mu=20, alpha=2), range(400)),
        "weibull": (lambda n: pm.DiscreteWeibull(n, 0.9, 1.5), range(60)),
        "binomial": (lambda n: pm.Binomial(n, [2, 50], 0.4), range(51)),
        "beta_binomial": (lambda n: pm.BetaBinomial(n, 0.5, 0.5, 60), range(61)),
    },
    "bounded": {
        "hypergeometric": (lambda n: pm.HyperGeometric(n, 20, 14, 12), range(13)),
        "below_zero": (lambda n: pm.DiscreteUniform(n, [-40, -2], [-1, 0]), range(-40, 1)),
        "ordered": (lambda n: pm.OrderedLogistic(n, 0.3, np.array([-1.0, 0.0, 1.5])), range(4)),
        "many_labels": (lambda n: pm.Categorical(n, np.arange(1, 301) / 45150), range(300)),
        "compound": (lambda n: pm.DirichletMultinomial(n, 6, [0.5, 1.0, 2.0]), range(7)),
    },
    "restricted": {
        "truncated": (
            lambda n: pm.Truncated(n, pm.Poisson.dist(3.0), lower=2, upper=70),
            range(40),
        ),
        "censored": (lambda n: pm.Censored(n, pm.Poisson.dist(90.0), lower=0, upper=95), range(99)),
        "imputed": (
            lambda n: pm.ZeroInflatedPoisson(n, 0.5, [1.0, 30.0, 2.0], observed=MISSING),
            range(90),
        ),
    },
    "mixed": {
        "inflated": (lambda n: pm.ZeroInflatedPoisson(n, 0.7, 200.0), range(320)),
        "hurdle": (lambda n: pm.HurdlePoisson(n, 0.4, 60.0), range(130)),
        "far_apart": (
            lambda n: pm.Mixture(n, [0.3, 0.7], pm.Poisson.dist([5.0, 400.0])),
            range(560),
        ),
    },
    "custom": {
        "gaps": (lambda n: pm.CustomDist(n, 0.2, logp=even_logp, dtype="int64"), range(-120, 121)),
        "wrapped": (
            lambda n: pm.CustomDist(n, 0.3, dist=lambda p, size: pm.Binomial.dist(5, p, size=size)),
            range(6),
        ),
        "shifted": (
            lambda n: pm.CustomDist(
                n, 3.0, dist=lambda mu, size: pm.Poisson.dist(mu, size=size) - 5
            ),
            range(-9, 25),
        ),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("group", LAWS)
def test_laws_match_enumeration(group):
    with pm.Model() as model:
        for name, (build, _) in LAWS[group].items():
            build(name)
    states, first = (
        run_chain(scanning(model=model, rng=1), model, perturbed_point(model), 32_000),
        0,
    )
    for name, (build, values) in LAWS[group].items():
        with pm.Model() as alone:
            build(name)
        law = enumerate_law(alone, perturbed_point(alone), {alone.value_vars[0].name: values})
        own = states[:, first : (first := first + law.states.shape[1])]
        assert long_run_p_value(law, own, least=1 / 20) > ALPHA, name


def test_bounds_that_other_variables_set():
    with pm.Model() as model:
        low = pm.DiscreteUniform("low", -3, 0)
        high = pm.DiscreteUniform("high", low, pt.floor(3 + pm.Normal("shift")))
        pm.Binomial("k", high - low, 0.4)
    point = perturbed_point(model)
    law = enumerate_law(model, point, {"low": range(-3, 1), "high": range(-3, 5), "k": range(8)})
    assert (
        long_run_p_value(law, run_chain(scanning(model=model, rng=1), model, point, 32_000), 1 / 40)
        > ALPHA
    )


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_dims_variables():
    import pymc.dims as pmd

    with pm.Model(coords={"item": range(3), "label": range(3)}) as model:
        weights = pmd.Data("weights", np.array([0.5, 0.2, 0.3]), dims="label")
        z = pmd.Categorical("z", p=weights, core_dims="label", dims="item")
        mean = pmd.Normal("mean", dims="label").isel(label=z)
        pmd.Normal(
            "y", mean, 1.0, observed=pmd.as_xtensor(np.array([0.0, 1.0, -1.0]), dims=("item",))
        )
        step = DiscreteHMC(directions=z.sum(), sweeps=1, collapse=False, rng=1)
    assert "3 labels" in step.explain() and "No operation is recomputed" in step.explain()
    point = perturbed_point(model)
    law = enumerate_law(model, point, {"z": range(3)})
    assert long_run_p_value(law, run_chain(step, model, point, 8000)) > ALPHA


@pytest.mark.parametrize(
    ("build", "mean", "sd"),
    [
        (lambda: pm.Poisson("k", 1e6, initval=3), 1e6, 1e3),
        (lambda: pm.DiscreteUniform("k", -(10**8), 10**8), 0, 2e8 / 12**0.5),
        (lambda: pm.Normal("y", pm.DiscreteUniform("k", 1, 2 * 10**8), 50, observed=7e6), 7e6, 50),
        (lambda: pm.Multinomial("k", 100, np.full(26, 1 / 26)), 100 / 26, 1.923),
    ],
    ids=["poisson", "uniform", "narrow_posterior", "multinomial"],
)
def test_wide_laws_mix_well(build, mean, sd):
    with pm.Model() as model:
        build()
    step = scanning(model=model, rng=1)
    scores = (run_chain(step, model, perturbed_point(model), 8000, tune=300) - mean) / sd
    assert batch_p_value(scores[:, -25:], 0.0, batches=200) > ALPHA
    assert batch_p_value(scores**2, 1.0, batches=200) > ALPHA
    assert np.mean(scores[1:] * scores[:-1]) < 0.7
    assert target_of(step).buffer.size < 1000


def different_totals():
    laws = [pm.Multinomial.dist(total, [0.3, 0.7]) for total in (4, 5)]
    pm.Mixture("x", [0.5, 0.5], laws, initval=np.array([2, 2]))
    return {"x": range(6)}


def own_logp_beside_a_rough_simulator():
    pm.CustomDist(
        "x",
        dist=lambda size: pm.Poisson.dist(2, size=size),
        logp=lambda x: -1.0 * abs(x),
        dtype="int64",
    )
    return {"x": range(-30, 31)}


def empty_and_certain_variables():
    pm.Binomial("empty", np.zeros(0, int), 0.5)
    pm.Categorical("one_label", [1.0], shape=2)
    pm.Bernoulli("z", 0.3)
    return {"empty": range(1), "one_label": range(1), "z": range(2)}


@pytest.mark.parametrize(
    "build", [different_totals, own_logp_beside_a_rough_simulator, empty_and_certain_variables]
)
def test_awkward_supports(build):
    with pm.Model() as model:
        values = build()
    step, point = scanning(model=model, rng=1), perturbed_point(model)
    assert "Variables" in step.explain()
    law = enumerate_law(model, point, values)
    assert long_run_p_value(law, run_chain(step, model, point, 12_000), least=1 / 20) > ALPHA
