"""Tuning how far apart the swapped places of a permutation are."""

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import OCTAVES, ScanSettings
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, Sites
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner

_EVEN_SHARE = 0.2  # is spread evenly over the distances, so that none is dropped
_MEMORY = 0.98
_FIRST_NEAR_SHARE, _MIN_NEAR_SHARE = 1.0, 1 / 16


class SwapTuner(Tuner):
    """Favours the distances that move items furthest for the work that they take.

    Octave 0 is the neighbouring swaps, and octave `k` has the distances from `2^k` up.
    """

    def __init__(self, sites: Sites, settings: ScanSettings, swaps: Floats) -> None:
        """The kernel adds to `swaps`: for each variable and octave, the squared distance moved and
        the work."""
        self._settings = settings
        self._swaps = swaps
        self._is_permutation = sites.kind == PERMUTATION
        self._exists = 2 ** np.arange(OCTAVES) < np.maximum(sites.row, 2)[:, None]
        self._totals = np.zeros((sites.kind.size, OCTAVES, 2))
        self._set(np.ones(self._exists.shape))
        settings.near_share[:] = _FIRST_NEAR_SHARE

    def update(self, draw: Draw) -> None:
        if self._is_permutation.any():
            self._totals = _MEMORY * self._totals + self._swaps
            self._swaps[...] = 0
            self._set(np.sqrt((self._totals[..., 0] + 1) / (self._totals[..., 1] + 1)))

    def _set(self, worth: Floats) -> None:
        def shares(weights: np.ndarray) -> np.ndarray:
            return weights / weights.sum(axis=1, keepdims=True)

        settings = self._settings
        worth = worth * self._exists
        chances = (1 - _EVEN_SHARE) * shares(worth) + _EVEN_SHARE * shares(1.0 * self._exists)
        settings.octaves[...] = np.cumsum(chances, axis=1)
        settings.near_share[:] = np.maximum((worth[:, 0] / worth.max(axis=1)) ** 2, _MIN_NEAR_SHARE)
        settings.stride[self._is_permutation] = 2 ** worth.argmax(axis=1)[self._is_permutation]
