"""The share of the prior under which the data are possible: where the path of evidence begins."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.model.variables import Point, has_unknown_prior
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.tempering.path import HOTTEST
from pymc_discrete_hmc.tempering.prior_draws import prior_sampler

_MIN_DRAWS, _MAX_DRAWS, _ENOUGH_HITS = 200, 5000, 1000
_FEWEST_HITS = 10


class Mass(NamedTuple):
    """The error is NaN if the prior cannot be drawn from, and infinite if too few draws fit."""

    log_share: float
    error: float
    energies: Floats = np.zeros(0)  # the log likelihoods of those that fit


def prior_mass(model: Any, energy_of: Callable[[Point], float], rng: Generator) -> Mass:
    if any(has_unknown_prior(model, law) for law in model.free_RVs):
        return Mass(0.0, math.nan)
    try:
        with np.errstate(all="ignore"):
            energies, draws = _possible_energies(prior_sampler(model), energy_of, rng)
    except Exception:  # a law with no way to draw from it. Only the evidence needs one
        return Mass(0.0, math.nan)
    if (hits := len(energies)) < _FEWEST_HITS:
        return Mass(0.0, math.inf)
    error = math.sqrt((draws - hits + 1) / draws / hits)
    return Mass(math.log(hits / draws), error, np.array(energies))


def _possible_energies(
    draw: Callable[[Generator], Point], energy_of: Callable[[Point], float], rng: Generator
) -> tuple[list[float], int]:
    """And the number of draws. Possible means that the hottest replica could be there."""
    energies: list[float] = []
    for draws in range(1, _MAX_DRAWS + 1):
        try:
            point = draw(rng)
        except ValueError:  # a parent has overflowed, or lies outside its transform's range
            continue
        if -1 / HOTTEST < (energy := energy_of(point)) < math.inf:
            energies.append(energy)
        if len(energies) >= (_MIN_DRAWS if len(energies) == draws else _ENOUGH_HITS):
            break
    return energies, draws
