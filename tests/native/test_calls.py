"""Bound calls pass their arguments and their exceptions faithfully."""

import gc
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated


class Pair(NamedTuple):
    table: np.ndarray
    row: int


@routine
def add_row(total, pair, rng):
    if pair.row >= len(pair.table):
        raise IndexError("no such row")
    for x in pair.table[pair.row]:
        total[0] += x
    total[1] = rng.random()


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.T, lambda x: x[::-1, ::2]])
def test_arguments_arrive_whole_and_are_kept_alive(view):
    total, expected = np.zeros(2), view(np.arange(12.0).reshape(3, 4))[1].sum()
    pair = Pair(view(np.arange(12.0).reshape(3, 4)), 1)
    call = repeated(times := np.array([3]), Call(add_row, total, pair, np.random.default_rng(0)))
    del pair
    gc.collect()
    call()
    times[0] = 0
    call()
    assert total.tolist() == [3 * expected, np.random.default_rng(0).random(3)[-1]]


def test_a_part_can_be_bound_again_and_its_exception_ends_the_whole():
    total, rng, later = np.zeros(2), np.random.default_rng(0), []
    part = Call(add_row, total, Pair(np.ones((1, 2)), 0), rng)
    whole = in_order(part, Call(later.append, "ran"))
    whole()
    part.bind(total, Pair(np.ones((1, 2)), 5), rng)
    with pytest.raises(IndexError, match="no such row"):
        whole()
    assert later == ["ran"]
    with pytest.raises(ZeroDivisionError):
        in_order(Call(divmod, 1, 0), part)()


@pytest.mark.parametrize("dtype", ["int64", "float32", "int8", "bool"])
def test_copies_convert(dtype):
    source, destination = np.array([[0, 1], [1, 0]], dtype), np.full(4, np.nan)
    copying([source], [destination])()
    assert destination.tolist() == [0, 1, 1, 0]


def test_a_call_refuses_to_be_pickled():
    with pytest.raises(TypeError, match="addresses"):
        pickle.dumps(in_order())
