"""At a tie, a comparison or a rounding comes out as in PyTensor, whatever moves led there."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.ratios.compiler import compile_ratios
from pymc_discrete_hmc.ratios.graph.ties import Ties
from pymc_discrete_hmc.ratios.verdicts import compile_outputs
from tests.insides import (
    sampler_of,
    target_of,
)
from tests.ratios.test_rules import BINARY, ORDERING, X, Y, mix
from tests.ratios.walks import N, density_of, walk

W = np.random.default_rng(0).integers(1, 4, (20, N)) / 10
SPARSE = np.eye(100, N) * 0.1 + np.eye(100, N, 1) * 0.2
LARGE = {"bounds": (47, 51), "shape": (3,)}


def tenths(x):
    """Every sum of tenths is a tie of this."""
    return mix(pt.floor(10 * x))


TIES = {
    "running_sum": (lambda z, b: tenths((W[0] * z).sum()), BINARY),
    "product": (lambda z, b: mix(pt.ceil(10 * ((W - 0.2) @ z))) + mix(W @ z <= 1.2), BINARY),
    "short_rows": (lambda z, b: tenths((W[:3, :8] * z.reshape((3, 8))).sum(1)), BINARY),
    "maximum": (lambda z, b: tenths((W * z).sum(1).max()), BINARY),
    "swaps": (
        lambda z, b: mix(pt.eq(pt.cumsum(pt.as_tensor(W[0])[z]), np.arange(1, N + 1) / 5)),
        ORDERING,
    ),
    "truth": (lambda z, b: pt.switch((W[0] * (z - 1)).sum(), 0.0, 1.0), {}),
    "index": (lambda z, b: b[(10 * (W[0] * z).sum()).astype("int64") % N], BINARY),
    "argmax": (lambda z, b: mix(pt.argmax((W * z).sum(1))), BINARY),
    "squared_quotient": (lambda z, b: mix((z / pytensor.shared(49.0)) ** 2 < 1), LARGE),
    "own_exp": (lambda z, b: mix(pt.exp(z * b[0]) >= pt.exp(b[0])), {}),
    "singles": (lambda z, b: mix(pt.eq((z / 10).astype("float32"), np.float32(0.1))), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", [BINARY, ORDERING, LARGE, {}])
def test_ties_along_a_walk(options):
    builds = [build for build, own in TIES.values() if own == options]
    target, _ = walk(density_of(lambda z, b: [f(z, b) for f in builds], **options))
    assert [x.name for x in target.blueprint.fallbacks] == ["Argmax"] * (options is BINARY)


def test_the_walk_meets_ties(monkeypatch):
    monkeypatch.setattr(Ties, "is_fragile", lambda *_: False)
    with pytest.raises(AssertionError):
        walk(density_of(TIES["running_sum"][0], **BINARY))


def test_a_tie_among_values_that_no_move_changes():
    density = density_of(lambda z, b: z * b)
    z = density.inputs[0]
    data = pytensor.shared(1.0)
    density.terms, density.others = [z * (pt.exp(pt.log(data)) < data)], {data: np.array(1.0)}
    target = cloudpickle.loads(cloudpickle.dumps(compile_ratios(density)))
    for value in np.arange(2.0, 30):
        target.condition_on([np.array(value)])
        assert target.restart(np.ones(N, int)) == N * (np.exp(np.log(value)) < value)


def test_a_decimal_budget_is_the_models_own():
    """With PyTensor's default backend, which under Numba adds in an order of its own."""
    rng = np.random.default_rng(0)
    w = rng.integers(1, 6, 30) / 10
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=30)
        pm.Potential("budget", pt.switch((w * z).sum() <= 2.0, 0, -np.inf))
        step = DiscreteHMC()
    states = (rng.random((40_000, 30)) < 0.22).astype(int)
    states = states[abs(states @ w - 2) < 1e-9]
    logp, target = model.compile_logp(), target_of(step)
    expected = [np.isfinite(logp({"z": x})) for x in states]
    assert (
        not all(expected)
        and not sampler_of(step).density.failure
        and not target.blueprint.fallbacks
    )
    target.restart(np.zeros(30, int))
    for x, is_possible in zip(states, expected, strict=True):
        sites = np.flatnonzero(x != target.state)
        assert np.isfinite(target.move(sites, x[sites])) == is_possible
        if not is_possible:
            target.discard()
    reference = compile_outputs(sampler_of(step).density.graph)
    assert [np.isfinite(reference(x)[1]) for x in states] == expected


ORDINARY = {
    "whole_numbers": lambda z, b: mix(pt.as_tensor(10 * W[0]).round() @ z * 0.5 <= 7),
    "logistic": lambda z, b: pm.logp(pm.Binomial.dist(3, pt.sigmoid(X @ (z * b))), X[:, 0] > 0),
    "rates": lambda z, b: pm.logp(pm.Poisson.dist(W @ (z * pt.exp(b))), 1),
    "shapes": lambda z, b: pm.logp(pm.Gamma.dist(pt.exp(X @ (z * b)), 2.0), 0.3),
    "labels": lambda z, b: pm.logp(pm.Categorical.dist(logit_p=b[:3] * (X @ z)[:, None]), 1),
    "errors": lambda z, b: pm.logp(pm.Bernoulli.dist(0.9 * z + 0.1 * (1 - z)), Y > 0),
    "closeness": lambda z, b: mix(abs(W[0] @ z - 2.0) < 1e-9),
    "no_label_ties": lambda z, b: mix(0.3 * z + W[0] * 0.7 * z < 0.45),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_comparisons_cost_nothing(name):
    assert "Settled" not in compile_ratios(density_of(ORDINARY[name], **BINARY)).blueprint.source


def test_a_tie_elsewhere_does_not_slow_a_move():
    target = compile_ratios(density_of(lambda z, b: mix(SPARSE @ z <= 0.3), **BINARY))
    ((_, callback),), calls = target.blueprint.functions, []
    function = callback.function
    callback.function = lambda *values: calls.append(1) or function(*values)
    target.condition_on([np.zeros(N)])
    target.restart(np.zeros(N, int))
    for site, count in [(0, 0), (1, 1), (9, 1), (10, 2)]:
        target.move([site], [1])
        assert len(calls) == count
