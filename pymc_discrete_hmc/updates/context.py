"""What the updates of one chain have in common."""

import struct
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.tally import TALLY_SHAPE
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, counting, in_order

T = TypeVar("T")

_FORMATS = {np.float64: "d", np.int64: "q", np.bool_: "?7x"}  # a flag is a word that is 0 or 1


class Context:
    """A draw starts with `tally`, `cost` and every statistic at zero."""

    def __init__(
        self,
        state: State,
        rng: Generator,
        statistics: Mapping[str, Any],
        records_probabilities: bool,
        saved: list[Any] | None,
    ) -> None:
        """`statistics` has each one's type. `saved` is the `memory` of a chain to go on from."""
        self.state = state
        self.rng = rng
        self.tally = np.zeros((len(state.space.members), *TALLY_SHAPE), np.int64)
        self.cost = np.zeros(1)
        kinds = [(name, "f8" if kind is np.float64 else "i8") for name, kind in statistics.items()]
        self.record = np.zeros(1, kinds)
        self._bytes = self.record.view(np.uint8).data
        self._names = tuple(statistics)
        self._format = struct.Struct("<" + "".join(_FORMATS[kind] for kind in statistics.values()))
        self.extras: dict[str, np.ndarray] = {}  # statistics of any shape, never set to zero
        # For each binary site, of being 1 at its last visit.
        self.probabilities = np.zeros(state.sites.size if records_probabilities else 0)
        self.warnings: list[str] = []
        self.news: list[str] = []  # for the log
        self.memory: list[Any] = []
        # Repeats make a kept draw worth more. They are of no use to a chain that has only to wait.
        self.wants_repeats = np.ones(1, np.int64)
        self.saves = np.zeros(1, np.int64)  # after each, only `memory` may be relied on
        # The model's log density, and what keeps it up to date. An update may know it already.
        self.logp = np.zeros(1)
        self.measure = in_order()
        self.measured = state.derived(state.values, self.measure)
        self.audits: list[Callable[[], None]] = []  # the updates' own, for after a draw
        self.parts: dict[Hashable, Any] = {}
        self._saved = saved
        self._topics: set[Hashable] = self.remember(set)  # of the warnings that it has given

    def statistic(self, name: str) -> np.ndarray:
        """An array of one number."""
        return self.record[name]

    def statistics(self) -> dict[str, Any]:
        """All of them, as the draw has left them."""
        found = dict(zip(self._names, self._format.unpack(self._bytes)))  # noqa: B905  (quicker)
        for name, array in self.extras.items():
            found[name] = array.copy()[()]
        return found

    def warn_once(self, topic: Hashable, find: Callable[[], str | None]) -> None:
        """`find` looks for trouble of this kind, until it has once found some."""
        if topic not in self._topics and (warning := find()):
            self._topics.add(topic)
            self.warnings.append(warning)

    def flagging(self, statistic: str) -> Call:
        return copying([np.ones(1, np.int64)], [self.statistic(statistic)])

    def counting(self, statistic: str) -> Call:
        return counting(self.statistic(statistic))

    def adding(self, statistic: str, amounts: Floats) -> Call:
        return adding(self.statistic(statistic), amounts)

    def spending(self, cost: float) -> Call:
        return adding(self.cost, np.array([cost], float))

    def remember(self, make: Callable[[], T]) -> T:
        """What an update carries from draw to draw. It must pickle, so that a chain can be saved.

        `make` must not itself remember anything.
        """
        self.memory.append(make() if self._saved is None else self._saved[len(self.memory)])
        return self.memory[-1]

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The chain's one part of this kind, for all updates that ask."""
        if key not in self.parts:
            self.parts[key] = make()
        return self.parts[key]


def adding(total: Floats, amounts: Floats) -> Call:
    return Call(_add, total, amounts)


@routine
def _add(total: Floats, amounts: Floats) -> None:
    for amount in amounts:
        total[0] += amount
