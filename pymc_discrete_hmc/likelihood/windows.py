"""The values over which each site is summed."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.dynamics.sites import LABELS
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.native.buffer import Ints

_FEW_VALUES = 32
_STEP = 8  # widths are multiples of this, so that many sites have tables of one shape


class Windows:
    """From `lower` to `upper`: the whole support, or for a count, a range around its draws."""

    def __init__(self, model: Pointwise) -> None:
        sites, draws = model.space.sites, list(model.sites_at(slice(None)))
        self._support = sites.lower, sites.upper
        least = model.space.join([x.min(axis=0) for x in draws])
        most = model.space.join([x.max(axis=0) for x in draws])
        is_whole = (sites.kind[model.space.owners] == LABELS) | (
            sites.upper - sites.lower < _FEW_VALUES
        )
        self.lower, self.upper = sites.lower.copy(), sites.upper.copy()
        counts = np.flatnonzero(~is_whole)
        self._cover(counts, least[counts] - _STEP, most[counts] + _STEP)

    def _cover(self, sites: Ints, lower: Ints, upper: Ints) -> None:
        lower = np.maximum(lower, self._support[0][sites])
        upper = upper + (lower - upper - 1) % _STEP
        self.lower[sites], self.upper[sites] = lower, np.minimum(upper, self._support[1][sites])
        self.widths: list[int] = (self.upper - self.lower + 1).tolist()
        self.is_open_below = self.lower > self._support[0]
        self.is_open_above = self.upper < self._support[1]

    def widen(self, sites: Ints) -> None:
        extra = (self.upper[sites] - self.lower[sites]) // 2 + 1
        self._cover(sites, self.lower[sites] - extra, self.upper[sites] + extra)

    def shape(self, sites: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.widths[site] for site in sites)

    def labellings(self, sites: Sequence[int]) -> int:
        return math.prod(self.shape(sites))
