"""Models as users write them, each against enumeration."""

import copy

import pytest

from pymc_discrete_hmc.ratios.callbacks import Callback
from tests import zoo
from tests.exactness import (
    ALPHA,
    INTERPRETED,
    enumerate_law,
    long_run_p_value,
    perturbed_point,
    run_chain,
)
from tests.insides import scanning


def remembering(function):
    results = {}

    def remembered(*arrays):
        key = tuple(x.tobytes() for x in arrays)
        if key not in results:
            results[key] = copy.deepcopy(function(*arrays))
        return results[key]

    return remembered


@pytest.fixture(autouse=True)
def fallbacks_remember(monkeypatch):
    """A chain asks PyTensor's slow interpreter about the same few states over and over."""

    def bind(callback, buffer, bind=Callback.bind):
        callback.function = remembering(callback.function)
        return bind(callback, buffer)

    monkeypatch.setattr(Callback, "bind", bind)


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.ZOO)
def test_tiny_model_matches_enumeration(name):
    if name in zoo.NEEDS_PYMC_EXTRAS:
        pytest.importorskip("pymc_extras")
    model = zoo.ZOO[name]("tiny")
    point = perturbed_point(model)
    law = enumerate_law(model, point, zoo.discrete_ranges(name, model))
    step = scanning(model=model, rng=1, collapse=False, compile_kwargs=INTERPRETED)
    states = run_chain(step, model, point)
    assert long_run_p_value(law, states) > ALPHA
    assert ("No operation is recomputed" in step.explain()) != name.startswith("g_prior")
