"""Ratios against differences of the full log density, along a random walk."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_discrete_hmc.native.buffer import LOG_END
from pymc_discrete_hmc.ratios.compiler import compile_ratios
from pymc_discrete_hmc.ratios.density import Density, Domain
from tests.exactness import INTERPRETED

N = 24


def density_of(build, shape=(N,), bounds=(0, 2), permutation=False, statistics=None):
    """`build` maps the sites `z` and `N` continuous values `b` to a term, or a list of them."""
    z, b = pt.tensor("z", dtype="int64", shape=shape), pt.tensor("b", dtype="float64", shape=(N,))
    terms = build(z, b)
    return Density(
        terms if isinstance(terms, list) else [terms],
        [Domain(z, shape, bounds, permutation)],
        {b: np.linspace(-1, 1, N)},
        statistics(z, b) if statistics else (),
        INTERPRETED,
    )


def _propose(state, domain, rng):
    if domain.is_permutation:
        length = domain.shape[-1]
        places = rng.choice(length, rng.integers(2, 4), replace=False)
        sites = length * rng.integers(state.size // length) + places
        return sites, np.roll(state[sites], 1)
    sites = rng.choice(state.size, min(state.size, rng.choice([1, 1, 2, 3])), replace=False)
    if len(sites) > 1 and rng.random() < 0.5:
        return sites, state[sites[::-1]]
    return sites, rng.integers(domain.bounds[0], domain.bounds[1] + 1, len(sites))


def walk(density, compiler=compile_ratios, moves=150):
    """Returns the target, and the share of the moves that were impossible."""
    (domain,), rng = density.domains, np.random.default_rng(0)
    outputs = [sum(pt.as_tensor(term).sum() for term in density.terms), *density.statistics]
    function = pm.compile(density.inputs, outputs, on_unused_input="ignore", **INTERPRETED)

    def full(state):
        try:
            with np.errstate(all="ignore"):
                logp, *statistics = function(state.reshape(domain.shape), b)
        except (IndexError, AssertionError):
            return -np.inf, None
        return float(logp), np.concatenate([[], *map(np.ravel, statistics)])

    target, impossible = compiler(density), 0
    start = np.arange(domain.shape[-1]) if domain.is_permutation else max(domain.bounds[0], 0)
    state = np.broadcast_to(start, domain.shape).flatten()
    for step in range(moves):
        if step % 75 == 0:
            b = rng.normal(size=N)
            logp, statistics = full(state)
            assert np.isfinite(logp)
            target.condition_on([b])
            np.testing.assert_allclose(target.restart(state), logp, rtol=1e-9, atol=1e-9)
        sites, values = _propose(state, domain, rng)
        moved = state.copy()
        moved[sites] = values
        ratio, (new_logp, new_statistics) = target.move(sites, values), full(moved)
        assert target.buffer[LOG_END] <= target.buffer.size - 2
        if np.isfinite(new_logp):
            tolerance = 1e-9 * (1 + abs(logp) + abs(new_logp))
            assert abs(ratio - (new_logp - logp)) <= tolerance, (step, sites, values)
            changes = target.changes(statistics.size)
            np.testing.assert_allclose(changes, new_statistics - statistics, atol=1e-9)
        else:
            impossible += 1
            assert not np.isfinite(ratio), (step, sites, values)
        if np.isfinite(new_logp) and rng.random() < 0.5:
            state, logp, statistics = moved, new_logp, new_statistics
        else:
            target.discard()
        np.testing.assert_array_equal(target.state, state)
    return target, impossible / moves
