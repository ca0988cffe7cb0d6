"""Holding a chain to the model's own log density, from its first draw to its last."""

import numpy as np

from pymc_discrete_hmc.collapse import Collapse
from pymc_discrete_hmc.collapse.view import read
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.check import Reading, Reference
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.spaces.space import Space

_SHARE = 0.01  # of a chain's time. Both costs are estimates, so this leaves room below 2%.


class AuditCalendar:
    """Draws 1, 8, 64 and so on are audited, and between them as many as the chain can afford."""

    def __init__(self) -> None:
        self._draws, self._next_fixed, self._savings = 0, 1, 0.0

    def is_due(self, draw_cost: float, audit_cost: float) -> bool:
        """Call it once for each draw."""
        self._draws += 1
        self._savings += _SHARE * draw_cost
        if self._draws == self._next_fixed:
            self._next_fixed *= 8
        elif self._savings < audit_cost:
            return False
        self._savings = 0.0
        return True


class JointAudit:
    """The marginal that the sites move under, times the parents' conditional law, must be the
    model as it was written. `density` is that model."""

    def __init__(self, density: Density, space: Space, collapse: Collapse) -> None:
        self.reference, self._space, self._collapse = Reference(density), space, collapse

    def mismatch(self, point: Point, log_marginal: float) -> str | None:
        return self.reference.confirm(lambda: self._compare(point, log_marginal))

    def reading_at(self, point: Point) -> Reading:
        others = [np.asarray(read(v, point), v.type.dtype) for v in self.reference.density.others]
        return self.reference(self._space.state_of(point), others)

    def _compare(self, point: Point, log_marginal: float) -> str | None:
        """The identity holds for any parents, and the model's own graph may underflow at ours."""

        def at(values: Point) -> str | None:
            logp = log_marginal + self._collapse.log_conditional(values)
            return self.reference.total_mismatch(logp, self.reading_at(values))

        mismatch = at(point)
        return mismatch if mismatch and at(point | self._collapse.moderated(point)) else None
