"""How long each site keeps its value, over one window of warm-up."""

import numpy as np

from pymc_discrete_hmc.native.buffer import Ints

_LONG_STAY = 10  # draws


class Stays:
    """A site has two cases: it is where the window began, or away."""

    def __init__(self, sites: Ints) -> None:
        self._origin, self._last = sites.copy(), sites.copy()
        self._draws = 0
        self._away, self.changes = np.zeros((2, sites.size), np.int32)

    def note(self, sites: Ints) -> None:
        self._draws += 1
        self._away += sites != self._origin
        self.changes += sites != self._last
        self._last[:] = sites

    @property
    def rarer(self) -> np.ndarray:
        """The draws that each site has spent in the rarer of its cases."""
        return np.minimum(self._away, self._draws - self._away)

    @property
    def is_sticky(self) -> np.ndarray:
        """Whether a site, once in its rarer case, stays there for long."""
        return 2 * self.rarer > _LONG_STAY * self.changes
