"""Vector statistics in PyMC's `ZarrTrace`."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from pymc.backends.zarr import ZarrTrace

import pymc_discrete_hmc as dhmc
from pymc_discrete_hmc.model.variables import default_start
from tests.sampling import sample

pytestmark = pytest.mark.slow

zarr, pickles = pytest.importorskip("zarr"), pytest.importorskip("numcodecs.pickles")

EXACT = partial(dhmc.EventDrivenDiscreteHMC, duration=1, refresh_rate=1)
BIASED = partial(dhmc.UnadjustedDiscreteHMC, step_size=0.1, n_steps=5, refresh_rate=1)


@pytest.mark.parametrize(
    ("make", "name", "length"),
    [
        (partial(dhmc.DiscreteHMC, record_probabilities=True), "dhmc_probability_z", 6),
        (partial(EXACT, directions="site", record_momentum=True), "dhmc_momentum", 6),
        (partial(BIASED, directions="count", record_momentum=True), "dhmc_momentum", 1),
    ],
)
def test_a_vector_is_stored_as_it_was_reported(make, name, length):
    with pm.Model() as model:
        pm.Bernoulli("z", [0.2, 0.3, 0.6], shape=(2, 3))
        step, point, trace = make(rng=1), default_start(model), ZarrTrace(draws_per_chunk=1)
        trace.init_trace(chains=1, draws=1, tune=0, step=step, test_point=point)
    point, stats = step.step(point)
    trace.straces[0].record(point, stats, in_warmup=False)
    stored = trace.sample_stats[f"sampler_0__{name}"][:]
    assert stored.shape == (1, 1, length) and stored.dtype == float
    np.testing.assert_array_equal(stored[0, 0], stats[0][name])


@pytest.mark.skipif(
    zarr.__version__.startswith("2.") and not getattr(pickles, "ALLOW_UNSAFE_PICKLE_DECODE", True),
    reason="PyMC 5 reads its own pickles back from Zarr, which this numcodecs refuses",
)
def test_probabilities_beside_nuts_are_those_of_the_default_trace():
    shapes = {"scalar": (), "single": (1,), "vector": (3,), "matrix": (2, 3)}
    with pm.Model():
        total = sum(pm.Bernoulli(name, 0.3, shape=shape).sum() for name, shape in shapes.items())
        pm.Normal("x", total)
        step = dhmc.DiscreteHMC(record_probabilities=True, collapse=False)
        plain, stored = (sample(step, 10, tune=5, trace=kind) for kind in (None, ZarrTrace()))
    assert "sampler_1__energy" in stored.sample_stats
    for name, flat in zip(shapes, [(), (1,), (3,), (6,)], strict=True):
        expected = plain.sample_stats[f"dhmc_probability_{name}"]
        assert expected.shape == (1, 10, *flat) and expected.dtype == float
        found = stored.sample_stats[f"sampler_0__dhmc_probability_{name}"]
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_allclose(
            dhmc.inclusion_probabilities(stored, name, conditional=True),
            expected.values.mean(axis=(0, 1)).reshape(shapes[name]),
        )
