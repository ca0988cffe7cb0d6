"""Keeping some of warm-up's clusterings, from which items are later offered labels."""

import numpy as np

from pymc_discrete_hmc.dynamics.companions import CLUSTERINGS, Companions
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner

_MOST_GROUPS = 64  # in a clustering. The smallest clusters share the last
_EVEN_OPENINGS = 64  # count as if seen, spread over all labels
_PERIOD = 6  # draws between two that are kept, once there are enough


class CompanionTuner(Tuner):
    """For the row of labels at these `sites`.

    The first clustering has all items in one group, so that every cluster is offered at times.
    """

    def __init__(self, sites: slice, labels: int) -> None:
        self._sites = sites
        self._width = min(labels, _MOST_GROUPS)
        items, groups = sites.stop - sites.start, CLUSTERINGS * self._width
        self.companions = Companions(
            groups=np.zeros((items, CLUSTERINGS), np.int64),
            members=np.zeros((CLUSTERINGS, items), np.int64),
            spans=np.zeros((groups, 2), np.int64),
            shares=np.zeros(groups),
            openings=np.arange(1, labels + 1) / labels,
        )
        self._kept = 0
        # Under sticks, clusters open at the first few empty labels and hardly ever at the rest.
        self._openings = np.full(labels, _EVEN_OPENINGS / labels)
        self._was_empty = np.zeros(labels, bool)
        for number in range(CLUSTERINGS):
            self._keep(number, np.zeros(items, np.int64))

    def update(self, draw: Draw) -> None:
        if draw.date.draws >= CLUSTERINGS and draw.date.draws % _PERIOD:
            return
        labels = draw.sites[self._sites]
        sizes = np.bincount(labels, minlength=self._openings.size)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        self._keep(1 + self._kept % (CLUSTERINGS - 1), np.minimum(ranks, self._width - 1)[labels])
        self._kept += 1
        self._openings += self._was_empty & (sizes > 0)
        self._was_empty = sizes == 0
        totals = np.cumsum(self._openings)
        self.companions.openings[:] = totals / totals[-1]

    def _keep(self, number: int, groups: Ints) -> None:
        old, own = self.companions, slice(number * self._width, (number + 1) * self._width)
        sizes = np.bincount(groups, minlength=self._width)
        others = np.maximum(sizes - 1, 0)
        old.groups[:, number] = own.start + groups
        old.members[number] = np.argsort(groups, kind="stable")
        old.spans[own, 0] = number * groups.size + np.cumsum(sizes) - sizes
        old.spans[own, 1] = others
        old.shares[own] = (others > 0) / np.maximum(others, 1)
