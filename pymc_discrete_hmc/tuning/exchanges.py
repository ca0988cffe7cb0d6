"""Finding binary sites that trade off against each other, such as collinear predictors.

Single flips swap two such sites only through a state with both or neither, so the draws may
never show the tie. A search of the exchanges does.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import EXCHANGE_PAIRS, ScanSettings
from pymc_discrete_hmc.dynamics.sites import LABELS, Sites
from pymc_discrete_hmc.native.buffer import Floats, Ints

_PAIRS_PER_SEARCH = 32
_MIN_LOG_RATIO = -5.0  # an exchange that is less likely than this would rarely be made
_MIN_TIE = 1.5  # by which its log ratio beats that of the two flips taken apart
_MAX_VAIN_SEARCHES = 200
_PAIRS_PER_SITE, _MAX_PAIRS = 4, 2**16


def room_for_pairs(size: int) -> int:
    return min(_PAIRS_PER_SITE * size, _MAX_PAIRS)


class ExchangeSearch:
    """Says where to look, and adds what is found to the settings' exchange pairs."""

    def __init__(self, sites: Sites, settings: ScanSettings) -> None:
        self._settings = settings
        spans = [slice(a, a + n) for a, n in zip(sites.first, sites.size, strict=True)]
        is_binary = (sites.lower == 0) & (sites.upper == 1)
        self._spans = [
            span
            for span, kind in zip(spans, sites.kind, strict=True)
            if kind == LABELS and span.stop - span.start > 1 and is_binary[span].all()
        ]
        self._pairs: set[tuple[int, int]] = set()
        self._count = self._finds = 0

    @property
    def is_open(self) -> bool:
        return self._count - self._finds < _MAX_VAIN_SEARCHES * len(self._spans)

    def next_search(self, state: Ints, rng: np.random.Generator) -> tuple[int, slice] | None:
        """A site with its variable's rarer value, and where to look for its partners.

        This depends on the state, which is harmless: a search moves nothing.
        """
        if not self.is_open:
            return None
        span = self._spans[self._count % len(self._spans)]
        self._count += 1
        rare = span.start + np.flatnonzero(state[span] == (state[span].mean() <= 0.5))
        return (int(rng.choice(rare)), span) if rare.size else None

    def add(self, site: int, first: int, log_ratios: Floats, ties: Floats) -> None:
        """The search's result for each site from `first` on."""
        found = np.flatnonzero((log_ratios > _MIN_LOG_RATIO) & (ties > _MIN_TIE))
        for other in first + found[np.argsort(-log_ratios[found])[:_PAIRS_PER_SEARCH]]:
            pair = min(site, other), max(site, other)
            if pair not in self._pairs and len(self._pairs) < len(self._settings.exchange_pairs):
                self._settings.exchange_pairs[len(self._pairs)] = pair
                self._pairs.add(pair)
        self._settings.lengths[EXCHANGE_PAIRS] = len(self._pairs)
        self._finds += found.size > 0
