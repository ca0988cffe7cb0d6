"""What all summaries share: reading a trace, saved or not, and refusing a wrong one."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_discrete_hmc as dhmc
from tests.summaries.traces import trace

rng = np.random.default_rng(0)
X = rng.normal(size=(9, 3))
IDATA = trace(
    {"x": ["a", "b", "c"]},
    {"dhmc_probability_include": rng.random((2, 20, 3))},
    include=(["x"], rng.random((2, 20, 3)) < 0.7),
    beta=(["x"], rng.normal(size=(2, 20, 3))),
    label=rng.integers(3, size=(2, 20, 6)),
    order=(["place"], rng.random((2, 20, 3)).argsort(axis=-1)),
    signed=(["place"], rng.integers(-3, 3, size=(2, 20, 3))),
)


def relabelled(idata, name):
    return dhmc.relabel(idata, name, component_dims="x").posterior["beta"]


SUMMARIES = [
    (dhmc.inclusion_probabilities, "include"),
    (partial(dhmc.inclusion_summary, coefficients="beta", conditional=True), "include"),
    (dhmc.median_model, "include"),
    (dhmc.model_size_probabilities, "include"),
    (dhmc.top_models, "include"),
    (partial(dhmc.credible_sets, X=X, prob=0.6), "include"),
    (partial(dhmc.averaged_predictions, X=X, coefficients="beta", sigma=1), "include"),
    (relabelled, "label"),
    (dhmc.membership_probabilities, "label"),
    (dhmc.coclustering, "label"),
    (dhmc.point_partition, "label"),
    (dhmc.cluster_count_probabilities, "label"),
    (dhmc.mixture_diagnostics, "label"),
    (partial(dhmc.rank_probabilities, items="x"), "order"),
    (partial(dhmc.top_k_probabilities, k=2), "order"),
    (dhmc.rank_summary, "order"),
    (partial(dhmc.consensus_ordering, items="x"), "order"),
    (dhmc.discrete_summary, "include"),
]


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    pytest.importorskip("h5netcdf")
    path = str(tmp_path_factory.mktemp("traces") / "trace.nc")
    IDATA.to_netcdf(path, engine="h5netcdf")
    return az.from_netcdf(path, engine="h5netcdf")


@pytest.mark.parametrize(("summary", "name"), SUMMARIES)
def test_a_saved_trace_gives_the_same_summary(summary, name, reloaded):
    before, after = summary(IDATA, name), summary(reloaded, name)
    assert before.size
    if isinstance(before, pd.DataFrame):
        pd.testing.assert_frame_equal(before, after)
    else:
        assert before.equals(after)


@pytest.mark.parametrize(("summary", "name"), SUMMARIES)
def test_a_wrong_trace_or_variable_is_explained(summary, name):
    with pytest.raises(ValueError, match=f"no variable '{name}s'.*Did you mean '{name}'"):
        summary(IDATA, name + "s")
    with pytest.raises(ValueError, match="'beta' is not"):
        summary(IDATA, "beta")
    if summary is not dhmc.discrete_summary:
        with pytest.raises(ValueError, match="'signed' is not"):
            summary(IDATA, "signed")
    for empty in (trace(), IDATA.isel(draw=slice(0))):
        with pytest.raises(ValueError, match="is empty"):
            summary(empty, name)
    with pytest.raises(TypeError, match=r"pm\.sample"):
        summary(np.zeros(3), name)


def test_a_group_or_one_chain_will_do():
    expected = IDATA.posterior["include"].values[1].mean(axis=0)
    for part in (IDATA.posterior.sel(chain=1), IDATA.sel(chain=[1]).posterior):
        np.testing.assert_allclose(dhmc.inclusion_probabilities(part, "include"), expected)
