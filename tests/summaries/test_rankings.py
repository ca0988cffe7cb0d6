import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_discrete_hmc as dhmc
from pymc_discrete_hmc.limits import LimitError
from tests.summaries.traces import repeated, trace

ITEMS = ["a", "b", "c"]
ORDER = repeated([[1, 2, 0], [2, 1, 0], [2, 0, 1]], [40, 32, 28])
IDATA = trace({"team": ITEMS}, order=(["place"], ORDER), skill=(["team"], ORDER * 0.0))


def test_ranks_are_of_items_and_start_at_one():
    table = dhmc.rank_probabilities(IDATA, "order", items="team")
    assert_allclose(table, [[0, 0.28, 0.72], [0.4, 0.32, 0.28], [0.6, 0.4, 0]])
    assert table.sel(team="c", rank=1) == 0.6
    assert_allclose(dhmc.top_k_probabilities(IDATA, "order", 2), [0.28, 0.72, 1])
    summary = dhmc.rank_summary(IDATA, "order", items=ITEMS)
    assert summary.index.tolist() == ["c", "b", "a"]
    assert_allclose(summary, [[1.4, 1, 1, 2], [1.88, 2, 1, 3], [2.72, 3, 2, 3]])


def test_consensus():
    for method, expected in [("footrule", "cba"), ("mode", "bca")]:
        result = dhmc.consensus_ordering(IDATA, "order", items=ITEMS, method=method)
        assert "".join(result.values) == expected


def test_the_consensus_has_the_least_expected_footrule_distance():
    draws = np.random.default_rng(0).random((1, 9, 6)).argsort(axis=-1)

    def distance(ordering):
        return np.abs(draws.argsort(axis=-1) - np.argsort(ordering)).sum()

    found = dhmc.consensus_ordering(trace(x=draws), "x").values
    assert distance(found) == min(map(distance, itertools.permutations(range(6))))


def test_several_orderings_are_summarised_apart():
    both = np.stack([ORDER, ORDER[..., ::-1]], axis=2)
    idata = trace({"group": ["u", "v"]}, x=(["group", "place"], both))
    assert dhmc.consensus_ordering(idata, "x").sel(group="v").values.tolist() == [0, 1, 2]
    assert dhmc.consensus_ordering(idata, "x", method="mode").values.tolist()[1] == [0, 2, 1]
    assert dhmc.rank_probabilities(idata, "x").sel(group="v", item=2, rank=3) == 0.6
    assert dhmc.rank_summary(idata, "x").loc["v"].index.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="several orderings"):
        dhmc.plot_ranks(idata, "x")


def test_bad_options_are_explained():
    with pytest.raises(ValueError, match="orders 3 items"):
        dhmc.rank_summary(IDATA, "order", items=["a"])
    with pytest.raises(ValueError, match="between 0 and 1"):
        dhmc.rank_summary(IDATA, "order", prob=90)
    with pytest.raises(ValueError, match="`k` must"):
        dhmc.top_k_probabilities(IDATA, "order", 0)
    with pytest.raises(LimitError, match="quadratic"):
        dhmc.rank_probabilities(trace(x=np.arange(5001)[None, None]), "x")
