"""A sweep of sites that are independent given the other variables."""

import numpy as np

from pymc_discrete_hmc.dynamics.independent import BLOCK, SPARE_ROWS, sweep_independent
from pymc_discrete_hmc.dynamics.sites import FEW_VALUES, INTEGERS, LABELS
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel

_MAX_WEIGHTS = 2**24
_MAX_LABELS = 1024  # a block's scratch space has a row for each


def has_label_table(space: Space) -> bool:
    """Whether each variable's sites share a few labels, so that one table holds all weights."""
    weights = 0
    most = {LABELS: _MAX_LABELS, INTEGERS: FEW_VALUES}
    for member in space.members:
        lower = space.sites.lower[member.span]
        upper = space.sites.upper[member.span]
        if not member.size or np.ptp(lower) or np.ptp(upper):
            return False
        if (labels := int(upper[0] - lower[0]) + 1) > most.get(member.support.kind, 0):
            return False
        weights += labels * member.size
    return weights <= _MAX_WEIGHTS


class IndependentSweep(SiteUpdate):
    """It turns each site's present label, so it is no redraw: that label must not be stale."""

    def start(self, context: Context) -> Kernel:
        tracker = Tracker.of(self.density, context)
        space = self.density.space
        pairs = zip(space.members, self.density.blueprint.weights, strict=True)
        tables = np.array(
            [(m.first, m.size, space.sites.lower[m.first], x.shape[0], x.address) for m, x in pairs]
        )
        scratch = np.zeros((SPARE_ROWS + tables[:, 3].max()) * BLOCK)
        results = context.tally, context.probabilities, tracker.logp_change
        buffer = tracker.target.buffer
        sweep = Call(sweep_independent, buffer, tables, scratch, *results, context.rng)
        return Kernel(in_order(tracker.moving(sweep), context.counting("dhmc_rounds")))

    def describe(self) -> list[str]:
        return [f"Move each site among all its labels at once{self.condition}."]
