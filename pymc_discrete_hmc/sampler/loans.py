"""The care that a chain takes of parents which it collapses, though another step has them too."""

from pymc_discrete_hmc.model.stillness import Stillness
from pymc_discrete_hmc.sampler.audit import JointAudit
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.update import listed

_PATIENCE = 20  # draws in which the other steps must have moved them
_UNDERFLOW = (
    "A draw of {} underflowed, so that the model's log density was not finite, which would stop "
    "PyMC's step. Such draws are taken back, so the chain misses a part of the posterior. Pass "
    "`continuous=True`, or keep the concentration away from 0."
)


class HeldParents(Exception):
    """No other step has moved a borrowed parent. The user may hold it fixed, so it must stay."""


class Loan:
    """For a sampler that has `borrowed_parents`."""

    def __init__(self, sampler: Sampler, context: Context) -> None:
        self._parents, self._context = sampler.borrowed_parents, context
        self._joint = JointAudit(sampler)
        self._unmoved = context.remember(lambda: [Stillness(self._parents, context.state)])

    def is_awaited(self, tune: bool, draws: int) -> bool:
        """Every move integrates the parents out, so none is made until they prove free."""
        if self._unmoved and self._unmoved[0].has_ended(self._context.state):
            self._unmoved.clear()
        if self._unmoved and (not tune or draws >= _PATIENCE):
            raise HeldParents
        return bool(self._unmoved)

    def would_stop_other_steps(self, tune: bool) -> bool:
        """A parent may be drawn far beyond where the model as written can follow it."""
        has_underflowed = self._joint.has_underflowed(self._context.state, self._parents)
        if has_underflowed and not tune:
            self._context.warn_once(_UNDERFLOW, lambda: _UNDERFLOW.format(listed(self._parents)))
        return has_underflowed
