"""Finding the slow combinations of some statistics, from surveys of the moves.

A survey gives the drift `g` and the mobility `M` at one state. Two estimates follow of the Gibbs
sweeps `τ` that a combination of mobility 1 needs to relax:

- `1 / E[g²]` is never fooled by other steps' variables, label switches or a bad start. It is too
  small where quick motion adds to the drift, or where the slow direction turns.
- The variance across draws sees those cases, but all three inflate it.

So the first is trusted, and the second only suggests a trial.
"""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats

SLOW = 3.0  # sweeps; anything quicker is left to the local ones
SURVEYS_PER_STATISTIC = 4
_SPANNED = 0.995  # of a direction's mobility
_SPREAD_CAP = 25  # a short window sees only part of the variance, but not much less than this


class Moments:
    """Sums over the surveys of a window: of products for the mixed statistics, of squares for all.

    Memory is linear in the statistics, since few are mixed.
    """

    def __init__(self, is_dense: np.ndarray) -> None:
        self._mixed = np.flatnonzero(is_dense)
        self.count = 0
        self._sum = np.zeros(is_dense.size)
        self._squares = np.zeros(is_dense.size)
        self._products = np.zeros((self._mixed.size,) * 2)

    def add(self, values: Floats) -> None:
        values = np.where(np.isfinite(values), values, 0.0)
        self.count += 1
        self._sum += values
        self._squares += values**2
        self._products += np.outer(values[self._mixed], values[self._mixed])

    def along(self, basis: Floats, centred: bool = False) -> Floats:
        """The matrix of second moments of the mixed statistics, in this basis."""
        mean = self._sum[self._mixed] @ basis / self.count
        return basis.T @ self._products @ basis / self.count - centred * np.outer(mean, mean)

    def of_each(self, basis: Floats, scale: Floats, centred: bool = False) -> Floats:
        own = self._squares / self.count - centred * (self._sum / self.count) ** 2
        return np.maximum(np.concatenate([np.diag(self.along(basis, centred)), own * scale**2]), 0)


class Window(NamedTuple):
    """What the surveys of one window have seen."""

    drifts: Moments
    values: Moments
    steps: Moments  # the changes made by single local sweeps


class Modes(NamedTuple):
    """Directions of mobility 1: the columns of `basis`, then each statistic times its `scale`."""

    basis: Floats
    scale: Floats
    times: Floats  # by the drift
    is_slow: np.ndarray  # beyond the noise of that estimate
    variances: Floats
    local_steps: Floats  # the mean squared change in one local sweep


def find_modes(basis: Floats, own_mobility: Floats, window: Window) -> Modes:
    """`basis` has mobility 1. `own_mobility` is 0 for the mixed statistics."""
    count = window.drifts.count
    shared = basis.shape[1]
    basis = basis @ np.linalg.eigh(window.drifts.along(basis))[1]
    scale = np.where(own_mobility > 1e-12, np.maximum(own_mobility, 1e-12) ** -0.5, 0.0)
    rates = np.maximum(window.drifts.of_each(basis, scale), 1e-12)
    times = np.minimum(1 / rates, _SPREAD_CAP * window.values.of_each(basis, scale, centred=True))
    # The least of several noisy rates is too small. For eigenvalues, by Marchenko and Pastur.
    compared = np.full(times.size, np.log(np.count_nonzero(scale) + 1))
    compared[:shared] = shared
    noise = np.minimum(compared / count, 1.0)
    is_slow = times * (1 - np.sqrt(noise)) ** 2 > SLOW
    # Among the quick directions the drift's axes mean little, so take those of the variance.
    quick = np.flatnonzero(~is_slow[:shared])
    rotation = np.linalg.eigh(window.values.along(basis[:, quick], centred=True))[1]
    basis[:, quick] = basis[:, quick] @ rotation
    times[quick] = np.minimum(1 / (rates[quick] @ rotation**2), SLOW)
    variances = window.values.of_each(basis, scale, centred=True)
    steps = window.steps.of_each(basis, scale)
    return Modes(basis, scale, times * (1 - noise), is_slow, variances, steps)


def within_first(count: int, basis: Floats, mobility: Floats) -> Floats:
    """The same directions in terms of the first `count` statistics, if those all but span them."""
    first = whitening(mobility, np.arange(count), count)
    shares = first.T @ mobility @ basis
    return first @ shares if np.all(np.sum(shares**2, axis=0) > _SPANNED) else basis


def whitening(mobility: Floats, order: np.ndarray, most: int) -> Floats:
    """At most `most` columns `v` with `v' M v = 1`, by Gram and Schmidt in the given order.

    A statistic that no move changes, beyond what the earlier ones explain, is left out.
    """
    basis = np.zeros((len(mobility), 0))
    for k, column in zip(order, np.eye(len(mobility))[order], strict=True):
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - basis @ (basis.T @ (mobility @ column))
        left = column @ mobility @ column
        if basis.shape[1] < most and left > max(1e-8 * mobility[k, k], 1e-200):
            basis = np.column_stack([basis, column / np.sqrt(left)])
    return basis
