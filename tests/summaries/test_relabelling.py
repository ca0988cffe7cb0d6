"""What `relabel` does beyond the labels and their parameters: align it, or name it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_discrete_hmc as dhmc
from tests.summaries.traces import dataset, of_groups

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPE, TRUTH = (2, 150), np.repeat(range(3), 4)
COORDS = {"k": list("abc"), "next": list("abc"), "other": list("xyz")}
OWN_DIMS = {"mu": ["k"], "moves": ["k", "next"], "slope": ["other"], "ordered": ["k"]}


def hidden_markov(centres=0.0):
    with pm.Model(coords=COORDS) as model:
        mu, tail = pm.Normal("mu", centres, 5, dims="k"), pm.Gamma("tail", 2, 0.1, shape=3)
        sigma = pt.stack([pm.HalfNormal(f"sigma{k}", 2) for k in range(3)])
        moves = pm.Dirichlet("moves", np.ones((3, 3)), dims=("k", "next"))
        z, extra = (
            pm.Categorical(x, np.ones(3) / 3, shape=n) for x, n in [("z", 12), ("extra", 2)]
        )
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]))
        trend = pm.Normal("slope", dims="other") @ [1.0, 2, 3] + pm.Normal("shift", shape=3)[0]
        pm.StudentT("y", tail[z], mu=mu[z] + trend, sigma=sigma[z], observed=3.0 * TRUTH)
        pm.Normal("w", mu[extra], observed=[0.0, 6.0])
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Deterministic("ordered", pt.sort(mu), dims="k")
    return model


def variables(names):
    """The same draws under any names: `names[chain, draw, true label]`."""
    rng, sources = np.random.default_rng(0), names.argsort(axis=-1)

    def near(centres):
        return centres + 0.05 * rng.standard_normal((*SHAPE, 3))

    mu, tail, sigma = (
        np.take_along_axis(near(x), sources, -1) for x in ([0, 3, 6], [3, 9, 20], [0.5, 1, 2])
    )
    moves = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.3, 0.2, 0.5]])
    z = np.where(rng.random((*SHAPE, 12)) < 0.05, rng.integers(3, size=(*SHAPE, 12)), TRUTH)
    return {
        "z": np.take_along_axis(names, z, -1),
        "extra": names[..., [0, 2]],
        "mu": mu,
        "tail": tail,
        **{f"sigma{k}": sigma[..., k] for k in range(3)},
        "moves": moves[sources[..., :, None], sources[..., None, :]],
        "slope": near([0, 0, 0]),
        "shift": near([0, 1, 2]),
        "gap": mu[..., 1] - mu[..., 0],
        "ordered": np.sort(mu),
    }


def posterior(names):
    given = variables(names)
    return dataset({x: (OWN_DIMS.get(x), values) for x, values in given.items()}, COORDS)


NAMES = np.random.default_rng(1).random((*SHAPE, 3)).argsort(axis=-1)
NAMES[-1, -1] = range(3)  # the last draw's names are kept
SWITCHED, ALIGNED = posterior(NAMES), posterior(np.sort(NAMES))
PLAIN = ["z", "mu", "moves", "slope", "shift"]
BOTH = ["k", "next"]


@pytest.fixture(scope="module")
def model():
    return hidden_markov()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.isel(k=[1, 2, 0], tail_dim_0=[2, 0, 1], z_dim_0=slice(None, None, -1)),
        lambda x: x.transpose("next", "draw", ...),
        lambda x: x.rename(next="to").isel(to=[1, 0, 2], draw=slice(1, None, 2)),
    ],
)
def test_the_model_aligns_everything(model, change):
    result = dhmc.relabel(change(SWITCHED), "z", component_dims="k", model=model)
    expected = change(ALIGNED)
    xr.testing.assert_allclose(result.transpose(*expected.dims), expected.transpose(*expected.dims))


def test_the_model_in_context_is_used_if_it_fits(model):
    with model:
        xr.testing.assert_allclose(dhmc.relabel(SWITCHED, "z", component_dims=BOTH), ALIGNED)
        part = dhmc.relabel(SWITCHED[PLAIN], "z", component_dims=BOTH)
    xr.testing.assert_allclose(part, ALIGNED[PLAIN])
    with pytest.raises(ValueError, match=r"lacks.*'tail'"):
        dhmc.relabel(SWITCHED[PLAIN], "z", component_dims=BOTH, model=model)
    with pytest.raises(ValueError, match="model that has 'z'"):
        dhmc.relabel(SWITCHED, "z", component_dims=BOTH, model=pm.Model())


def test_the_weight_of_one_of_two_components_is_turned_round():
    with pm.Model(coords={"k": [0, 1]}) as model:
        z = pm.Bernoulli("z", pm.Beta("p", 2, 2), shape=3)
        pm.Normal("y", pm.Normal("mu", dims="k")[z], observed=[0.0, 1.0, 1.0])
    given = {"z": [[[1, 0, 0], [0, 1, 1]]], "p": [[0.3, 0.6]], "mu": (["k"], [[[1.0, 0], [0, 1]]])}
    result = dhmc.relabel(dataset(given, {}), "z", component_dims="k", model=model)
    assert_allclose(result["p"], [[0.7, 0.6]])


def test_a_prior_that_tells_components_apart_is_named():
    with pytest.warns(UserWarning) as caught:
        dhmc.relabel(SWITCHED, "z", component_dims=BOTH, model=hidden_markov([0.0, 1.0, 2.0]))
    assert "changed the model's density" in str(caught[0].message)
    assert "'mu'" in str(caught[0].message)


def test_without_the_model_the_draws_tell_what_is_left():
    with pytest.warns(UserWarning) as caught:
        dhmc.relabel(SWITCHED.drop_vars("ordered"), "z", component_dims="k")
    messages = {str(x.message).split("'")[1]: str(x.message) for x in caught}
    assert set(messages) == {"extra", "tail", "sigma0", "sigma1", "sigma2", "moves", "gap"}
    assert "add 'next'" in messages["moves"] and "add 'tail_dim_0'" in messages["tail"]


def test_nothing_is_left_if_nothing_switched():
    xr.testing.assert_equal(dhmc.relabel(ALIGNED, "z", component_dims="k"), ALIGNED)


def test_one_chain_will_do():
    result = dhmc.relabel(SWITCHED[PLAIN].sel(chain=1), "z", component_dims=BOTH)
    xr.testing.assert_allclose(result, ALIGNED[PLAIN].sel(chain=[1]))


def test_reordered_components_without_the_model():
    order = {"tail_dim_0": [2, 0, 1]}
    result = dhmc.relabel(SWITCHED[["z", "tail"]].isel(order), "z", component_dims="tail_dim_0")
    assert_allclose(result["tail"], ALIGNED["tail"].isel(order))
    with pytest.warns(UserWarning, match="same coordinates in different orders"):
        dhmc.relabel(ALIGNED[["z", "moves"]].isel(next=[1, 0, 2]), "z", component_dims=BOTH)


def test_other_groups_follow_or_are_named():
    part = {"draw": slice(None, None, 2), "k": [2, 0, 1]}
    idata = of_groups(
        posterior=SWITCHED[PLAIN],
        posterior_predictive=SWITCHED[["mu", "shift", "slope"]].isel(part),
        prior=SWITCHED[["mu"]],
    )
    result = dhmc.relabel(idata, "z", component_dims=BOTH)
    assert_allclose(result.posterior_predictive["mu"], ALIGNED["mu"].isel(part))
    assert_allclose(result.prior["mu"], SWITCHED["mu"])
    thinned = SWITCHED[PLAIN].isel(draw=slice(1, None, 2))
    for left, kept in [("extra", SWITCHED[PLAIN]), ("mu", thinned)]:
        with pytest.warns(UserWarning, match=rf"'predictions', \['{left}'\] keep the old"):
            dhmc.relabel(
                of_groups(posterior=kept, predictions=SWITCHED[[left]]), "z", component_dims=BOTH
            )


def test_probabilities_of_a_reordered_variable_are_dropped():
    on = SWITCHED["mu"] > 1
    names = [f"sampler_0__dhmc_probability_{name}" for name in ("on", "flag")]
    idata = of_groups(
        posterior=SWITCHED[["z"]].assign(on=on, flag=on.any("k")),
        sample_stats=dataset(dict(zip(names, [on.values, np.ones(SHAPE)], strict=True)), {}),
    )
    assert list(dhmc.relabel(idata, "z", component_dims="k").sample_stats.data_vars) == names[1:]
