"""Finding the sites that nearly always have one value, so that sweeps can mostly skip them."""

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import RESTLESS, ScanSettings
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.stays import Stays

_MIN_SITES, _MIN_DRAWS = 64, 50
_SELDOM_AWAY = 0.02  # of the draws
_FEW_STICKY = 0.01  # of the sites


class RestTuner(Tuner):
    """Sets `rest` at the end of each window.

    Where many sites are slow, as beside the wall of a magnet's domain, a window says too little of
    where the chain will go next. Then no site rests.
    """

    def __init__(self, start: Ints, settings: ScanSettings) -> None:
        self._rest = settings.rest
        self._stays = Stays(start)

    def update(self, draw: Draw) -> None:
        if draw.sites.size < _MIN_SITES:
            return
        stays = self._stays
        stays.note(draw.sites)
        if draw.date.ends_window:
            is_telling = stays.draws >= _MIN_DRAWS and stays.is_sticky.mean() <= _FEW_STICKY
            rests = is_telling & (stays.away <= _SELDOM_AWAY * stays.draws)
            self._rest[:] = np.where(rests, stays.origin, RESTLESS)
            self._stays = Stays(draw.sites)
