"""The Gaussian regression that stands in for a likelihood, as warm-up fits it.

Its weights and pseudo-data are averages, over draws, of the likelihood's curvature and of its slope
carried back to a predictor of 0. Averages suit skewed and separated data better than one point.
"""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.whitening import Typical
from pymc_discrete_hmc.native.buffer import Floats

_HUGE = 1e100  # products of a few smaller numbers are finite
# A prior precision that is a smaller share of the data's is mostly rounded off in their sum.
_LEAST_SHARE = 1e-14


def usable(x: Floats) -> Floats:
    """With 0 for what is not finite, or is so large that only a far start gives it."""
    return np.where(abs(x) < _HUGE, x, 0.0)


class Observation(NamedTuple):
    """Of one state. The last two are as in `Typical`."""

    weights: Floats
    slopes: Floats
    predictor: Floats
    offset: Floats
    units: Floats
    spreads: Floats


class StandIn:
    """Its arrays change in place."""

    def __init__(self, rows: int, width: int) -> None:
        self.weights, self.pseudo = np.zeros((2, rows))
        self.typical = Typical(np.ones((2, width)), np.zeros((2, width)), np.zeros(width))
        self.is_blank = np.ones(1, np.int64)
        self.last_predictor = np.zeros(rows)
        self._sums: list[Floats] = []
        self._count = 0

    def observe(self, seen: Observation) -> None:
        parts = [*seen, seen.weights * seen.predictor]
        parts = list(map(usable, parts))
        self._sums = list(map(np.add, self._sums, parts)) if self._count else parts
        self._count += 1
        self.last_predictor = parts[2]

    def refit(self, columns: Floats) -> None:
        """To what it has observed since the last time."""
        *means, moment = (total / self._count for total in self._sums)
        mean, self._count, self.is_blank[0] = Observation(*means), 0, False
        # An outlier under heavy tails has negative curvature. It keeps only its slope.
        self.weights[:] = np.maximum(mean.weights, 0.0)
        self.pseudo[:] = mean.slopes + np.where(mean.weights > 0, moment, 0.0)
        np.copyto(self.typical.units, mean.units, where=mean.units > 0)
        self.typical.spreads[:] = mean.spreads
        self.typical.scores[:] = columns @ (self.pseudo - self.weights * mean.offset)

    def is_singular(self, columns: Floats) -> bool:
        """Whether only priors that rounding hides tell some of the columns apart."""
        lengths = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, self.weights))
        are_vague = abs(self.typical.spreads).max(axis=0) * lengths > _LEAST_SHARE**-0.5
        if (count := np.count_nonzero(are_vague)) > self.weights.size:
            return True
        units = columns[are_vague] * np.sqrt(self.weights) / lengths[are_vague, None]
        try:
            np.linalg.cholesky(units @ units.T - 10 * _LEAST_SHARE * np.eye(int(count)))
        except np.linalg.LinAlgError:
            return True
        return False
