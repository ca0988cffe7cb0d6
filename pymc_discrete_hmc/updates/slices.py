"""Slice sampling, for continuous variables that neither a collapse nor NUTS can take."""

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.slices import Slices, sweep_slices
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call, counting, in_order
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update

_WIDTH_OVER_JUMP = 6.0  # too wide an interval costs less than too narrow a one
# Far out on a log scale, a density as written may be all rounding error, as StudentT's is from a
# `nu` of 1e16. A chain must not leap to such a false mode over values that it would never reach.
_LONGEST_IN_LOGS = 8
_LOG_SCALES = "log", "logodds", "interval", "simplex"


def longest_doubling(variable: Variable) -> int:
    name = getattr(getattr(variable.tag, "transform", None), "name", None)
    return _LONGEST_IN_LOGS if name in _LOG_SCALES else 0


class SliceSweep(Update):
    """Moves each element of one variable in turn. Every trial works the density out afresh."""

    def __init__(self, variable: Variable, density: CompiledDensity, reason: str = "") -> None:
        self.moves = frozenset([variable])
        self.integrates = density.integrates
        self._reason = reason and f", since {reason}"
        self._variable = variable
        self._density = density

    def target(self, context: Context) -> tuple[Call, Call, Floats]:
        """What comes before a sweep and after each change, and the log density that both leave."""
        tracker = Tracker.of(self._density, context)
        return tracker.require_possible, tracker.sync, tracker.logp

    def start(self, context: Context) -> Kernel:
        begin, follow, logp = self.target(context)
        elements = context.state.values[self._variable].reshape(-1)
        tuner = context.remember(lambda: WidthTuner(elements.size))
        evaluate = in_order(context.state.writing([self._variable]), follow)
        longest = longest_doubling(self._variable)
        slices = Slices(elements, evaluate.cell, logp, tuner.widths, tuner.travel, longest)
        sweep = Call(sweep_slices, slices, context.rng, keeps=evaluate)
        count = counting(tuner.sweeps)
        return Kernel(in_order(begin, sweep, count), (tuner,))

    def describe(self) -> list[str]:
        return [f"Move {self._variable.name!r} by slice sampling{self._reason}."]


class WidthTuner(Tuner):
    def __init__(self, size: int) -> None:
        self.widths: Floats = np.ones(size)
        self.travel: Floats = np.zeros(size)
        self.sweeps = np.zeros(1, np.int64)

    def update(self, draw: Draw) -> None:
        if draw.date.ends_window and self.sweeps[0]:
            wanted = _WIDTH_OVER_JUMP * self.travel / self.sweeps[0]
            np.copyto(self.widths, wanted, where=(wanted > 0) & (wanted < 1e100))
            self.travel[:] = self.sweeps[:] = 0
