"""Spending a sweep's work on the few sites that are in doubt.

In a sparse selection model nearly all sites are almost certain, and a few hundred move slowly
between combinations. Those few get extra passes. Every site is still visited in every draw.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Ints

_MIN_SITES = 256
_FOCUS = 32  # one site in this many is in focus
_MAX_PASSES = 24
_MIN_CHANGES = 4  # for a site's persistence to be more than its burn-in
_PERSISTENT = 4.0  # draws for which a value lasts, in the rarer of a site's two cases
_MIN_FOCUS = 32  # with dormant coefficients, whose redraws help models of any size


class Focus:
    def __init__(self, sites: Sites, start: Ints, has_dormant: bool) -> None:
        self._is_eligible, self._has_dormant = (
            np.repeat(sites.kind == LABELS, sites.size),
            has_dormant,
        )
        self._doubt = np.zeros(start.size)  # the draws that each site has spent in its rarer case
        self.passes = 0
        self._restart(start)

    def _restart(self, state: Ints) -> None:
        self._origin, self._last, self._draws = state.copy(), state.copy(), 0
        self._away, self._changes = np.zeros((2, state.size), np.int32)

    def add(self, state: Ints) -> None:
        self._draws += 1
        self._away += state != self._origin
        self._changes += state != self._last
        self._last[:] = state

    def end_window(self) -> Ints:
        """Set `passes`, and return the sites in focus."""
        rarer = np.minimum(self._away, self._draws - self._away) * self._is_eligible
        is_seen = self._changes >= _MIN_CHANGES
        lasting = np.max(2 * rarer[is_seen] / self._changes[is_seen], initial=0) * (1 + self.passes)
        self._restart(self._last)
        self._doubt += rarer
        doubt, least = self._doubt, _MIN_FOCUS * self._has_dormant
        chosen = np.sort(np.argsort(-doubt, kind="stable")[: max(doubt.size // _FOCUS, least)])
        is_narrow = doubt.size >= _MIN_SITES and doubt[chosen].sum() > doubt.sum() / 4
        most = _MAX_PASSES * (self._has_dormant or is_narrow)
        self.passes = int(min(lasting, most)) if lasting >= _PERSISTENT else 0
        return chosen[doubt[chosen] > 0]
