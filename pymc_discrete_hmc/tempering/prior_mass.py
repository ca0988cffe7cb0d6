"""The share of the prior under which the data are possible: where the path of evidence begins."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.model.variables import Point, improper_variables, prior_sampler

_MIN_DRAWS, _MAX_DRAWS, _ENOUGH_HITS = 200, 5000, 1000
_FEWEST_HITS = 10


class Mass(NamedTuple):
    """The error is NaN if the prior cannot be drawn from, and infinite if too few draws fit."""

    log_share: float
    error: float


def prior_mass(model: Any, is_possible: Callable[[Point], bool], rng: Generator) -> Mass:
    if improper_variables(model):
        return Mass(0.0, math.nan)
    draws = hits = 0
    try:
        draw = prior_sampler(model)
        while draws < _MAX_DRAWS and hits < (_MIN_DRAWS if hits == draws else _ENOUGH_HITS):
            with np.errstate(all="ignore"):
                hits += is_possible(draw(rng))
            draws += 1
    except Exception:  # a law with no way to draw from it. Only the evidence needs one
        return Mass(0.0, math.nan)
    if hits < _FEWEST_HITS:
        return Mass(0.0, math.inf)
    return Mass(math.log(hits / draws), math.sqrt((draws - hits + 1) / draws / hits))
