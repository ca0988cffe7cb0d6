"""Repeating a local sweep that costs far less than the draw around it, where sites persist."""

from collections.abc import Callable

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints

_BUDGET = 5e4  # nanoseconds for all the sweeps of a draw: about what PyMC and Python take anyway
_MAX_REPEATS = 16
_MIN_DRAWS, _MIN_CHANGES = 100, 16
_MAX_DRAWS = 512
_MIN_CORRELATION = 0.25  # that repeats aim for; going lower would waste ratios


class Repeats:
    def __init__(self, sweep_cost: float) -> None:
        self._affordable = int(min(_BUDGET / max(sweep_cost, 1.0), _MAX_REPEATS))
        self._states: list[Ints] = []

    def add(self, state: Ints) -> None:
        if self._affordable > 1:
            self._states.append(state.copy())
            del self._states[:-_MAX_DRAWS]

    def choose(self, statistics: Callable[[Ints], Floats]) -> int:
        """From the lag-one correlation of the slowest site or statistic, in the later half."""
        if len(self._states) < _MIN_DRAWS:
            return 1
        later = self._states[len(self._states) // 2 :]
        states = np.array([np.concatenate([state, statistics(state)]) for state in later])
        steps = np.diff(states, axis=0)
        is_seen = np.count_nonzero(steps, axis=0) >= _MIN_CHANGES
        loss = np.mean(steps[:, is_seen] ** 2, axis=0) / (2 * states[:, is_seen].var(axis=0))
        correlation = np.clip(1 - np.min(loss, initial=1.0), 0.01, 0.99)
        return int(np.clip(np.log(_MIN_CORRELATION) / np.log(correlation), 1, self._affordable))
