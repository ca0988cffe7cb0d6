"""The combinations of sites that wander most in the warm-up draws, as candidate directions."""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints

COMBINATIONS = 2
_BLOCKS = 8
_MAX_LABELS = 8


class Combinations:
    """Principal components of a few block means. Averaging removes what mixes quickly anyway,
    and the memory is that of `_BLOCKS` states."""

    def __init__(self, size: int, labels: int | None) -> None:
        """With `labels`, each label's indicator is averaged in place of the value."""
        self._labels = None if labels is None else np.arange(min(labels, _MAX_LABELS))[:, None]
        self._sums = np.zeros(
            (_BLOCKS, 1 if self._labels is None else len(self._labels), size), "f4"
        )
        self._counts = np.zeros(_BLOCKS)
        self._block_length = 1

    def add(self, values: Ints) -> None:
        if not self._counts.any():
            self._origin = values.copy()
        if self._counts[-1] == self._block_length:  # full: merge neighbours, and go on
            for array in (self._sums, self._counts):
                array[: _BLOCKS // 2] = array[::2] + array[1::2]
                array[_BLOCKS // 2 :] = 0
            self._block_length *= 2
        block = int(np.argmax(self._counts < self._block_length))
        self._sums[block] += (
            values - self._origin if self._labels is None else values == self._labels
        )
        self._counts[block] += 1

    def leading(self) -> Floats:
        """Weights of the sites, a column for each combination."""
        is_full = self._counts == self._block_length
        means = self._sums[is_full]
        weights = np.zeros((self._sums.shape[-1], COMBINATIONS))
        if len(means) > COMBINATIONS:
            means -= means.mean(axis=0)
            rows = means.reshape(-1, means.shape[-1])
            leading = np.linalg.eigh((rows @ rows.T).astype(float))[1][:, : -COMBINATIONS - 1 : -1]
            weights[...] = rows.T @ leading.astype("f4")
        return weights / np.maximum(np.sqrt(np.mean(weights**2, axis=0)), 1e-30)
