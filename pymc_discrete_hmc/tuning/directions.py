"""Scaling the directions to mobility 1, and choosing how far to follow them."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from pymc_discrete_hmc.dynamics.chain import Directions, Survey
from pymc_discrete_hmc.native.buffer import Floats

MOST_SWEEPS = 300


class DirectionTuner:
    def __init__(self, is_mixed: NDArray[np.bool_], sweeps: float | None) -> None:
        self._mixed, self._given_sweeps = np.flatnonzero(is_mixed), sweeps
        row = np.where(is_mixed, np.cumsum(is_mixed) - 1, -1)
        self.directions = Directions(row, np.zeros((self._mixed.size, 0)), np.zeros(row.size))
        self.sweeps, self.draws, self._window = 0.0, 0, (0, 1)
        self._start_window()

    def _start_window(self) -> None:
        count, mixed = self.directions.row.size, self._mixed.size
        self.survey = Survey(np.zeros(count), np.zeros(count), np.zeros((mixed, mixed)))
        self._drifts: list[Floats] = []

    @property
    def wants_survey(self) -> bool:
        """The first half of a window is left to settle."""
        return self.directions.row.size > 0 and 2 * (self.draws + 1) > sum(self._window)

    def update(self) -> bool:
        """Learn from one draw. Returns whether the directions have changed."""
        if self.wants_survey:
            self._drifts.append(self.survey.drift[self._mixed])
            self.survey.drift[:] = 0
        self.draws += 1
        if self.draws < self._window[1] or not self._drifts:
            return False
        self._estimate()
        self._window = self.draws, {1: 12, 12: 25}.get(self.draws, 2 * self.draws)
        self._start_window()
        return True

    def _estimate(self) -> None:
        count, row = len(self._drifts), self.directions.row
        mobility = self.survey.mobility / count
        scale = np.where((row < 0) & (mobility > 0), np.maximum(mobility, 1e-100) ** -0.5, 0.0)
        basis = _whitening(self.survey.joint_mobility / count)
        self.directions = Directions(row, basis, scale)
        if self._given_sweeps is not None:
            self.sweeps = self._given_sweeps
        elif basis.size and count >= 2 * basis.shape[1]:
            drifts = np.array(self._drifts) @ basis
            slowest = scipy.linalg.eigvalsh(drifts.T @ drifts / count)[0]
            self.sweeps = max(slowest, MOST_SWEEPS**-2) ** -0.5
        else:
            self.sweeps = max(self.sweeps, 1.0)


def _whitening(mobility: Floats) -> Floats:
    """Columns `v` with `v' M v = 1`. Combinations that no move changes are left out."""
    scale = np.where(np.diag(mobility) > 0, np.maximum(np.diag(mobility), 1e-100) ** -0.5, 0.0)
    values, vectors = np.linalg.eigh(mobility * np.outer(scale, scale))
    kept = values > 1e-8
    return np.ascontiguousarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
