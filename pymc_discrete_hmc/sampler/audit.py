"""Holding a chain to the model's own log density, from its first draw to its last."""

import functools
import math
from collections.abc import Collection

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.conditionals import PointConditionals
from pymc_discrete_hmc.model.data import read
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.check import Reading
from pymc_discrete_hmc.sampler.sampler import Sampler

_SHARE = 0.01  # of a chain's time. Both costs are estimates, so this leaves room below 2%.


class AuditCalendar:
    """Draws 1, 8, 64 and so on are audited, and between them as many as the chain can afford."""

    def __init__(self) -> None:
        self._draws = 0
        self._next_fixed = 1
        self._savings = 0.0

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
    model as it was written."""

    def __init__(self, sampler: Sampler) -> None:
        assert sampler.conditionals
        self._sampler = sampler
        self._conditionals = sampler.conditionals
        self._reference = sampler.written

    def mismatch(self, point: Point, logp: float, log_marginal: float) -> str | None:
        """`logp` is what the chain has made of the two."""
        return self._reference.confirm(lambda: self._compare(point, logp, log_marginal))

    def has_underflowed(self, state: State, values: Collection[Variable]) -> bool:
        """Whether one of these parents is so extreme that the model's log density is not finite."""

        def fault() -> str | None:
            return None if math.isfinite(self.reading_at(state.to_point()).logp) else "not finite"

        parents = (x for x in self._conditionals.parents if x.value in values)
        is_suspect = any(x.is_extreme(state.values[x.value]) for x in parents)
        return is_suspect and bool(self._reference.confirm(fault))

    def reading_at(self, point: Point) -> Reading:
        others = [np.asarray(read(v, point), v.type.dtype) for v in self._reference.density.others]
        return self._reference(self._sampler.space.state_of(point), others)

    def _compare(self, point: Point, logp: float, log_marginal: float) -> str | None:
        """The identity holds for any parents, and the model's own graph may underflow at ours."""
        mismatch = self._reference.total_mismatch(logp, self.reading_at(point))
        if not mismatch:
            return None
        moderate = self._conditionals.moderated(point)
        if all(np.allclose(x, point[name]) for name, x in moderate.items()):
            return mismatch
        logp = log_marginal + self._law.log_density(point | moderate)
        return self._reference.total_mismatch(logp, self.reading_at(point | moderate)) and mismatch

    @functools.cached_property
    def _law(self) -> PointConditionals:
        state = self._sampler.new_state()
        return PointConditionals(self._conditionals, state, np.random.default_rng(0))
