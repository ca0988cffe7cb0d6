"""Sweeps of a target whose sites are independent given the other variables."""

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.chain import ScanArrays
from pymc_discrete_hmc.dynamics.independent import BLOCK, SPARE_ROWS, sweep_independent
from pymc_discrete_hmc.dynamics.sites import FEW_VALUES, INTEGERS, LABELS
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.spaces.space import Space

_MAX_WEIGHTS = 2**24
_MAX_LABELS = 1024  # a block's scratch space has a row for each


def has_label_table(space: Space) -> bool:
    """Whether each variable's sites share a few labels, so that one table holds all weights."""
    weights, most = 0, {LABELS: _MAX_LABELS, INTEGERS: FEW_VALUES}
    for member in space.members:
        lower, upper = space.sites.lower[member.span], space.sites.upper[member.span]
        if not member.size or np.ptp(lower) or np.ptp(upper):
            return False
        if (labels := int(upper[0] - lower[0]) + 1) > most.get(member.support.kind, 0):
            return False
        weights += labels * member.size
    return weights <= _MAX_WEIGHTS


class IndependentSweep:
    def __init__(self, target: Target, space: Space) -> None:
        pairs = zip(space.members, target.blueprint.weights, strict=True)
        self._tables = np.array(
            [(m.first, m.size, space.sites.lower[m.first], x.shape[0], x.address) for m, x in pairs]
        )
        self._scratch = np.zeros((SPARE_ROWS + self._tables[:, 3].max()) * BLOCK)

    def load_kernel(self, chain: ScanArrays) -> None:
        nothing = self._tables[:0]
        sweep_independent(chain.buffer, nothing, 0, self._scratch, chain.tally, chain.chances)

    def __call__(self, chain: ScanArrays, rng: Generator) -> float:
        """Adds to the chain's tally, and returns the change in log density."""
        key = int(rng.random() * 2**53)
        return sweep_independent(
            chain.buffer, self._tables, key, self._scratch, chain.tally, chain.chances
        )
