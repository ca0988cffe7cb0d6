"""Choosing between two exact ways to make a draw.

They take turns until one has clearly won. So both start from the same states, and are judged
against the same variances, which a short run of either alone would get wrong.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.tally import JUMPS
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.payoff import effective_share

BASELINE, CHALLENGER = range(2)
_TRIAL, _VERDICT = 50, 800  # the draws between which they take turns
_MIN_TURNS = 12  # for any verdict
_TUNED_TURNS = 150  # after these, the baseline is unlikely to get much better
_QUICK = 0.25  # effective samples in a draw, for the challenger to win before then
_ROUT = 3.0  # a gain that no more tuning of the baseline would undo
_TELLING_DIVERGENCES = 0.02  # they hint at a part of the posterior that its steps do not show
_DOUBT = 4.0  # of a gain's log, over the root of the turns: about two standard errors


def shortest_trial(head_start: int) -> int:
    """The draws of warm-up after which a verdict has some ground."""
    return _TRIAL + head_start + 4 * _MIN_TURNS


class _Turn(NamedTuple):
    """What is kept of one draw."""

    features: Floats
    steps: Floats
    jumps: int
    cost: float
    has_diverged: bool


class ChoiceTuner(Tuner):
    """Sets which entry of `is_chosen` is 1. The challenger must win by the factor `margin`.

    One with a `head_start` has that many draws to tune itself in before it is judged. It moves the
    parameters in a way of its own, so the jumps of the sites say nothing of its progress.
    """

    def __init__(self, is_chosen: Ints, margin: float, head_start: int = 0) -> None:
        self.is_chosen = is_chosen
        self.wants_features = True  # while the choice is open
        self._margin = margin
        self._head_start = head_start
        self._records: tuple[list[_Turn], list[_Turn]] = [], []
        self._choose(BASELINE)

    @property
    def chosen(self) -> int:
        return int(self.is_chosen[CHALLENGER])

    def _choose(self, way: int) -> None:
        self.is_chosen[:] = 1 - way, way

    def settle(self, way: int) -> None:
        self._choose(way)
        self._records = [], []
        self.wants_features = False

    def update(self, draw: Draw) -> None:
        if not self.wants_features or draw.date.draws < _TRIAL:
            return
        if draw.date.draws < _TRIAL + self._head_start:
            self._choose(CHALLENGER)
            return
        jumps = int(draw.tally[..., JUMPS].sum())
        self._records[self.chosen].append(
            _Turn(draw.features, draw.steps, jumps, draw.cost, draw.has_diverged)
        )
        self._choose(1 - self.chosen)
        if draw.date.draws >= _VERDICT:
            self.finish()
        elif draw.date.is_review:
            self._review()

    def _review(self) -> None:
        turns = len(self._records[CHALLENGER])
        if turns < 2 * _MIN_TURNS:
            return
        doubt = math.exp(_DOUBT / math.sqrt(turns))
        is_routed = self._head_start and self._gain() > _ROUT * doubt
        if is_routed or (self._gain() if turns >= _TUNED_TURNS else self._sure_gain()) > doubt:
            self.settle(CHALLENGER)
        elif self._gain() < 1 / doubt:
            self.settle(BASELINE)

    def finish(self) -> None:
        if self.wants_features:
            self.settle(CHALLENGER if self._is_known() and self._gain() > 1 else BASELINE)

    def _is_known(self) -> bool:
        """A baseline that is still being tuned may yet overtake a challenger that mixes slowly."""
        turns = len(self._records[CHALLENGER])
        if turns < _MIN_TURNS:
            return False
        if self._head_start:
            return True
        return turns >= _TUNED_TURNS or _least_shares(self._records)[CHALLENGER] > _QUICK

    def _gain(self) -> float:
        """The challenger's progress for its cost, over the baseline's, in the later turns."""
        later = [record[-max(len(record) // 2, _MIN_TURNS) :] for record in self._records]
        shares = _least_shares(later)
        jumps = [float(np.mean([turn.jumps for turn in record])) for record in later]
        costs = [np.mean([turn.cost for turn in record]) for record in later]
        progress = shares[CHALLENGER] / max(shares[BASELINE], 1e-12)
        if self._head_start:
            progress *= math.exp(-self._excess_divergences() / _TELLING_DIVERGENCES)
        else:
            if jumps[BASELINE] < 1:
                return 0.0  # sites that hardly move show nothing of how they would mix
            progress = min(progress, jumps[CHALLENGER] / jumps[BASELINE])
        return float(progress * costs[BASELINE] / costs[CHALLENGER] / self._margin)

    def _excess_divergences(self) -> float:
        """The challenger's, as a share of its turns. One may be chance."""
        old, new = (sum(turn.has_diverged for turn in record) for record in self._records)
        return max(new - old - 1, 0) / len(self._records[CHALLENGER])

    def _sure_gain(self) -> float:
        """Over a baseline that gave an effective sample for the cost of its cheapest draw."""
        share = _least_shares(self._records)[CHALLENGER]
        cheapest = min(turn.cost for turn in self._records[BASELINE])
        cost = float(np.mean([turn.cost for turn in self._records[CHALLENGER]]))
        return min(self._gain(), share * cheapest / cost / self._margin) if share > _QUICK else 0.0


def _least_shares(records: Sequence[list[_Turn]]) -> list[float]:
    """For each way, the effective samples in a draw of its slowest feature."""
    variances = np.var([turn.features for record in records for turn in record], axis=0)
    steps = [np.mean([turn.steps**2 for turn in record], axis=0) for record in records]
    shares = [effective_share(x, variances)[variances > 0] for x in steps]
    return [float(np.min(x, initial=1.0)) for x in shares]
