import numpy as np
import pytest

from pymc_discrete_hmc import discrete_summary
from tests.summaries.traces import trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def row(series):
    return discrete_summary(trace(z=series)).loc["z"]


def coins(chains=4):
    return np.random.default_rng(0).integers(2, size=(chains, 1000))


def test_a_constant_site_has_no_nan_r_hat_and_no_ess():
    result = row(np.full((2, 50), 3))
    assert (result["r_hat"], result["status"], result["mode"]) == (1, "constant", 3)
    assert np.isnan(result["ess"])


@pytest.mark.parametrize("chains", [1, 4])
def test_independent_draws_are_fine(chains):
    result = row(coins(chains) > 0)
    assert result["status"] == "ok"
    assert 0.5 < result["ess"] / (1000 * chains) < 1.5


def test_one_rare_visit_is_no_disagreement():
    series = np.zeros((4, 1001), int)
    for draw in (3, 500):  # the middle draw is in neither half of a chain
        series[:] = 0
        series[2, draw] = 1
        assert row(series)["status"] == "ok"


def test_stuck_chains_are_named():
    result = row(np.repeat([[0], [1], [0]], 100, axis=1))
    assert result["note"] == "chains 0, 2 stay at 0; chain 1 stays at 1"
    assert (result["status"], result["r_hat"], result["changes"]) == ("stuck", np.inf, 0)
    assert result["ess"] < 10
    series = coins()
    series[3] = 1
    assert row(series)["note"] == "chain 3 stays at 1"


def test_labels_with_the_same_mean_are_told_apart():
    series = np.array([3 * coins(1)[0], 1 + coins(1)[0]])
    assert row(series)["note"] == "chains 0 and 1 differ most"


def test_a_drift_is_named():
    assert row(np.repeat([[0, 1]], 50, axis=1))["note"] == "chain 0 drifts"


def test_rows_are_named_by_coordinates_and_skip_continuous_variables():
    z = coins().reshape(2, -1, 2)
    idata = trace({"x": ["a", "b"]}, z=(["x"], z), beta=z + 0.5)
    assert discrete_summary(idata).index.tolist() == ["z[a]", "z[b]"]
    with pytest.raises(ValueError, match="at least 8 draws"):
        discrete_summary(idata.isel(draw=slice(3)))
