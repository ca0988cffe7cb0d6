"""The annealed sweep in one context, and the random starts that it melts the sites into."""

from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.dynamics.annealing import Annealing, annealed_sweep
from pymc_discrete_hmc.dynamics.sites import FEW_VALUES, INTEGERS, LABELS, PERMUTATION
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.spaces.space import Member, Space
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker

_MOST_LABELS = 4096
_WIDEST_BOX = 1e5  # of a bounded integer. A wider one is scattered as if it had no bounds
_MOVES_IN_A_SWEEP, _MOST_VISITS = 128, 32  # a small variable gets more visits
_SPARE_INDICATORS = 2
_NEAR = 4.0


class AnnealedSweep:
    """The reference law is uniform, but for integers with no bounds and for indicators.

    The first stay in a box around a typical state. The second are as sparse as there, since a
    state with thousands of them switched on is costly, and far from any mode.
    """

    def __init__(self, density: CompiledDensity, context: Context) -> None:
        self._space = space = density.space
        self._rng = context.rng
        self.tracker = tracker = Tracker.of(density, context)
        sites = space.sites
        widths = sites.upper.astype(float) - sites.lower + 1
        is_listed = np.array([_is_listed(m, widths[m.span]) for m in space.members], np.int64)
        owners = np.repeat(np.arange(len(space.members)), sites.size)
        # The sweep's own surprise leaves out the entropy of these.
        self.strided = np.flatnonzero(((is_listed == 0) & (sites.kind != PERMUTATION))[owners])
        self._widths = widths
        self._arrays = a = Annealing(
            buffer=tracker.target.buffer,
            sites=sites._replace(lower=sites.lower.copy(), upper=sites.upper.copy()),
            order=np.flatnonzero(widths > 1),
            owners=owners,
            is_listed=is_listed,
            visits=np.clip(_MOVES_IN_A_SWEEP // np.maximum(sites.size, 1), 2, _MOST_VISITS),
            lean=np.zeros(len(space.members)),
            reach=np.ones(widths.size),
            weights=np.zeros(int(widths[is_listed[owners] > 0].max(initial=1))),
            beta=np.ones(1),
            surprise=np.zeros(1),
            logp_change=tracker.logp_change,
            tally=context.tally,
        )
        self._run = tracker.moving(Call(annealed_sweep, a, context.rng))

    def __call__(self, beta: float) -> float:
        """Returns the sweep's surprise."""
        self._arrays.beta[0] = beta
        self._run()
        return self._arrays.surprise.item()

    def centre_on(self, typical: Ints, indicators: Sequence[int] = ()) -> None:
        """Set the reference, and a new order of the sites. `indicators` are members' numbers."""
        a, sites, space = self._arrays, self._space.sites, self._space
        self._rng.shuffle(a.order)
        is_bounded = self._widths <= _WIDEST_BOX
        a.reach[:] = np.where(is_bounded, self._widths, np.minimum(8 + np.abs(typical), 2.0**58))
        reach = a.reach.astype(np.int64)
        a.sites.lower[:] = np.maximum(sites.lower, typical - reach)
        a.sites.upper[:] = np.minimum(sites.upper, typical + reach)
        a.lean[:] = [_lean(space, k, typical) if k in indicators else 0 for k in range(a.lean.size)]

    def stay_near(self, history: Ints) -> None:
        """Shorten the strides to suit the mode of these states."""
        self._arrays.reach[:] = _NEAR * (1 + np.ptp(history.astype(float), axis=0))

    def open_box(self) -> None:
        for bound, own in zip(self._arrays.sites[-2:], self._space.sites[-2:], strict=True):
            bound[:] = own


def _is_listed(member: Member, widths: np.ndarray) -> bool:
    """Only where the scan too tries every value. Else tries would hide what it cannot cross."""
    most = {LABELS: _MOST_LABELS, INTEGERS: FEW_VALUES}.get(member.support.kind, 0)
    return bool(most) and widths.max(initial=1) <= most


def _lean(space: Space, number: int, typical: Ints) -> float:
    values = typical[space.members[number].span]
    on = int(values.sum()) + _SPARE_INDICATORS
    return min(float(np.log(on / max(values.size - on, 1))), 0.0)
