"""The recipe of docs/cluster.md, on two worker processes, of which one has compiled nothing."""

import os

import pymc as pm
import pytest
import xarray as xr
from dask import distributed

from pymc_discrete_hmc import DiscreteHMC, log_evidence
from tests.pages import ROOT, interpret_and_shorten, run_page

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def use_cache(folder):
    os.environ["PYMC_DISCRETE_HMC_CACHE"] = str(folder)


def prepare_worker():
    interpret_and_shorten(pytest.MonkeyPatch())


@pytest.fixture
def page(tmp_path, monkeypatch):
    """The names that the page defines, with its client on a cluster of our own."""
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        local_directory=str(tmp_path / "dask"),
        # Without a C compiler, PyTensor spends no time on filling its own cache.
        env={"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'pytensor'},cxx="},
        **LOOPBACK,
    )
    # A default client would stay in Dask's settings, where later tests' `to_netcdf` finds it.
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        client.run(prepare_worker)
        # As on a new machine. Both are idle, so each gets a chain.
        client.run(use_cache, tmp_path / "cache", workers=[min(client.nthreads())])
        interpret_and_shorten(monkeypatch)
        with monkeypatch.context() as patch:
            patch.setattr(distributed, "Client", lambda **options: client)
            patch.setattr(client, "close", lambda: None)  # the test has more work for it
            names = run_page(ROOT / "docs" / "cluster.md")
        yield names


def assert_same_as_local(found, X, y, tempering=False, **options):
    with pm.Model():
        include = pm.Bernoulli("include", 0.3, shape=X.shape[1])
        beta = pm.Normal("beta", 0, 1, shape=X.shape[1])
        pm.Normal("y", X @ (include * beta), pm.HalfNormal("sigma"), observed=y)
        local = pm.sample(step=DiscreteHMC(continuous=True, tempering=tempering), **options)
    assert type(found) is type(local)
    for group, name in [
        *(("posterior", name) for name in ("include", "beta", "sigma")),
        ("sample_stats", "dhmc_ratios"),
        ("observed_data", "y"),
    ]:
        xr.testing.assert_equal(found[group][name], local[group][name])
    return local


def assert_tempered_chains_are_the_same(page):
    client, X, y = page["client"], page["X"], page["y"]
    futures = [
        client.submit(page["fit"], X, y, seed=1, first_chain=k, tempering=True) for k in range(2)
    ]
    joined = page["join"](client.gather(futures))
    local = assert_same_as_local(joined, X, y, tempering=True, chains=2, random_seed=1)
    assert log_evidence(joined) == log_evidence(local)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains made only")
def test_chains_and_fits_have_the_draws_of_a_local_run(page, tmp_path):
    X, y = page["X"], page["y"]
    assert any(tmp_path.glob("cache/*.bin"))
    assert (tmp_path / "pytensor").is_dir()
    assert_same_as_local(page["idata"], X, y, chains=4, random_seed=1)
    assert len(page["fits"]) == 2
    for seed, (fit, rows) in enumerate(zip(page["fits"], page["folds"], strict=True)):
        assert_same_as_local(fit, X[rows], y[rows], chains=2, random_seed=seed)
    assert_tempered_chains_are_the_same(page)
