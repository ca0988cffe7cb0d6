"""Spending a sweep's work on the few sites that are in doubt.

In a sparse selection model nearly all sites are almost certain, and a few hundred move slowly
between combinations. Those few get extra passes. Every site is still visited in every draw.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Ints

_FEWEST_SITES = 256
_FOCUS = 16  # one site in this many is in focus
_MOST_WORK = 3  # on the extra passes, in full sweeps
_FEWEST_CHANGES = 4  # for a site's persistence to be more than its burn-in
_PERSISTENT = 5.0  # draws for which a value lasts, in the rarer of a site's two cases


class Focus:
    def __init__(self, sites: Sites, start: Ints) -> None:
        self._is_eligible = np.repeat(sites.kind == LABELS, sites.size)
        self._jumps = np.zeros(start.size)
        self._restart(start)

    def _restart(self, state: Ints) -> None:
        self._origin, self._last, self._draws = state.copy(), state.copy(), 0
        self._away, self._changes = np.zeros((2, state.size), np.int32)

    def add(self, state: Ints, jumps: Ints) -> None:
        self._draws += 1
        self._jumps += jumps
        self._away += state != self._origin
        self._changes += state != self._last
        self._last[:] = state

    def choose(self, passes: int) -> tuple[Ints, int]:
        """The sites in focus and their extra passes, given those of the window now ended."""
        rarer = np.minimum(self._away, self._draws - self._away)
        is_seen = self._is_eligible & (self._changes >= _FEWEST_CHANGES)
        lasting = np.max(2 * rarer[is_seen] / self._changes[is_seen], initial=0.0) * (1 + passes)
        self._restart(self._last)
        jumps = self._jumps * self._is_eligible
        chosen = np.sort(np.argsort(-jumps, kind="stable")[: jumps.size // _FOCUS])
        chosen = chosen[jumps[chosen] > 0]
        is_narrow = jumps.size >= _FEWEST_SITES and jumps[chosen].sum() > jumps.sum() / 4
        is_worthwhile = is_narrow and lasting >= _PERSISTENT
        return chosen, int(min(lasting, _MOST_WORK * _FOCUS) * is_worthwhile)
