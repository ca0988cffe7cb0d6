"""Finding binary sites that trade off against each other, such as collinear predictors.

Single flips swap two rivals only through a state with both or neither, so the draws may never show
the tie. A search of the exchanges does.
"""

import itertools

import numpy as np

from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Floats, Ints

_RIVALS_PER_SEARCH = 32
_MIN_LOG_RATIO = -5.0  # an exchange that is less likely than this would rarely be made
_MIN_TIE = 1.5  # by which its log ratio beats that of the two flips taken apart
_MAX_VAIN_SEARCHES = 200
_PAIRS_PER_SITE = 4


class Rivals:
    def __init__(self, sites: Sites) -> None:
        spans = [slice(a, a + n) for a, n in zip(sites.first, sites.size, strict=True)]
        is_binary = (sites.lower == 0) & (sites.upper == 1)
        self._spans = [
            span
            for span, kind in zip(spans, sites.kind, strict=True)
            if kind == LABELS and span.stop - span.start > 1 and is_binary[span].all()
        ]
        self._most_pairs = _PAIRS_PER_SITE * sites.lower.size
        self._pairs: dict[tuple[int, int], None] = {}
        self._count = self._finds = 0

    def next_search(self, state: Ints, rng: np.random.Generator) -> tuple[int, slice] | None:
        """A site with its variable's rarer value, and where to look for rivals.

        This depends on the state, which is harmless: a search moves nothing.
        """
        if not self._spans or self._count - self._finds >= _MAX_VAIN_SEARCHES * len(self._spans):
            return None
        span, self._count = self._spans[self._count % len(self._spans)], self._count + 1
        rare = span.start + np.flatnonzero(state[span] == (state[span].mean() <= 0.5))
        return (int(rng.choice(rare)), span) if rare.size else None

    def add(self, site: int, first: int, log_ratios: Floats, ties: Floats) -> bool:
        """The search's result for each site from `first` on. Returns whether it found any."""
        found = np.flatnonzero((log_ratios > _MIN_LOG_RATIO) & (ties > _MIN_TIE))
        for other in first + found[np.argsort(-log_ratios[found])[:_RIVALS_PER_SEARCH]]:
            if len(self._pairs) < self._most_pairs:
                self._pairs[min(site, other), max(site, other)] = None
        self._finds += found.size > 0
        return found.size > 0

    @property
    def pairs(self) -> Ints:
        return np.fromiter(itertools.chain.from_iterable(self._pairs), np.int64).reshape(-1, 2)
