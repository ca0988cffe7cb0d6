"""Finding binary sites that trade off against each other, such as collinear predictors.

Single flips swap two rivals only through a state with both or neither, so the draws may never show
the tie. A search of the exchanges does.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Floats, Ints

_RIVALS_PER_SITE = 4
_LEAST_LOG_RATIO = -4.0  # an exchange that is less likely than this would rarely be made
_LEAST_TIE = 1.5  # by which its log ratio beats that of the two flips taken apart
_MOST_SEARCHES = 200
_MOST_PAIRS = 10_000


class Rivals:
    def __init__(self, sites: Sites) -> None:
        spans = [slice(a, a + n) for a, n in zip(sites.first, sites.size, strict=True)]
        self._spans = [
            span
            for span, kind in zip(spans, sites.kind, strict=True)
            if kind == LABELS and span.stop - span.start > 1 and np.all(sites.upper[span] == 1)
        ]
        self._searches = np.zeros(sites.lower.size, np.int32)
        self._pairs: dict[tuple[int, int], None] = {}
        self._count = 0

    def next_search(self, state: Ints) -> tuple[int, slice] | None:
        """The least searched site with its variable's rarer value, and where to look for rivals.

        This depends on the state, which is harmless: a search moves nothing.
        """
        if not self._spans or self._count >= _MOST_SEARCHES * len(self._spans):
            return None
        span, self._count = self._spans[self._count % len(self._spans)], self._count + 1
        rare = span.start + np.flatnonzero(state[span] == (state[span].mean() <= 0.5))
        if not rare.size:
            return None
        site = int(rare[np.argmin(self._searches[rare])])
        self._searches[site] += 1
        return site, span

    def add(self, site: int, first: int, log_ratios: Floats, ties: Floats) -> None:
        """The search's result for each site from `first` on."""
        found = np.flatnonzero((log_ratios > _LEAST_LOG_RATIO) & (ties > _LEAST_TIE))
        for other in first + found[np.argsort(-log_ratios[found])[:_RIVALS_PER_SITE]]:
            if len(self._pairs) < min(_MOST_PAIRS, self._searches.size):
                self._pairs[min(site, other), max(site, other)] = None

    @property
    def pairs(self) -> Ints:
        return np.array(list(self._pairs), np.int64).reshape(-1, 2)
