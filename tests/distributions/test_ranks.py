import numpy as np
import pandas as pd
import pytest

from pymc_discrete_hmc import to_orderings, to_ranks

nan = np.nan


def test_each_conversion_undoes_the_other():
    orderings = np.random.default_rng(0).random((3, 4, 6)).argsort(axis=-1)
    ranks = to_ranks(orderings)
    assert ranks.dtype == np.int64
    np.testing.assert_array_equal(ranks, orderings.argsort(axis=-1))
    np.testing.assert_array_equal(to_orderings(ranks + 1, first=1), orderings)


@pytest.mark.parametrize(
    "ranks",
    [
        [[nan, 2, nan, 1]],
        np.ma.masked_equal([[-9, 2, -9, 1]], -9),
        pd.DataFrame([[None, 2, None, 1]], dtype="Int64"),
    ],
)
def test_unranked_items_leave_unknown_places(ranks):
    np.testing.assert_array_equal(to_orderings(ranks, first=1), [[3, 1, nan, nan]])


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        ([1, 2, 3], "start at 1. Pass `first=1`"),
        ([1, 2, nan, nan], "No item has rank 0"),
        ([[0, 1, 2], [0, 1, 1]], "Row 1 repeats a rank. Ties"),
        ([0, 1.5, 1.5], "Ties"),
        ([0, 2, 5], "value 5, which leaves a gap"),
        ([0, 0.5, 2], "value 0.5"),
        ([[0, 1], [0]], "Pad short rows"),
        (["a", "b"], "must be numbers"),
        ([], "an entry for each item"),
    ],
)
def test_bad_ranks_are_explained(ranks, message):
    with pytest.raises(ValueError, match=message):
        to_orderings(ranks)


def test_top_k_lists_without_padding_are_told_to_add_it():
    with pytest.raises(ValueError, match="top-k lists, pad"):
        to_ranks([[4, 1], [0, 3]])
