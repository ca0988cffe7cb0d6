"""Bad input gets an error that names the cause, and trouble in a chain gets a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from pymc_discrete_hmc import DiscreteHMC, Permutation
from tests.exactness import INTERPRETED
from tests.sampling import sample


@pytest.fixture
def model():
    with pm.Model() as model:
        z, mu = pm.Bernoulli("z", 0.5, shape=3), pm.Normal("mu")
        pm.Deterministic("total", z.sum())
        pm.Poisson("y", pt.exp(mu + z), observed=[1, 2, 3])
        yield model


@pytest.mark.parametrize(
    ("name", "message"),
    [("mu", "'mu' is continuous"), ("y", "'y' is observed"), ("total", "'total' is not a free")],
)
def test_wrong_variable(model, name, message):
    with pytest.raises(ValueError, match=message):
        DiscreteHMC([model[name]])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"vars": ["z"]}, TypeError, "takes the model's variables"),
        ({"step_size": 0.1}, TypeError, "step_size"),
        ({"directions": "counts"}, ValueError, "must be one of 'auto', 'count'"),
        ({"directions": []}, ValueError, "must be one of"),
        ({"directions": np.ones(3)}, ValueError, "must be one of"),
        ({"sweeps": -1}, ValueError, "`sweeps` must be"),
        ({"sweeps": np.nan}, ValueError, "`sweeps` must be"),
        ({"collapse": "yes"}, ValueError, "`collapse` must be"),
    ],
)
def test_wrong_option(model, options, error, message):
    with pytest.raises(error, match=message):
        DiscreteHMC(**options)


def test_wrong_direction(model):
    z = model["z"]
    for direction in (model["mu"] ** 2, z.shape[0], [z.sum(), pt.ones(2)]):
        with pytest.raises(ValueError, match=r"does not depend on the sampled variables \('z'\)"):
            DiscreteHMC(directions=direction)
    with pytest.raises(ValueError, match="from outside the model"):
        DiscreteHMC(directions=z * pt.scalar())
    with pytest.raises(ValueError, match="shape is fixed"):
        DiscreteHMC(directions=z.nonzero()[0])
    Permutation("x", 3)
    for name in ("count", "label_pairs"):
        with pytest.raises(ValueError, match=f"'{name}' does not apply to 'x'"):
            DiscreteHMC(directions=name)


def test_no_discrete_variable():
    with pm.Model(), pytest.raises(ValueError, match="no unobserved discrete variable"):
        pm.Poisson("y", pm.Exponential("rate", 1), observed=3)
        DiscreteHMC()


def test_discrete_law_stored_as_float():
    with pm.Model(), pytest.raises(ValueError, match=r"'k' has a discrete law, but .* float"):
        pm.Truncated("k", pm.Geometric.dist(0.3), upper=7)
        DiscreteHMC()


def test_random_log_density():
    with pm.Model(), pytest.raises(ValueError, match="'y' is random"):
        pm.Normal(
            "y",
            pm.Bernoulli("z", 0.5),
            observed=pm.Minibatch(np.ones(9), batch_size=3),
            total_size=9,
        )
        DiscreteHMC()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"z": [0, 5]}, "'z' has the value 5, and .* none above 1"),
        ({"x": [0, 0, 1]}, "'x' repeats"),
    ],
)
def test_start_outside_the_support(start, message):
    with pm.Model(), pytest.raises(SamplingError, match=message):
        pm.Bernoulli("z", 0.5, shape=2), Permutation("x", 3)
        sample(initvals={name: np.array(value) for name, value in start.items()})


@pytest.mark.parametrize("is_dependent", [True, False])
def test_nan_at_the_start(is_dependent):
    with pm.Model(), pytest.raises(SamplingError, match="at the start is NaN, in 'broken'"):
        z = pm.Bernoulli("z", 0.5, shape=2)
        pm.Potential(
            "broken", pm.Data("x", np.array([1.0, -1.0])) ** 0.5 * (z if is_dependent else 1)
        )
        sample()


def test_no_possible_state():
    with pm.Model(), pytest.raises(SamplingError, match=r"probability zero, in 'never', .* of 'z'"):
        pm.Potential("never", pt.switch(pm.Bernoulli("z", 0.5, shape=4).sum() > 4, 0.0, -np.inf))
        sample()


def test_nan_elsewhere_is_impossible_and_is_reported_once_a_chain(chain_warnings):
    with pm.Model():
        pm.Potential("root", pt.sqrt(pm.Categorical("z", [0.2, 0.3, 0.5]) - 0.5))
        trace = sample(chains=2)
    assert set(np.unique(trace.posterior["z"])) == {1, 2}
    assert len(chain_warnings()) == 2
    assert "NaN or plus infinity at some values of 'z'" in chain_warnings()[0]


def test_an_error_in_a_fallback_is_reported(chain_warnings):
    with pm.Model():
        z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=2)
        pm.Potential("term", 0.1 * pt.arange(3)[: z[0]].max())
        trace = sample(DiscreteHMC(compile_kwargs=INTERPRETED))
    assert set(np.unique(trace.posterior["z"][..., 0])) == {1, 2}
    assert "raised an error (ValueError" in chain_warnings()[0]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_stuck_variable_is_named_once_a_chain(chain_warnings, cores):
    with pm.Model():
        pm.Bernoulli("free", 0.5, shape=3)
        pm.Potential(
            "all_equal", pt.switch(pm.Bernoulli("z", 0.5, shape=15).sum() % 15, -np.inf, 0.0)
        )
        sample(chains=2, cores=cores, mp_ctx="fork")
    assert len(chain_warnings()) == 2
    assert all(
        "'z' never moved" in text and "no neighbouring state" in text for text in chain_warnings()
    )
    assert not any("free" in text for text in chain_warnings())


def test_a_variable_that_could_move_but_never_does(chain_warnings):
    with pm.Model():
        effect = pm.Laplace("effect", 0, 1000, initval=100.0)
        pm.Normal("y", effect * pm.Bernoulli("z", 0.5), observed=100)
        sample([DiscreteHMC(), pm.Metropolis([effect], compile_kwargs=dict(INTERPRETED))])
    (text,) = chain_warnings()
    assert "'z' never moved" in text and "all but certain" in text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: pm.Bernoulli("z", 0.5, shape=(10**6, 10**6)),
            r"1,000,000,000,000 sites, .* in 'z'",
        ),
        (lambda: pm.Categorical("z", pt.full(200_000, 1 / 200_000)), "'z' has 200,000 labels"),
        (
            lambda: pm.Potential("pairs", (z := pm.Bernoulli("z", 0.5, shape=10**5))[:, None] * z),
            "GiB",
        ),
    ],
)
def test_limits(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()
        DiscreteHMC()
