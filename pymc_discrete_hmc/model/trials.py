"""The moves and continuous values at which a new target is checked."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.sites import COMPOSITION, PERMUTATION, Sites
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import TrialMove

MOVES = 24
MOVES_PER_VARIABLE = 4


def perturbations(values: Sequence[np.ndarray], rng: Generator) -> Iterator[list[np.ndarray]]:
    """Ever smaller ones. At PyMC's start, with equal means and zero coefficients, the likelihood
    often ignores the discrete state, and a wrong ratio would look right."""
    for size in (0.5, 0.1, 0.01, 0.0):
        yield [with_noise(x, size, rng) for x in values]


def with_noise(x: np.ndarray, size: float, rng: Generator) -> np.ndarray:
    """Only if it is continuous."""
    is_continuous = x.dtype.kind == "f"
    return np.asarray(x + size * rng.standard_normal(x.shape), x.dtype) if is_continuous else x


def proposals(sites: Sites, rng: Generator) -> list[TrialMove]:
    variables = np.flatnonzero(sites.size)
    count = max(MOVES, MOVES_PER_VARIABLE * variables.size) if variables.size else 0
    return [functools.partial(_propose, sites, int(v), rng) for v in np.resize(variables, count)]


def _propose(sites: Sites, variable: int, rng: Generator, state: Ints) -> tuple[Ints, Ints, bool]:
    kind, first, size, row = (int(array[variable]) for array in sites[:4])
    site = first + (rng.choice([0, size - 1]) if rng.random() < 0.2 else rng.integers(size))
    other = site - (site - first) % row + rng.integers(row)
    pair = np.array([site, other])
    keep = rng.random() < 0.7
    if kind == COMPOSITION and site != other:
        values = state[pair] + rng.integers(1, 3) * np.array([1, -1])
    elif site != other and (kind == PERMUTATION or rng.random() < 0.3):
        values = state[pair[::-1]]
    else:
        pair = pair[:1]
        low = max(sites.lower[site], state[site] - 8)
        high = min(sites.upper[site], state[site] + 8)
        values = rng.integers(low, max(high, low + 1), size=1)
        values += values >= state[site]  # any value but the present one
    fits = np.all((sites.lower[pair] <= values) & (values <= sites.upper[pair]))
    return pair, values if fits and (kind != PERMUTATION or site != other) else state[pair], keep
