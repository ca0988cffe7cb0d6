import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_discrete_hmc as dhmc
from tests.summaries.traces import repeated, trace

NAMES = ["a", "b", "c", "d"]
INCLUDE = repeated([[1, 0, 1, 0], [0, 1, 1, 0], [1, 1, 1, 0], [0, 0, 0, 0]], [100, 60, 36, 4])
BETA = np.where(INCLUDE, [2.0, -1.0, 0.5, 7.0], 99.0)
IDATA = trace({"x": NAMES}, include=(["x"], INCLUDE), beta=(["x"], BETA))


def test_probabilities_keep_dimensions_and_coordinates():
    result = dhmc.inclusion_probabilities(IDATA, "include")
    assert result.to_series().to_dict() == {"a": 0.68, "b": 0.48, "c": 0.98, "d": 0}
    square = trace({"row": ["u", "v"]}, z=(["row", "column"], INCLUDE.reshape(2, -1, 2, 2) > 0))
    assert dhmc.inclusion_probabilities(square, "z").sel(row="v", column=0) == 0.98
    assert dhmc.inclusion_summary(square, "z").loc[("v", 0), "probability"] == 0.98
    assert dhmc.inclusion_probabilities(trace(z=INCLUDE[..., 0]), "z") == 0.68


def test_models():
    assert dhmc.median_model(IDATA, "include").values.tolist() == [True, False, True, False]
    sizes = dhmc.model_size_probabilities(IDATA, "include")
    assert sizes.to_series().to_dict() == {0: 0.02, 1: 0, 2: 0.8, 3: 0.18}
    best = dhmc.top_models(IDATA, "include", count=2)
    assert best.values.tolist() == [[0.5, 2, ("a", "c")], [0.3, 2, ("b", "c")]]


def test_coefficients_ignore_the_slab_of_an_excluded_predictor():
    table = dhmc.inclusion_summary(IDATA, "include", coefficients="beta")
    assert_allclose(table["mean"], [1.36, -0.48, 0.49, 0])
    assert_allclose(table["sd"]["a"], 2 * np.sqrt(0.68 * 0.32))
    assert_allclose(table["mean_if_included"], [2, -1, 0.5, np.nan])
    assert_allclose(table["sd_if_included"], [0, 0, 0, np.nan])


def test_the_error_is_that_of_a_two_state_chain():
    # Flipping with probability 0.1 gives an autocorrelation time of 9. The mean of 20 estimates
    # has a standard error near 0.7%, so 5% is exceeded with probability far under 1e-4.
    flips = np.random.default_rng(0).random((4, 5000, 20)) < 0.1
    table = dhmc.inclusion_summary(trace(z=flips.cumsum(axis=1) % 2), "z")
    assert table["mcse"].mean() == pytest.approx(0.5 * np.sqrt(9 / 20_000), rel=0.05)


def test_conditional_probabilities_replace_the_indicators():
    rng = np.random.default_rng(0)
    chances = rng.beta(3, 27, (2, 500, 4))
    include = (["x"], rng.random(chances.shape) < chances)
    idata = trace({"x": NAMES}, {"dhmc_probability_z": chances}, z=include)
    result = dhmc.inclusion_probabilities(idata, "z", conditional=True)
    assert_allclose(result.sel(x="b"), chances[..., 1].mean())
    plain, smooth = (dhmc.inclusion_summary(idata, "z", conditional=c) for c in (False, True))
    assert (smooth["mcse"] < plain["mcse"] / 3).all()
    late = dhmc.inclusion_probabilities(idata.sel(draw=slice(400, None)), "z", conditional=True)
    assert_allclose(late, chances[:, 400:].mean((0, 1)))
    with pytest.raises(ValueError, match="record_probabilities=True"):
        dhmc.inclusion_probabilities(IDATA, "include", conditional=True)


def test_predictions_match_columns_by_name_and_apply_the_link():
    X = pd.DataFrame({"d": [5.0], "c": [2.0], "b": [0.0], "y": [9.0], "a": [1.0]}, ["new"])
    options = {"coefficients": "beta", "intercept": 1, "inverse_link": special.expit}
    row = dhmc.averaged_predictions(IDATA, "include", X, **options).loc["new"]
    assert_allclose(row["mean"], special.expit([4, 2, 1]) @ [0.68, 0.3, 0.02])
    assert_allclose(row[["lower", "upper"]], special.expit([2, 4]))
    for bad, message in [
        (X[["a", "b"]], "lacks"),
        (np.ones((2, 3)), "4 ind"),
        (X * np.nan, "miss"),
    ]:
        with pytest.raises(ValueError, match=message):
            dhmc.averaged_predictions(IDATA, "include", bad, **options)


@pytest.mark.parametrize("convert", [pd.Series.copy, pd.Series.to_xarray])
def test_a_single_row_is_matched_by_name_too(convert):
    row = pd.Series({"d": 5.0, "c": 2.0, "b": 0.0, "a": 1.0})
    table = dhmc.averaged_predictions(IDATA, "include", convert(row), coefficients="beta")
    assert_allclose(table["mean"], np.dot([3, 1, 0], [0.68, 0.3, 0.02]))


def test_prediction_intervals_include_the_noise():
    ones = np.ones((2, 20_000, 1))
    idata = trace(z=ones, beta=3 * ones, sigma=2 * ones[..., 0])
    table = dhmc.averaged_predictions(idata, "z", [[1.0]], coefficients="beta", sigma="sigma")
    # The bound is five standard errors of the quantiles.
    assert_allclose(table.iloc[0], [3, 2, *stats.norm.interval(0.9, 3, 2)], atol=0.11)


def test_credible_sets_join_only_correlated_predictors():
    X = np.random.default_rng(0).normal(size=(200, 4))
    assert dhmc.credible_sets(IDATA, "include", X)["predictors"].tolist() == [("c",)]
    X[:, 1] = -X[:, 0] + 0.1 * X[:, 1]
    sets = dhmc.credible_sets(IDATA, "include", X)
    assert sets["predictors"].tolist() == [("c",), ("a", "b")]
    assert_allclose(sets["probability"], 0.98)
    assert_allclose(sets["min_correlation"], [1, -np.corrcoef(X.T)[0, 1]])
    assert dhmc.credible_sets(IDATA, "include", X, prob=0.99).empty


def test_a_loose_set_does_not_split_a_close_pair():
    X = np.random.default_rng(0).normal(size=(200, 3))
    X = X[:, [0]] + X * [0, 0.05, 1]
    z = repeated([[1, 0, 1], [0, 1, 1], [1, 0, 0]], [50, 40, 10])
    assert dhmc.credible_sets(trace(z=z), "z", X)["predictors"].tolist() == [(0, 1)]
