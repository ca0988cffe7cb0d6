import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_discrete_hmc as dhmc
from pymc_discrete_hmc.limits import LimitError
from tests.summaries.traces import repeated, trace


def noisy_labels(rng, truth, count, noise, shape=(2, 200)):
    shape = (*shape, len(truth))
    return np.where(rng.random(shape) < noise, rng.integers(count, size=shape), truth)


def switched(rng, labels, count):
    """The labels renamed at random in each draw, and the old label of each new one."""
    names = rng.random((*labels.shape[:2], count)).argsort(axis=-1)
    return np.take_along_axis(names, labels, -1), names.argsort(axis=-1)


def test_relabelling_moves_labels_and_parameters_together():
    rng = np.random.default_rng(0)
    z, old = switched(rng, noisy_labels(rng, np.repeat(range(4), [12, 9, 6, 5]), 4, 0.1), 4)
    idata = trace(
        {"k": list("wxyz")},
        {"energy": np.ones(z.shape[:2])},
        z=z,
        mean=(["axis", "k"], np.stack([old, -old], axis=2)),
        transition=(["k", "next"], 10 * old[..., :, None] + old[..., None, :]),
    )
    result = dhmc.relabel(idata, "z", component_dims=["k", "next"])
    mean, new = result.posterior["mean"].values[:, :, 0], result.posterior["z"].values
    assert (mean == mean[0, 0]).all()
    assert (result.posterior["transition"] == 10 * mean[0, 0, :, None] + mean[0, 0]).all()
    assert_array_equal(np.take_along_axis(mean, new, -1), np.take_along_axis(old, z, -1))
    assert type(result) is type(idata) and "energy" in result.sample_stats
    assert_array_equal(idata.posterior["z"], z)
    membership = dhmc.membership_probabilities(result, "z", component_dim="k")
    assert membership["k"].values.tolist() == list("wxyz")
    assert_allclose(membership.sel(k="x"), (new == 1).mean((0, 1)))
    for dims, message in [("cluster", "'k': 4"), ("axis", "largest label"), ("z_dim_0", "Besides")]:
        with pytest.raises(ValueError, match=message):
            dhmc.relabel(idata, "z", component_dims=dims)


def test_relabelling_names_a_parameter_that_it_may_have_left_behind():
    z, values = repeated([[0, 1], [1, 0]], [2, 2]), np.ones((2, 2, 2))
    idata = trace(z=z, mean=(["k"], values), sigma=values, slope=(["x"], values))
    with pytest.warns(UserWarning, match="add 'sigma_dim_0'") as caught:
        dhmc.relabel(idata, "z", component_dims="k")
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        dhmc.relabel(idata, "z", component_dims=["k", "sigma_dim_0"])


def test_coclustering_and_cluster_counts():
    z = repeated([[0, 0, 7], [5, 2, 2], [1, 1, 1]], [10, 6, 4])
    idata = trace({"unit": list("abc")}, z=(["unit"], z))
    together = dhmc.coclustering(idata, "z")
    assert_allclose(together, [[1, 0.7, 0.2], [0.7, 1, 0.5], [0.2, 0.5, 1]])
    assert together.sel(unit="b", unit_other="c") == 0.5
    assert dhmc.cluster_count_probabilities(idata, "z").to_series().to_dict() == {1: 0.2, 2: 0.8}


def test_a_quadratic_summary_refuses_many_sites():
    with pytest.raises(LimitError, match=r"quadratic.*10,000"):
        dhmc.coclustering(trace(z=np.zeros((1, 2, 10_001), int)), "z")


def test_huge_labels_are_refused_before_memory_is_taken():
    idata = trace(z=np.full((1, 2, 3), 10**12))
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="at most 250,000,000 cells"):
            dhmc.membership_probabilities(idata, "z")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def entropy(labels):
    return stats.entropy(np.unique(labels, return_counts=True)[1])


LOSSES = {
    "binder": lambda a, b: np.sum((a[:, None] == a) != (b[:, None] == b)),
    "vi": lambda a, b: 2 * entropy(10 * a + b) - entropy(a) - entropy(b),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("noise", [0.2, 0.5, 1.0])
def test_the_point_partition_is_the_best_of_all(loss, noise):
    z = noisy_labels(np.random.default_rng(1), [0, 0, 1, 1, 2], 3, noise, (1, 12))
    partitions = [
        np.array(x)
        for x in itertools.product(range(5), repeat=5)
        if all(label <= max(x[:k], default=-1) + 1 for k, label in enumerate(x))
    ]

    def expected(partition):
        return np.mean([LOSSES[loss](partition, draw) for draw in z[0]])

    found = dhmc.point_partition(trace(z=z), "z", loss=loss).values
    assert expected(found) == pytest.approx(min(map(expected, partitions)))


@pytest.mark.parametrize("loss", LOSSES)
def test_the_point_partition_need_not_be_a_draw(loss):
    rng, truth = np.random.default_rng(0), np.repeat(range(3), [150, 100, 50])
    z, _ = switched(rng, noisy_labels(rng, truth, 3, 0.15), 3)
    assert_array_equal(dhmc.point_partition(trace(z=z), "z", loss=loss), truth)


def test_diagnostics_ignore_switching_but_not_other_members():
    rng, truth = np.random.default_rng(0), np.repeat(range(2), 20)
    z = noisy_labels(rng, truth, 2, 0.1)
    plain = dhmc.mixture_diagnostics(trace(z=z), "z")
    assert plain["status"].tolist() == ["constant", "ok", "ok", "ok"]
    assert plain.equals(dhmc.mixture_diagnostics(trace(z=switched(rng, z, 2)[0]), "z"))
    z[1] = z[1][:, rng.permutation(40)]
    table = dhmc.mixture_diagnostics(trace(z=z), "z")
    assert table["status"].tolist() == ["constant", "ok", "ok", "unmixed"]
