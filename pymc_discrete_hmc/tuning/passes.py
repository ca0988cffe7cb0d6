"""Spending a sweep's work on the few sites that are in doubt.

In a sparse selection model nearly all sites are almost certain, and a few hundred move slowly
between combinations. Those few get extra passes. Every site is still visited in every draw.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import UNCERTAIN_SITES, ScanSettings
from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.stays import Stays

MIN_SITES = 256  # for passes to pay by themselves
_ONE_IN = 32  # sites gets the passes
_MAX_PASSES = 24
_MIN_CHANGES = 4  # for a site's persistence to be more than its burn-in
_PERSISTENT = 4.0  # draws for which a value lasts, in the rarer of a site's two cases


def room_for_uncertain(size: int) -> int:
    return min(size, max(size // _ONE_IN, _ONE_IN))


class PassTuner(Tuner):
    """Sets `passes[0]` and the uncertain sites, at the end of each window.

    Passes that come with redraws of coefficients help a model of any size.
    """

    def __init__(
        self, sites: Sites, start: Ints, settings: ScanSettings, passes: Ints, has_redraws: bool
    ) -> None:
        self.passes = passes
        self._settings = settings
        self._has_redraws = has_redraws
        self._is_eligible = np.repeat(sites.kind == LABELS, sites.size)
        self._minority_counts = np.zeros(start.size)  # draws spent in the rarer case, by each site
        self._stays = Stays(start)

    def update(self, draw: Draw) -> None:
        self._stays.note(draw.sites)
        if draw.date.ends_window:
            self._choose()
            self._stays = Stays(draw.sites)

    def _choose(self) -> None:
        rarer, changes = self._stays.rarer * self._is_eligible, self._stays.changes
        is_seen = changes >= _MIN_CHANGES
        lasting = np.max(2 * rarer[is_seen] / changes[is_seen], initial=0)
        lasting *= 1 + self.passes[0]
        self._minority_counts += rarer
        counts = self._minority_counts
        most = room_for_uncertain(counts.size) if self._has_redraws else counts.size // _ONE_IN
        chosen = np.sort(np.argsort(-counts, kind="stable")[:most])
        chosen = chosen[counts[chosen] > 0]
        is_narrow = counts.size >= MIN_SITES and counts[chosen].sum() > counts.sum() / 4
        is_useful = lasting >= _PERSISTENT and (self._has_redraws or is_narrow)
        self.passes[0] = min(lasting, _MAX_PASSES) if is_useful else 0
        self._settings.uncertain_sites[: chosen.size] = chosen
        self._settings.lengths[UNCERTAIN_SITES] = chosen.size
