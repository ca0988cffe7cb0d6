import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_discrete_hmc as dhmc
from tests.summaries.traces import repeated, trace

INCLUDE = trace({"x": ["a", "$b_$", "c"]}, z=(["x"], repeated([[0, 1, 1], [1, 1, 0]], [6, 4])))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def names(ax):
    ax.figure.canvas.draw()
    return [label.get_text() for label in ax.get_yticklabels()]


def test_inclusion_bars_are_sorted_and_use_the_given_axes():
    _, ax = plt.subplots()
    assert dhmc.plot_inclusion(INCLUDE, "z", max_predictors=2, ax=ax) is ax
    assert names(ax) == ["$b_$", "c"]
    assert_allclose([bar.get_width() for bar in ax.patches], [1, 0.6])


def test_models_are_as_wide_as_their_probabilities():
    ax = dhmc.plot_models(INCLUDE, "z")
    assert names(ax) == ["$b_$", "c", "a"]
    assert_allclose(ax.collections[0].get_array(), [[1, 1], [1, 0], [0, 1]])
    assert_allclose(ax.collections[0].get_coordinates()[0, :, 0], [0, 0.6, 1])


def test_clusters_form_blocks():
    ax = dhmc.plot_coclustering(trace(z=repeated([[0, 1, 0, 1]], [4])), "z")
    assert_allclose(ax.images[0].get_array(), np.kron(np.eye(2), np.ones((2, 2))))


@pytest.mark.parametrize(
    ("family", "parameters", "density"),
    [
        (stats.norm, {"loc": "mean", "scale": 2}, lambda x, mean: stats.norm.pdf(x, mean, 2)),
        (stats.poisson, {"mu": "mean"}, stats.poisson.pmf),
    ],
)
def test_the_density_ignores_label_switching(family, parameters, density):
    idata = trace(w=[[[0.3, 0.7], [0.7, 0.3]]], mean=[[[1.0, 6.0], [6.0, 1.0]]])
    options = {"parameters": parameters, "family": family}
    x, y = dhmc.plot_mixture_density(idata, [0, 2, 9], weights="w", **options).lines[0].get_data()
    assert_allclose(y, 0.3 * density(x, 1) + 0.7 * density(x, 6))
    with pytest.raises(ValueError, match="add up to 1"):
        dhmc.plot_mixture_density(idata, [0, 2, 9], weights="mean", **options)


def test_the_best_item_is_the_top_row():
    ax = dhmc.plot_ranks(trace(x=repeated([[1, 2, 0]], [4])), "x", items=["a", "b", "c"])
    assert names(ax) == ["b", "c", "a"]
    assert_allclose(ax.images[0].get_array(), np.eye(3))
