"""A chain's Gaussian stand-in for a likelihood, which its flips and its NUTS share."""

import numpy as np

from pymc_discrete_hmc.dynamics.active_set import forget_products, new_active_set
from pymc_discrete_hmc.dynamics.screen import HEAVY_WIDTH, MOST_ACTIVE
from pymc_discrete_hmc.dynamics.slabs import NORMAL
from pymc_discrete_hmc.model.density import GradientFailure
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call, repeated
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.stand_in import Observation, StandIn, usable
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.predictor import CompiledPredictor, LinkedLikelihood, LinkedPredictor
from pymc_discrete_hmc.updates.update import listed

_FIRST_DRAWS = 12  # each of which gets a new stand-in, since a start may be far off
_OBSERVED = 64  # draws in a window, at most
_STEP_SHARE, _LEAST_STEP = 0.25, 1e-6
_SINGULAR = (
    "Some columns of {} are linearly dependent, and their priors are over ten million times wider "
    "than the data allow for one alone. Rounding then spoils their flips, so the draws may be "
    "wrong. Standardise the columns, narrow the priors, or drop the redundant columns."
)


def most_moving(compiled: CompiledPredictor) -> int:
    """The columns of an exchange."""
    return 2 * int(np.bincount(compiled.sites[compiled.sites >= 0]).max())


class LinkedStandIn(Tuner):
    """`begin` fits it to the state, if it has not been fitted yet."""

    def __init__(self, compiled: CompiledPredictor, context: Context) -> None:
        width, rows = compiled.columns.shape
        self.linked = LinkedPredictor(compiled, context.state)
        self.fit = context.remember(lambda: StandIn(rows, width))
        room = min(width, MOST_ACTIVE + most_moving(compiled))
        self.active = new_active_set(compiled.columns, self.fit.weights, room)
        self.begin = repeated(self.fit.is_blank, Call(self._fit_to_state))
        self._slopes = LinkedLikelihood(compiled, context.state, wants_slopes=True)
        self._rng, self._warnings = context.rng, context.warnings
        context.audits.append(self._audit)

    @classmethod
    def of(cls, compiled: CompiledPredictor, context: Context) -> "LinkedStandIn":
        return context.shared(compiled, lambda: cls(compiled, context))

    def _audit(self) -> None:
        if mismatch := self.linked.mismatch():
            raise GradientFailure.in_chain(mismatch)

    def update(self, draw: Draw) -> None:
        date = draw.date
        if date.ends_window or date.draws < _FIRST_DRAWS:
            self._fit_to_state()
        elif date.is_late and date.window[1] - date.draws < _OBSERVED:
            self._observe()

    def finish(self) -> None:
        if self.fit.is_singular(self.active.columns):
            self._warnings.append(_SINGULAR.format(listed(self.linked.compiled.values)))

    def _fit_to_state(self) -> None:
        self._observe()
        self.fit.refit(self.active.columns)
        forget_products(self.active)

    @np.errstate(all="ignore")
    def _observe(self) -> None:
        """The curvature is a secant on the scale on which the predictor moves, so that kinks count.

        With random signs, it is right on average even if a term reads several rows.
        """
        linked, effects = self.linked, self.linked.effects
        linked.measure()
        self._slopes.prepare()
        predictor = linked.predictor
        changes = np.abs(usable(predictor) - self.fit.last_predictor)
        travel = 0.0 if self.fit.is_blank[0] else changes.mean()
        steps = max(_LEAST_STEP, _STEP_SHARE * travel) * self._rng.choice([-1, 1], predictor.size)
        below, slopes, above = (self._slopes_at(predictor + k * steps) for k in (-1, 0, 1))
        units = effects.scale * np.where(effects.kinds == NORMAL, 1.0, HEAVY_WIDTH)
        weights, spreads = (below - above) / (2 * steps), units * effects.multiplier
        self.fit.observe(Observation(weights, slopes, predictor, linked.offset, units, spreads))

    def _slopes_at(self, predictor: Floats) -> Floats:
        self._slopes.predictor[:] = predictor
        self._slopes.evaluate()
        return self._slopes.slopes.copy()
