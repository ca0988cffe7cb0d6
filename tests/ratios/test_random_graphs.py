"""Ratios are right for graphs that nobody wrote a case for."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from tests.ratios.walks import N, density_of, walk

pytestmark = pytest.mark.slow

PYTHON = Mode(linker="py", optimizer=None)


def _labels(x, count):
    """The half keeps whole numbers, and sums that round to near one, away from a boundary."""
    return pt.floor(abs(x) * 3 + 0.5 + 1 / 7).astype("int64") % count


def _resized(x, shape):
    return x.ravel()[
        np.arange(np.prod(shape, dtype=int)) % np.prod(x.type.shape, dtype=int)
    ].reshape(shape)


def _slice(x, y, rng):
    return x[tuple(slice(rng.integers(n), None, rng.choice([1, 2, -1])) for n in x.type.shape)]


def _scatter(x, y, rng):
    return pt.zeros((3, *x.type.shape[1:]))[_labels(_resized(y, x.type.shape[:1]), 3)].inc(x)


def _reduce(x, y, rng):
    reduce = rng.choice([pt.sum, pt.max, pt.min, pt.mean, pt.any, pt.logsumexp])
    return reduce(x > 0.123 if reduce is pt.any else x, axis=int(rng.integers(x.ndim)))


OPERATIONS = [
    _slice,
    _scatter,
    _reduce,
    lambda x, y, rng: pt.tanh(x * _resized(y, x.type.shape) + rng.normal(size=x.type.shape)),
    lambda x, y, rng: pt.switch(x > 0.321, x, _resized(y, x.type.shape[-1:])),
    lambda x, y, rng: x.ravel()[:6, None] - y.ravel()[:5],
    lambda x, y, rng: x.T,
    lambda x, y, rng: x[rng.integers(x.type.shape[0], size=7)],
    lambda x, y, rng: x[_labels(y.ravel()[:9], x.type.shape[0])],
    lambda x, y, rng: pt.concatenate([x.ravel(), y.ravel()]),
    lambda x, y, rng: pt.cumsum(x, axis=int(rng.integers(x.ndim))),
    lambda x, y, rng: x @ rng.normal(size=(x.type.shape[-1], 5)),
    lambda x, y, rng: pt.tanh(x @ _resized(y, (x.type.shape[-1], 2))),
    lambda x, y, rng: x[0].set(y.ravel()[0]),
]
STEPS = st.tuples(st.integers(0, len(OPERATIONS) - 1), st.integers(1, 3), st.integers(1, 6))


def graph(steps, seed):
    def build(z, b):
        rng = np.random.default_rng(seed)
        made = [b, z.reshape((4, 6)) * 1.0, z * b]
        for operation, back, other in steps:
            x = OPERATIONS[operation](made[-back], made[-other % len(made)], rng)
            x = pt.atleast_1d(x.astype("float64"))
            shape = x.shape.eval(
                {z: np.zeros(N, int), b: np.ones(N)}, mode=PYTHON, on_unused_input="ignore"
            )
            made.append(pt.specify_shape(x, tuple(shape)))
        return [pt.sin(x + rng.normal(size=x.type.shape)) for x in made[3:]]

    return build


@settings(
    max_examples=12,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(STEPS, min_size=4, max_size=6), st.integers(0, 1000))
def test_ratios_of_a_random_graph(steps, seed):
    target, impossible = walk(density_of(graph(steps, seed)), moves=60)
    assert impossible == 0
    assert not target.blueprint.fallbacks
