"""The windows over which counts are summed. Any window is exact, and a good one holds its site."""

from collections.abc import Iterator

import numpy as np

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner

_WIDEST = 256  # a site that ranges further is left to the scan
_RARELY_OUTSIDE = 0.002
_WASTEFUL = 1.5  # times the width that would do
_FEW_DRAWS = 30


def ever_narrower(lower: Ints, width: Ints) -> Iterator[tuple[Ints, Ints]]:
    """These windows, and then their middles, for when the tables would be too large."""
    most = int(width.max(initial=0))
    while most > 1:
        cut = np.maximum(width - most, 0)
        yield lower + cut // 2, width - cut
        most = 3 * most // 4


class WindowTuner(Tuner):
    """Sets `lower` and `width` for some of the sites, and counts its `changes`.

    Each change costs a build, so it keeps windows that are good enough.
    """

    def __init__(self, sites: Ints, least: Ints, most: Ints) -> None:
        """`least` and `most` are their supports."""
        self.lower, self.width = np.zeros((2, sites.size), np.int64)
        self.changes = 0
        self._sites = sites
        self._support = least, most
        self._forget()

    def _forget(self) -> None:
        self._high, self._low = self._support
        self._draws = self._outside = 0

    def update(self, draw: Draw) -> None:
        values = draw.sites[self._sites]
        self._low, self._high = np.minimum(self._low, values), np.maximum(self._high, values)
        is_outside = (values < self.lower) | (values >= self.lower + self.width)
        self._outside += int(np.sum(is_outside & (self._high - self._low < _WIDEST // 2)))
        self._draws += 1
        if draw.date.ends_window:
            self._choose()

    def finish(self) -> None:
        if self._draws >= _FEW_DRAWS:
            self._choose()

    def _choose(self) -> None:
        spread = (self._high - self._low).astype(float)
        margin = 2 + np.minimum(spread * (1.0 if self._draws < _FEW_DRAWS else 0.3), _WIDEST // 4)
        lower = np.maximum(self._low - margin.astype(np.int64), self._support[0])
        upper = np.minimum(self._high + margin.astype(np.int64), self._support[1])
        width = np.where(upper - lower < _WIDEST, upper - lower + 1, 0)
        misses = self._outside > _RARELY_OUTSIDE * self._draws * self._sites.size
        if misses or self.width.sum() > _WASTEFUL * width.sum():
            self.lower, self.width = lower, width
            self.changes += 1
        self._forget()
