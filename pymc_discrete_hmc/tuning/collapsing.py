"""Choosing between moves with the conjugate parents integrated out, and moves given them.

Both are exact. The second kind costs less and achieves less, so a draw may make several rounds of
it, with new parents between them. Costs are rough nanoseconds, worked out from counts: a clock
would make the draws depend on the machine.
"""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.tuning.payoff import effective_share

_SETTLED, _TRIAL = 50, 100  # the draws between are the collapsed moves' record
_REVIEWS = (125, 150, 225, 400, 800)  # of the rounds; all but the first are verdicts too
_MAX_ROUNDS = 16
_WANTED_CORRELATION = 0.15  # from draw to draw, of the slowest statistic
_MIN_SHARE = 0.1  # of an effective sample in a draw, for rounds to replace a trajectory
# Early verdicts are noisy, so they drop the rounds only if those lose by far.
_EARLY_GAIN, _SURE_DRAWS = 0.6, 400
_FARTHEST = 300.0  # parents this far out in their coordinates are near to underflow


class Costs(NamedTuple):
    draw: float  # whatever its moves, with those of other steps
    collapsed_ratio: float
    round: float
    most_rounds: int = 1
    # Only collapsed moves can fill an empty label. That is not given up for a small gain.
    margin: float = 3.0


def draw_overhead(has_other_steps: bool) -> float:
    return 4e5 if has_other_steps else 1e5


def independent_round_cost(weights: int, parents: int, proposals: int) -> float:
    return (1.5e4 + 2 * weights + 80 * parents) + proposals * (2.5e4 + 0.5 * weights)


def most_rounds(cost: float, has_other_steps: bool, has_proposals: bool) -> int:
    """Parents that only another step moves may hold the sites, and then no round helps."""
    if has_proposals:
        return 2 * _MAX_ROUNDS
    affordable = draw_overhead(True) / 4 / cost if has_other_steps else _MAX_ROUNDS
    return int(np.clip(affordable, 1, _MAX_ROUNDS))


class _Record:
    def __init__(self) -> None:
        self._rows: list[Floats] = []
        self._counts: list[tuple[int, int]] = []

    def add(self, values: Floats, jumps: int, ratios: int) -> None:
        self._rows.append(values)
        self._counts.append((jumps, ratios))

    def summary(self) -> tuple[Floats, Floats, float, float]:
        """Each statistic's mean squared step and variance, then a draw's jumps and ratios."""
        jumps, ratios = np.mean(self._counts, axis=0)
        steps = np.mean(np.diff(self._rows, axis=0) ** 2, axis=0)
        return steps, np.var(self._rows, axis=0), jumps, ratios


class CollapseTuner:
    def __init__(self, costs: Costs) -> None:
        self._costs, self._draws = costs, 0
        self._collapsed, self._conditional = _Record(), _Record()
        self._is_conditional = self._had_trajectory = False
        self.is_open = True
        self.rounds = min(6, costs.most_rounds)

    def is_conditional(self, is_tuning: bool) -> bool:
        """A trial that warm-up had no time to judge is given up."""
        return self._is_conditional and (is_tuning or self._draws >= _REVIEWS[1])

    def update(
        self, values: Floats, jumps: int, ratios: int, has_trajectory: bool, reach: float
    ) -> None:
        """`values` are a few statistics of the state, and `reach` the parents' largest size."""
        self._draws += 1
        if self._draws > _SETTLED:
            record = self._conditional if self._is_conditional else self._collapsed
            record.add(values, jumps, ratios)
        if self._draws > _SETTLED and not reach < _FARTHEST:
            self._is_conditional = self.is_open = False
        elif self._draws == _TRIAL:
            self._is_conditional, self._had_trajectory = True, has_trajectory
        elif self._draws in _REVIEWS:
            self._review()

    def _review(self) -> None:
        steps, variances, _, _ = self._conditional.summary()
        if self._draws > _REVIEWS[0]:
            self._is_conditional = self._has_won()
        self.is_open = self._is_conditional and self._draws < _REVIEWS[-1]
        share = _least_share(steps, variances)
        correlation = np.clip((1 - share) / (1 + share), 0.05, 0.99)
        wanted = self.rounds * np.log(_WANTED_CORRELATION) / np.log(correlation)
        self.rounds = int(np.clip(round(wanted), 1, self._costs.most_rounds))
        self._conditional = _Record()

    def _has_won(self) -> bool:
        steps, variances, jumps, _ = self._conditional.summary()
        rival_steps, rival_variances, rival_jumps, ratios = self._collapsed.summary()
        costs, variances = self._costs, np.maximum(variances, rival_variances)
        share, rival_share = (_least_share(x, variances) for x in (steps, rival_steps))
        progress = min(share / max(rival_share, 1e-12), (jumps + 0.1) / (rival_jumps + 0.1))
        rival_cost = costs.draw + ratios * costs.collapsed_ratio
        saving = rival_cost / (costs.draw + self.rounds * costs.round)
        least = _EARLY_GAIN if self._draws < _SURE_DRAWS else 1.0
        is_quick = share >= _MIN_SHARE or not self._had_trajectory
        # Sites that hardly move show nothing of how they would mix, and may be waiting to escape.
        return bool(rival_jumps >= 1 and is_quick and progress * saving > least * costs.margin)


def _least_share(steps: Floats, variances: Floats) -> float:
    return float(np.min(effective_share(steps, variances)[variances > 0], initial=1.0))
