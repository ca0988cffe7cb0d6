"""How many rounds of flips and NUTS a selection's draw has.

A round costs much more than PyMC's work on a draw, so a second one needs clear evidence.
"""

import math

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner

_WANTED_CORRELATION = 0.2
_MOST_ROUNDS = 8
_MIN_DRAWS = 25
_RARE = 0.1  # a site that differs from its usual value more seldom tells too little


class RoundTuner(Tuner):
    """Sets `extra[0]`, the rounds beyond the first, from the second half of each window."""

    wants_features = True

    def __init__(self, extra: Ints) -> None:
        self.extra = extra
        self._last: Floats = np.zeros(0)
        self._draws = 0
        self._sums: Floats = np.zeros(0)

    def update(self, draw: Draw) -> None:
        if not draw.date.is_late:
            return
        now = np.concatenate([draw.sites.astype(float), draw.features])
        if not self._draws:
            self._last, self._sums = now, np.zeros((3, now.size))
        self._sums += np.array([now, now**2, (now - self._last) ** 2])
        self._last, self._draws = now, self._draws + 1
        if draw.date.ends_window:
            if self._draws >= _MIN_DRAWS:
                self._choose(draw.sites.size)
            self._draws = 0

    def _choose(self, sites: int) -> None:
        means, squares, jumps = self._sums / self._draws
        variances = squares - means**2
        is_seen = variances > 1e-9 * squares
        is_seen[:sites] = variances[:sites] >= _RARE * (1 - _RARE)
        loss = np.min(jumps[is_seen] / (2 * variances[is_seen]), initial=1.0)
        # The worst of many estimates runs high, by about this much.
        correlation = np.clip(1 - loss - 2 * loss / math.sqrt(self._draws), 0.01, 0.99)
        wanted = (1 + self.extra[0]) * math.log(_WANTED_CORRELATION) / math.log(correlation)
        self.extra[0] = min(math.ceil(wanted), _MOST_ROUNDS) - 1
