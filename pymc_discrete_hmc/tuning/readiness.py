"""Noticing that a chain already mixes well, so that the rest of warm-up need not tune it.

Tuning is done in Python, and costs more than a cheap draw does.
"""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.stays import Stays

_FIRST, _LAST = 100, 400  # the draws between which whole windows are watched
_MOST_CORRELATION = 0.65  # a random walk of 100 steps hardly ever shows less
_CHEAP_DRAW = 5e5  # nanoseconds. A dearer one may gain more from a better metric


class Readiness(Tuner):
    """`is_ready` after a window of cheap draws, with no divergence, slow feature or sticky site."""

    def __init__(self, has_nuts: bool) -> None:
        self._most_cost = _CHEAP_DRAW if has_nuts else np.inf
        self.is_ready = False
        self.wants_features = False
        self._rows: list[Floats] = []

    def _start_window(self, sites: Ints) -> None:
        self._rows, self._has_diverged, self._cost = [], False, 0.0
        self._stays = Stays(sites)

    def update(self, draw: Draw) -> None:
        self.is_ready = False
        if self.wants_features:
            # The log density shows a slow direction that no feature happens to follow.
            self._rows.append(np.append(draw.features, draw.logp))
            self._has_diverged |= draw.has_diverged
            self._cost += draw.cost
            self._stays.note(draw.sites)
        if _FIRST <= draw.date.draws <= _LAST and draw.date.ends_window:
            self.is_ready = self.wants_features and self._was_easy()
            self.wants_features = draw.date.draws < _LAST
            self._start_window(draw.sites if self.wants_features else draw.sites[:0])

    def _was_easy(self) -> bool:
        features = np.array(self._rows)
        squared_steps = np.mean(np.diff(features, axis=0) ** 2, axis=0)
        is_quick = squared_steps >= 2 * (1 - _MOST_CORRELATION) * features.var(axis=0)
        is_sticky = self._stays.is_sticky
        is_cheap = self._cost <= self._most_cost * len(features)
        return bool(is_cheap and is_quick.all() and not (is_sticky.any() or self._has_diverged))
