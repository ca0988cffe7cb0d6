"""Traces that were reordered, subsetted or renamed after sampling keep their meaning."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_discrete_hmc as dhmc
from tests.sampling import sample
from tests.summaries.traces import dataset, of_groups, repeated, trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHANCES = {
    "z": np.array([0.1, 0.5, 0.9]),
    "rare": np.array([1e-9, 1e-7, 1e-8]),  # no draw tells these apart
    "plain": np.array([[0.1, 0.3, 0.5], [0.7, 0.9, 0.95]]),
    "square": np.array([[1e-9, 1e-8], [1e-7, 1e-6]]),
}
COORDS = {"p": list("abc"), "q": list("yzx"), "from": list("uv"), "to": list("uv")}
DIMS = {"z": ["p"], "rare": ["q"], "plain": None, "square": ["from", "to"]}


@pytest.fixture(scope="module")
def sampled():
    with pm.Model(coords=COORDS):
        for name, chances in CHANCES.items():
            pm.Bernoulli(name, chances, dims=DIMS[name])
        idata = sample(dhmc.DiscreteHMC(record_probabilities=True), 100, chains=2)
    return xr.Dataset(dict(idata.posterior.data_vars)), xr.Dataset(
        dict(idata.sample_stats.data_vars)
    )


def conditional(posterior, statistics, name):
    idata = of_groups(posterior=posterior, sample_stats=statistics)
    return dhmc.inclusion_probabilities(idata, name, conditional=True)


def in_release_layout(statistics):
    """Version 0.1.0 stored flat probabilities, and no checksums."""
    return statistics[[f"dhmc_probability_{name}" for name in CHANCES]]


def expected(name):
    return dataset({name: (DIMS[name], CHANCES[name][None, None])}, COORDS)[name][0, 0]


CHANGES = [
    ("z", lambda x: x.sel(p=list("cba"))),
    ("z", lambda x: x.sel(p=list("bca")).rename(p="predictor")),
    ("z", lambda x: x.assign_coords(p=["one", "two", "three"])),
    ("rare", lambda x: x.rename(q="r")),
    ("plain", lambda x: x.transpose(..., "plain_dim_1", "plain_dim_0").isel(plain_dim_1=[2, 0, 1])),
    ("square", lambda x: x.transpose(..., "to", "from")),
    ("square", lambda x: x.isel(to=[1, 0])),
]


@pytest.mark.parametrize(("name", "change"), CHANGES)
def test_probabilities_stay_with_their_sites(sampled, name, change):
    posterior, statistics = sampled
    assert_allclose(conditional(change(posterior), statistics, name), change(expected(name)))


def test_what_cannot_be_aligned_is_refused(sampled):
    posterior, statistics = sampled
    for name, changed, given in [
        ("rare", posterior.isel(q=[1, 0, 2]), statistics),
        ("z", posterior.isel(p=[0, 2]), statistics),
        ("z", posterior.isel(p=[2, 1, 0]).assign_coords(p=list("def")), statistics),
        ("z", posterior.isel(p=[2, 1, 0]), in_release_layout(statistics)),
    ]:
        with pytest.raises(ValueError, match="select from the result"):
            conditional(changed, given, name)
    with pytest.raises(ValueError, match="chains or draws"):
        conditional(posterior, statistics.sel(chain=[0]), "z")


def test_a_saved_trace_of_the_release_is_read(sampled, tmp_path):
    pytest.importorskip("h5netcdf")
    posterior, statistics = sampled
    path = str(tmp_path / "trace.nc")
    of_groups(posterior=posterior, sample_stats=in_release_layout(statistics)).to_netcdf(
        path, engine="h5netcdf"
    )
    idata = az.from_netcdf(path, engine="h5netcdf")
    assert idata.sample_stats["dhmc_probability_plain"].shape == (2, 100, 6)
    for name, chances in CHANCES.items():
        assert_allclose(dhmc.inclusion_probabilities(idata, name, conditional=True), chances)
    found = dhmc.inclusion_probabilities(idata.isel(plain_dim_0=[1, 0]), "plain", conditional=True)
    assert_allclose(found, CHANCES["plain"][::-1])


def test_draws_and_steps_are_matched():
    rng = np.random.default_rng(0)
    chances = rng.random((2, 2, 40, 3))
    posterior, mean = dataset({"z": rng.random((2, 40, 3)) < 0.5}, {}), chances.mean(axis=0)
    prefixed = {f"sampler_{k}__dhmc_probability_z": chances[k] for k in range(2)}
    objects = np.empty((2, 40, 2), object)  # how the default trace holds two steps' vectors
    for chain, draw, step in np.ndindex(objects.shape):
        objects[chain, draw, step] = chances[step, chain, draw]
    for given in (prefixed, {"dhmc_probability_z": objects}):
        part = posterior.isel(chain=1, draw=slice(None, None, -3))
        assert_allclose(conditional(part, dataset(given, {}), "z"), mean[1, ::-3].mean(axis=0))


def test_a_slow_chain_is_no_evidence_of_reordering():
    """Each probability is that of the draw before, in chains that seldom move."""
    states = (np.random.default_rng(0).random((2, 201, 500)) < 0.005).cumsum(axis=1) % 2
    chances = np.abs(states[:, :-1] - 0.005)
    idata = trace({}, {"dhmc_probability_z": chances}, z=(["p"], states[:, 1:]))
    found = dhmc.inclusion_probabilities(idata, "z", conditional=True)
    assert_allclose(found, chances.mean(axis=(0, 1)))


ONES = np.ones((2, 8, 2, 2))
SLOPES = np.array([[1.0, 2.0], [3.0, 4.0]])


def test_coefficients_stay_with_their_indicators():
    posterior = dataset({"z": ONES, "beta": SLOPES * ONES}, {})
    for changed in (
        posterior.isel(z_dim_1=[1, 0]),
        posterior.isel(beta_dim_0=[1, 0], z_dim_1=[1]),
        posterior.transpose(..., "beta_dim_1", "beta_dim_0"),
    ):
        means = dhmc.inclusion_summary(changed, "z", coefficients="beta")["mean"]
        assert means.to_dict() == {site: SLOPES[site] for site in means.index}


def test_a_doubtful_pairing_warns_unless_the_model_settles_it():
    posterior = dataset(
        {"z": (["p"], ONES[:, :, 0]), "beta": (SLOPES * ONES)[:, :, 0]}, {"p": list("ab")}
    )
    changed = posterior.isel(beta_dim_0=[1, 0])
    with pytest.warns(UserWarning, match="paired by position"):
        dhmc.inclusion_summary(changed, "z", coefficients="beta")
    with pm.Model(coords={"p": list("ab")}):
        pm.Bernoulli("z", 0.5, dims="p")
        for given in (changed, posterior.isel(p=[1, 0])):
            means = dhmc.inclusion_summary(given, "z", coefficients="beta")["mean"]
            assert means.to_dict() == {"a": 1, "b": 2}


def test_predictors_without_labels_warn_after_a_reordering():
    changed = dataset({"z": ONES[:, :, 0], "beta": (SLOPES * ONES)[:, :, 0]}, {}).isel(
        z_dim_0=[1, 0]
    )
    found = dhmc.averaged_predictions(changed, "z", pd.DataFrame([[1, 10]]), coefficients="beta")
    assert found["mean"].item() == 21
    with pytest.warns(UserWarning, match="columns of `X`"):
        dhmc.averaged_predictions(changed, "z", [[1, 10]], coefficients="beta")


def test_a_mixture_density_pairs_weights_and_parameters():
    posterior = dataset({"w": [[[0.9, 0.1]]], "mu": [[[-1.0, 1.0]]]}, {})
    options = {"weights": "w", "parameters": {"loc": "mu"}}
    curves = [
        dhmc.plot_mixture_density(given, [-2.0, 2.0], **options).lines[0].get_ydata()
        for given in (posterior, posterior.isel(mu_dim_0=[1, 0]))
    ]
    plt.close("all")
    assert_allclose(*curves)


def test_labels_count_the_components_as_the_model_does():
    z, mu = repeated([[0], [1]], [6, 2]), np.zeros((2, 4, 2))
    posterior = dataset({"z": z, "mu": (["k"], mu), "nu": mu}, {"k": list("ba")})
    changed = posterior.isel(k=[1, 0], nu_dim_0=[1, 0])
    found = dhmc.membership_probabilities(changed, "z", component_dim="nu_dim_0")
    assert found.sel(nu_dim_0=0).item() == 0.75
    with pytest.warns(UserWarning, match="out of order"):
        dhmc.membership_probabilities(changed.assign_coords(k=[1, 0]), "z", component_dim="k")
    with pm.Model(coords={"k": list("ba")}):
        pm.Categorical("z", [0.5, 0.5], shape=1)
        found = dhmc.membership_probabilities(changed, "z", component_dim="k")
    assert found.sel(k="b").item() == 0.75


def test_items_and_places_are_counted_as_the_model_does():
    orders = np.broadcast_to([[2, 0, 1], [0, 1, 2]], (1, 4, 2, 3))
    posterior = dataset({"x": orders, "skill": (["team"], orders[:, :, 0])}, {"team": list("cab")})
    changed = posterior.isel(x_dim_1=[2, 1, 0]).transpose(..., "x_dim_1", "x_dim_0")
    assert dhmc.consensus_ordering(changed, "x").values.tolist() == orders[0, 0].tolist()
    one_batch = dataset({"x": orders[:, :, None]}, {}).isel(x_dim_0=0)
    assert dhmc.consensus_ordering(one_batch, "x").values.tolist() == orders[0, 0].tolist()
    with pm.Model(coords={"team": list("cab")}):
        dhmc.Permutation("x", 3, shape=(2, 3))
        found = dhmc.consensus_ordering(changed.sortby("team"), "x", items="team")
    assert found.values.tolist() == [list("bca"), list("cab")]


@pytest.mark.parametrize("dims", ["p", None])
def test_g_prior_parameters_follow_the_columns(dims):
    rng, dim = np.random.default_rng(0), dims or "z_dim_0"
    X, coords = rng.normal(size=(20, 3)), {"p": list("bca")}
    with pm.Model(coords=coords) as model:
        z = pm.Bernoulli("z", 0.5, shape=3, dims=dims)
        dhmc.GPriorRegression("y", X, z, g=20, observed=X[:, 0] + rng.normal(size=20))
    posterior = dataset({"z": ([dim], repeated([[1, 0, 0], [1, 1, 0]], [4, 2]))}, coords)
    before, after = (
        dhmc.draw_g_prior_parameters(given, model=model, random_seed=1)
        for given in (posterior, posterior.isel({dim: [2, 0, 1]}))
    )
    xr.testing.assert_identical(before, after)
    with pytest.raises(ValueError, match="select from the result"):
        dhmc.draw_g_prior_parameters(posterior.isel({dim: [1, 2]}), model=model)
