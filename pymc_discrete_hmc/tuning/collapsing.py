"""Choosing between moves with the conjugate parents integrated out, and moves given them.

Both are exact. The second kind costs less, but wins only where the sites mix quickly anyway.
"""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats

_SETTLED, _TRIAL = 50, 100  # the draws between are the collapsed moves' record
_VERDICTS = (150, 300, 600)
_SLOWEST = 2.5  # variance over mean squared step, at an autocorrelation of 0.8


class _Record:
    def __init__(self) -> None:
        self._rows: list[Floats] = []
        self._jumps: list[int] = []

    def add(self, values: Floats, jumps: int) -> None:
        self._rows.append(values)
        self._jumps.append(jumps)

    @property
    def steps(self) -> Floats:
        return np.mean(np.diff(self._rows, axis=0) ** 2, axis=0)

    @property
    def jumps(self) -> float:
        return float(np.mean(self._jumps))

    @property
    def is_quick(self) -> bool:
        return bool(np.all(np.var(self._rows, axis=0) <= _SLOWEST * self.steps + 1e-9))


class CollapseTuner:
    def __init__(self, saving: float) -> None:
        """`saving` is how many conditional draws one collapsed draw costs."""
        self._saving, self._draws = saving, 0
        self._collapsed, self._conditional = _Record(), _Record()
        self._is_conditional = False

    def is_conditional(self, is_tuning: bool) -> bool:
        """A trial that warm-up had no time to judge is given up."""
        return self._is_conditional and (is_tuning or self._draws >= _VERDICTS[0])

    @property
    def is_open(self) -> bool:
        return self._draws < (_VERDICTS[-1] if self._is_conditional else _TRIAL)

    def update(self, values: Floats, jumps: int, has_trajectory: bool) -> None:
        """`values` are a few statistics of the state after the draw."""
        self._draws += 1
        if self._draws > _SETTLED:
            (self._conditional if self._is_conditional else self._collapsed).add(values, jumps)
        if self._draws == _TRIAL:
            self._is_conditional = self._collapsed.is_quick and not has_trajectory
        elif self._draws in _VERDICTS:
            self._is_conditional = self._conditional.is_quick and self._progress * self._saving > 1

    @property
    def _progress(self) -> float:
        """Of a conditional draw, as a share of a collapsed one's."""
        slow, fast = self._conditional, self._collapsed
        moving = fast.steps > 0
        by_steps = np.mean(slow.steps[moving] / fast.steps[moving]) if moving.any() else 1.0
        return float(min(by_steps, (slow.jumps + 0.1) / (fast.jumps + 0.1)))


def draw_cost(ratios: int, lines: int, has_other_steps: bool) -> float:
    """Roughly, in nanoseconds. A clock would make the draws depend on the machine."""
    return (1e6 if has_other_steps else 1.5e5) + ratios * (20 + 0.3 * lines)
