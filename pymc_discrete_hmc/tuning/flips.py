"""Which indicators a draw flips and exchanges, and how often.

Each gets one flip. Further rounds go to those in doubt, with exchanges between correlated columns.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.screen import Plan
from pymc_discrete_hmc.native.buffer import Floats, Ints

_ROUNDS = 8
_MOST_EXTRA = 2048  # moves
_MOST_LEADERS, _PARTNERS = 48, 4  # sites that get partners, and how many each
_LEAST_SHARE, _LEAST_CORRELATION = 0.02, 0.4


class FlipPlanner:
    """`plan` changes in place."""

    def __init__(self, indicators: Ints) -> None:
        """These are the sites to move."""
        self._indicators = indicators
        self.plan = Plan(
            np.full((indicators.size + _MOST_EXTRA, 2), -1), np.array([indicators.size])
        )
        self.plan.moves[: indicators.size, 0] = indicators
        self._ones = np.zeros(indicators.size)
        self._draws = 0.0

    def observe(self, sites: Ints) -> None:
        self._ones += sites[self._indicators]
        self._draws += 1

    def replan(self, columns: Floats, weights: Floats, sites: Ints) -> None:
        """`sites` has that of each column. Earlier draws count for half as much after this."""
        shares = np.zeros(self._indicators.max() + 1)
        shares[self._indicators] = self._ones / self._draws
        self._ones, self._draws = self._ones / 2, self._draws / 2
        pairs = correlated_pairs(columns, weights, sites, shares)
        moves = np.concatenate([self.plan.moves[: self._indicators.size], pairs])
        doubt = 2 * np.sqrt(shares * (1 - shares))
        # A pair is worth one try even if it was never seen to change: it may be stuck.
        exchanges = np.maximum(doubt[pairs].min(axis=1), 1 / _ROUNDS)
        extra = moves[_spread_out(np.concatenate([doubt[self._indicators], exchanges]))]
        self.plan.length[0] = self._indicators.size + len(extra)
        self.plan.moves[self._indicators.size : self.plan.length[0]] = extra


def _spread_out(rates: Floats) -> Ints:
    """Numbers of moves, each evenly spaced and as frequent as its rate in a round."""
    wanted = rates * min(_ROUNDS, _MOST_EXTRA / max(rates.sum(), 1.0))
    counts = np.diff(np.floor(np.cumsum(wanted)), prepend=0).astype(int)
    numbers = np.repeat(np.arange(rates.size), counts)
    turns = np.arange(numbers.size) - np.repeat(np.cumsum(counts) - counts, counts)
    phases = numbers * (np.sqrt(5) - 1) / 2 % 1
    return numbers[np.argsort((turns + phases) / counts[numbers], kind="stable")][:_MOST_EXTRA]


def correlated_pairs(columns: Floats, weights: Floats, sites: Ints, shares: Floats) -> Ints:
    """The sites that are most often in, each with those whose columns are most like its own."""
    own = np.where(sites >= 0, shares[sites], 0.0)
    leaders = np.argsort(-own, kind="stable")[:_MOST_LEADERS]
    leaders = leaders[own[leaders] >= _LEAST_SHARE]
    with np.errstate(all="ignore"):
        weights = weights / weights.sum()
        means = columns @ weights
        spreads = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, weights) - means**2)
        covariances = ((columns[leaders] - means[leaders, None]) * weights) @ columns.T
        likeness = np.nan_to_num(abs(covariances) / np.outer(spreads[leaders], spreads))
    likeness[(sites < 0) | (sites == sites[leaders, None])] = 0.0
    best = np.argsort(-likeness, axis=1, kind="stable")[:, :_PARTNERS]
    rows, ranks = np.nonzero(np.take_along_axis(likeness, best, 1) >= _LEAST_CORRELATION)
    return np.unique(np.sort(sites[np.c_[leaders[rows], best[rows, ranks]]], axis=1), axis=0)
