"""A selection's density for NUTS: without the unused coefficients, and whitened for the others.

A coefficient has its prior's scale while it is out, and its posterior's while it is in. No fixed
metric suits both, but one that follows the indicators does.
"""

import numpy as np

from pymc_discrete_hmc.dynamics.effects import redraw_unused
from pymc_discrete_hmc.dynamics.whitening import Seats, Side, from_plain, take_seats, to_plain
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.predictor import CompiledPredictor
from pymc_discrete_hmc.updates.smooth import Linked, SmoothDensity, loading, storing
from pymc_discrete_hmc.updates.stand_in import LinkedStandIn
from pymc_discrete_hmc.updates.update import listed

_FEWEST_SEATS, _ROWS_FOR_A_SEAT = 128, 4  # data seldom support more columns than that


class Whitened(SmoothDensity):
    """In `plain`, nothing that moves may depend on an unused coefficient. Those are redrawn last.

    The stand-in learns only if the schedule also has the `ScreenedFlips` of the same predictor.
    """

    def __init__(self, plain: SmoothDensity, compiled: CompiledPredictor) -> None:
        self.plain = plain
        self.compiled = compiled
        self.moves = plain.moves
        width, rows = compiled.columns.shape
        always = np.count_nonzero(~compiled.is_unused.any(axis=0))
        self._seats = int(min(width, always + max(_FEWEST_SEATS, rows // _ROWS_FOR_A_SEAT)))

    def link(self, context: Context) -> Linked:
        plain, state, rng = self.plain.link(context), context.state, context.rng
        stand_in = LinkedStandIn.of(self.compiled, context)
        linked, active, seats = stand_in.linked, stand_in.active, self._new_seats(plain, context)
        prepare = in_order(
            stand_in.begin,
            linked.load,
            loading(self.moves, state, plain.position),
            plain.prepare,
            Call(take_seats, seats, active, stand_in.fit.typical, linked.effects.levels, rng),
        )
        place = Call(to_plain, seats, active)
        evaluate = in_order(place, plain.evaluate, Call(from_plain, seats, active))
        redraw = linked.load, Call(redraw_unused, linked.effects, rng), linked.store
        store = in_order(place, storing(self.moves, state, plain.position), *redraw)
        return Linked(*seats.white, prepare, evaluate, plain.cost, store)

    def _new_seats(self, plain: Linked, context: Context) -> Seats:
        compiled, count = self.compiled, self._seats
        ends = np.cumsum([context.state.values[v].size for v in self.moves])
        runs = dict(zip(self.moves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        places: Ints = np.concatenate([runs[v] for v in compiled.values])[compiled.places]
        others = np.setdiff1d(np.arange(ends[-1]), places)
        white = Side(np.zeros(count + others.size), np.zeros(count + others.size), np.zeros(1))
        sides = Side(plain.position, plain.gradient, plain.logp), white
        taken = np.zeros(1, np.int64), np.zeros(count, np.int64)
        tables = compiled.is_in, compiled.is_unused
        return Seats(*sides, others, places, *tables, *taken, *np.zeros((4, count)))

    def describe(self) -> list[str]:
        lines = [f"Its metric follows {listed(self.compiled.indicators)}."]
        if self.compiled.is_unused.any():
            lines.append(
                "It leaves out the unused coefficients, which are then drawn from their prior."
            )
        return [*lines, *self.plain.describe()]
