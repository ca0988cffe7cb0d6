"""Watching trajectories: whether they pay for their ratios, and whether longer ones would.

Everything here compares parts of the same draw, so other steps' variables cannot mislead it.
"""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats

# The correlation between the two halves of a trajectory that goes about as far as it usefully can.
_BEST_ALIGNMENT = 0.2


def effective_share(squared_step: Floats, variance: Floats) -> Floats:
    """Effective samples for each draw of a first-order autoregression with these steps."""
    decorrelation = np.minimum(squared_step / (2 * np.maximum(variance, 1e-12)), 1.0)
    return decorrelation / (2 - decorrelation)


class Payoff:
    """Sums over the draws that follow one choice of directions."""

    def __init__(self, variances: Floats, shared: int) -> None:
        """Of the directions that are followed. The first `shared` are judged one by one, and the
        others, which may be very many, by their mean."""
        self._shared = shared
        self.draws = 0
        self._variances = self._pooled(variances)
        self._steps = np.zeros((2, self._variances.size))
        self._ratios = np.zeros(2)
        self._halves = np.zeros((2, 2))

    def _pooled(self, values: Floats) -> Floats:
        shared, own = values[: self._shared], values[self._shared :]
        return np.append(shared, own.mean()) if own.size else shared

    def add(self, values: Floats, sweeps: int, collective_ratios: int, local_ratios: int) -> None:
        """`values` has rows for the start, middle and end of the trajectory, and the draw's end."""
        if not np.all(np.isfinite(values)):
            return
        self.draws += 1
        self._steps += [self._pooled((values[3] - values[k]) ** 2) for k in (0, 2)]
        self._ratios += collective_ratios + local_ratios, local_ratios
        if sweeps > 1:
            halves = np.diff(values[:3], axis=0)
            self._halves += halves @ halves.T

    @property
    def gain(self) -> float:
        """In effective samples for each ratio, over local sweeps alone, in the best direction."""
        whole, local = effective_share(self._steps / self.draws, self._variances)
        return float(np.max(whole / (local + 1e-12)) * self._ratios[1] / max(self._ratios[0], 1))

    def take_stretch(self) -> float:
        """A factor for the length: above 1 if the second half still goes the way of the first."""
        (first, product), (_, second) = self._halves
        self._halves = np.zeros((2, 2))
        if first * second == 0:
            return 1.0
        return float(np.exp(product / np.sqrt(first * second) - _BEST_ALIGNMENT))
