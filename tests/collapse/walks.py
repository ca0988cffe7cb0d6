"""Random walks that compare compiled ratios with the graph that they came from."""

import numpy as np

from pymc_discrete_hmc.ratios.check import Reference, find_mismatch
from pymc_discrete_hmc.ratios.compiler import compile_ratios


def random_moves(lower, upper, count, rng):
    """Of one to three sites. Half are kept, and some return to the sites of the move before."""
    sites = np.array([0])
    for _ in range(count):
        if rng.random() < 0.8:
            sites = rng.choice(lower.size, min(rng.choice([1, 1, 2, 3]), lower.size), replace=False)
        move = sites, rng.integers(lower[sites], upper[sites] + 1), rng.random() < 0.5
        yield lambda state, move=move: move


def walk(density, starts, lower, upper, count=200):
    """The first disagreement, over a walk from each pair of a state and the other inputs."""
    target, reference = compile_ratios(density), Reference(density)
    assert not target.blueprint.fallbacks
    rng = np.random.default_rng(0)
    for state, others in starts:
        assert np.isfinite(reference(state, others).logp)
        moves = random_moves(lower, upper, count, rng)
        if mismatch := find_mismatch(target, reference, state, others, moves):
            return mismatch
    return None
