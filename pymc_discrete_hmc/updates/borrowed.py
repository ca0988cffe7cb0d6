"""Extra moves of variables that other steps sample. They are made only where they do no harm."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.stillness import Stillness
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.calls import repeated
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner, WarmUp
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.schedule import InOrder, indented
from pymc_discrete_hmc.updates.update import Kernel, Update, Variables, listed

_SETTLING, _JUDGED = 40, 30  # draws of NUTS
_POOR_SHARE, _DEEP_TREE = 0.5, 9


@dataclasses.dataclass
class _Record:
    """What warm-up has seen."""

    stillness: Stillness | None  # until the moves begin
    is_on: Ints
    draws: Ints
    poor_draws: int = 0


class Borrowed(InOrder):
    """Updates that begin once other steps have changed all these variables, since one that the
    user holds fixed must stay so. NUTS ends if it mostly diverges or runs very long."""

    def __init__(self, variables: Iterable[Variable], *updates: Update) -> None:
        super().__init__(*updates)
        self._variables = list(variables)

    def start(self, context: Context) -> Kernel:
        body = super().start(context)
        stillness = Stillness(self._variables, context.state)
        record = context.remember(lambda: _Record(stillness, *np.zeros((2, 1), np.int64)))
        has_nuts = any(isinstance(update, Nuts) for update in self.walk())
        new_gate = _NutsGate if has_nuts else _Gate
        gate = new_gate(record, WarmUp(body.tuners, record.draws), context)
        return Kernel(repeated(record.is_on, body.run), (gate,))

    def describe(self) -> list[str]:
        heading = f"If warm-up sees other steps move {listed(self._variables)}:"
        return [heading, *indented(super().describe())]

    def stale_after(self, stale: Variables) -> Variables:
        return stale | super().stale_after(stale)


class _Gate(Tuner):
    """The updates' own tuners see only the draws that they ran in."""

    def __init__(self, record: _Record, body: Tuner, context: Context) -> None:
        self._record = record
        self._body = body
        self._context = context

    @property
    def wants_features(self) -> bool:  # type: ignore[override]
        return self._body.wants_features

    def update(self, draw: Draw) -> None:
        record = self._record
        if record.is_on[0]:
            self._body.update(draw)
            self._judge(draw)
        elif record.stillness and record.stillness.has_ended(self._context.state):
            record.stillness = None
            record.is_on[0] = True

    def _judge(self, draw: Draw) -> None:
        """An exact draw needs no watching."""

    def finish(self) -> None:
        self._body.finish()


class _NutsGate(_Gate):
    def _judge(self, draw: Draw) -> None:
        record = self._record
        if record.draws[0] > _SETTLING:
            is_long = self._context.statistic("dhmc_tree_depth").item() >= _DEEP_TREE
            record.poor_draws += draw.has_diverged or is_long
            record.is_on[0] = record.poor_draws < _POOR_SHARE * max(
                record.draws[0] - _SETTLING, _JUDGED
            )

    def finish(self) -> None:
        self._record.is_on[0] &= self._record.draws[0] >= _SETTLING
        super().finish()
