"""Tuning the strides of integers, and how often two sites move together."""

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import OCTAVES, ScanSettings
from pymc_discrete_hmc.dynamics.sites import (
    COMPOSITION,
    FEW_VALUES,
    INTEGERS,
    LABELS,
    PERMUTATION,
    Sites,
)
from pymc_discrete_hmc.dynamics.tally import JUMPS, NEAR, PAIRED, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.tuning.calendar import REVIEW, Draw, Tuner
from pymc_discrete_hmc.tuning.exchanges import room_for_pairs
from pymc_discrete_hmc.tuning.passes import room_for_uncertain

_LARGEST_SCALE = 2.0**50
_FULL_GAIN_DRAWS = 100
# Paired moves get this share of the work that single ones do. They are never dropped.
_FIRST_SHARE, _MIN_SHARE = 1 / 4, 1 / 32
_MEMORY = 0.9  # of the rates behind that share, from one draw to the next


def _is_strided(sites: Sites) -> np.ndarray:
    kinds = np.repeat(sites.kind, sites.size)
    is_wide = sites.upper - sites.lower >= FEW_VALUES
    return ((kinds == INTEGERS) & is_wide) | (kinds == COMPOSITION)


def single_moves(sites: Sites) -> Ints:
    """For each site, the ratios that its regular moves take in a local sweep."""
    is_swapped = np.repeat(sites.kind == PERMUTATION, sites.size)
    return np.where(_is_strided(sites) | is_swapped, 2, sites.upper - sites.lower)


def plain_settings(sites: Sites) -> ScanSettings:
    """Before any tuner has written to them."""
    count, size = sites.kind.size, sites.lower.size
    return ScanSettings(
        scale=np.ones(size),
        reach=np.minimum(sites.upper - sites.lower, float(FEW_VALUES)),
        stride=np.ones(count, np.int64),
        pairs=np.zeros(count, np.int64),
        first_landmark=np.zeros(count, np.int64),
        landmarks_per_site=np.zeros(count, np.int64),
        near_share=np.ones(count),
        octaves=np.ones((count, OCTAVES)),
        landmarks=np.zeros(0, np.int64),
        uncertain_sites=np.zeros(room_for_uncertain(size), np.int64),
        exchange_pairs=np.zeros((room_for_pairs(size), 2), np.int64),
        lengths=np.zeros(2, np.int64),
    )


class MoveTuner(Tuner):
    """Sets the scales and strides of integers, and the number of paired moves."""

    def __init__(self, sites: Sites, start: Ints, settings: ScanSettings, moved: Ints) -> None:
        """The kernel adds to `moved`, for each site, its jumps by near moves."""
        self.settings = settings
        self._sites = sites
        self._moved = moved
        self._strided = np.flatnonzero(_is_strided(sites))
        self._widest = np.minimum((sites.upper - sites.lower + 1)[self._strided], _LARGEST_SCALE)
        moves = single_moves(sites)
        self._single_moves = np.array([moves[span].sum() for span in self._spans()], float)
        has_partner = (sites.size > 1) | (np.count_nonzero(sites.kind != PERMUTATION) > 1)
        self._most_pairs = self._single_moves * (sites.kind != PERMUTATION) * has_partner
        self._rates = np.zeros((4, sites.kind.size))
        # A count's spread is often about the root of its size.
        self._first_scale = np.sqrt(np.abs(start[self._strided]) + 1.0)
        self._set_scale(self._first_scale)
        self._set_strides()
        settings.pairs[:] = np.ceil(_FIRST_SHARE * self._most_pairs)

    def _spans(self) -> list[slice]:
        return [slice(a, a + n) for a, n in zip(self._sites.first, self._sites.size, strict=True)]

    def update(self, draw: Draw) -> None:
        is_due = draw.date.draws < REVIEW or draw.date.is_review
        if self._strided.size:
            # This settles where two visits in three move the site. Unlike the spread of the
            # draws, that follows the spread given the other variables, and forgets a bad start.
            gain = min(1.0, _FULL_GAIN_DRAWS / draw.date.draws) ** 2 + 0.05
            factor = np.where(self._moved[self._strided] > 0, 1.5, 1 / 2.25) ** gain
            self._set_scale(self.settings.scale[self._strided] * factor)
            self._moved[self._strided] = 0
            if is_due:
                self._set_strides()
        singles, paired = draw.tally[:, NEAR], draw.tally[:, PAIRED]
        self._rates *= _MEMORY
        self._rates += singles[:, JUMPS], singles[:, POSSIBLE], paired[:, JUMPS], paired[:, RATIOS]
        if is_due:
            self.settings.pairs[:] = np.ceil(self._paired_share(draw.date.draws) * self._most_pairs)

    def _paired_share(self, draws: int) -> Floats:
        """Large only where paired moves succeed and single ones hardly do: under a constraint."""
        single_jumps, possible, paired_jumps, paired_ratios = self._rates
        singles = np.maximum((1 - _MEMORY**draws) / (1 - _MEMORY) * self._single_moves, 1)
        # Where nothing moves but single moves are possible, the sites are certain and not tied.
        single_rate = (single_jumps + 0.1 * possible / singles) / singles
        paired_rate = (paired_jumps + 0.01) / (paired_ratios + 1)
        return np.maximum(paired_rate / (paired_rate + 50 * single_rate), _MIN_SHARE)

    def _set_scale(self, scale: Floats) -> None:
        settings = self.settings
        scale = np.clip(scale, 0.5, self._widest)
        settings.scale[self._strided] = scale
        settings.reach[self._strided] = np.minimum(
            30 * np.maximum(scale, self._first_scale), self._widest
        )

    def _set_strides(self) -> None:
        sites, settings = self._sites, self.settings
        for variable, span in enumerate(self._spans()):
            if sites.kind[variable] not in (LABELS, PERMUTATION) and sites.size[variable]:
                settings.stride[variable] = max(1, round(np.median(settings.scale[span])))
