"""Costly moves that are seldom accepted, made as often as they seem to pay."""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, in_order, repeated
from pymc_discrete_hmc.tuning.calendar import REVIEW, Draw, Tuner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.schedule import InOrder, indented
from pymc_discrete_hmc.updates.update import Kernel, Variables

# The entries of the accounts. The rate is in runs for each draw.
_RATE, _CREDIT, _RUNS, _COST, _ACCEPTED = range(5)
# Shares of a draw's work. Moves that were never accepted keep the first, since the next mode may
# be rare.
_LEAST_SHARE, _MOST_SHARE = 0.04, 0.5
_MOST_IDLE_RATE, _MOST_RATE = 0.25, 4.0
_WANTED_ACCEPTANCES = 0.5  # in a draw


class Rationed(InOrder):
    """For updates that have no tuner, and count their acceptances in `dhmc_cluster_moves`.

    After warm-up their turns are fixed, whatever the state.
    """

    def start(self, context: Context) -> Kernel:
        body = super().start(context)
        tuner = context.remember(_RateTuner)
        runs = np.zeros(1, np.int64)
        meters = tuner.accounts, context.cost, context.statistic("dhmc_cluster_moves")
        metered = Call(_meter, *meters, -1), body.run, Call(_meter, *meters, 1)
        run = in_order(Call(_allow, tuner.accounts, runs), repeated(runs, *metered))
        return Kernel(run, (tuner,))

    def describe(self) -> list[str]:
        return ["As often as warm-up finds that it pays:", *indented(super().describe())]

    def stale_after(self, stale: Variables) -> Variables:
        return stale | super().stale_after(stale | super().stale_after(stale))


class _RateTuner(Tuner):
    def __init__(self) -> None:
        self.accounts: Floats = np.zeros(_ACCEPTED + 1)
        self.accounts[[_RATE, _CREDIT]] = 1 / REVIEW, 1.0
        self._cost = 0.0
        self._early = np.zeros_like(self.accounts)

    def update(self, draw: Draw) -> None:
        self._cost += draw.cost
        if draw.date.draws == REVIEW:  # the way from the start says nothing of later acceptances
            self._early = self.accounts.copy()
        if draw.date.draws == 1 or draw.date.is_review:
            self._review(draw.date.draws)

    def _review(self, draws: int) -> None:
        runs, cost = self.accounts[[_RUNS, _COST]]
        affordable = (self._cost - cost) / draws / max(cost / runs, 1.0)
        rate = min(_LEAST_SHARE * affordable, _MOST_IDLE_RATE)
        late = self.accounts - self._early
        if late[_ACCEPTED]:
            wanted = _WANTED_ACCEPTANCES * late[_RUNS] / late[_ACCEPTED]
            rate = max(rate, min(wanted, _MOST_SHARE * affordable, _MOST_RATE))
        self.accounts[_RATE] = rate


@routine
def _allow(accounts: Floats, runs: Ints) -> None:
    accounts[_CREDIT] += accounts[_RATE]
    runs[0] = int(accounts[_CREDIT])
    accounts[_CREDIT] -= runs[0]
    accounts[_RUNS] += runs[0]


@routine
def _meter(accounts: Floats, cost: Floats, accepted: Ints, sign: int) -> None:
    accounts[_COST] += sign * cost[0]
    accounts[_ACCEPTED] += sign * accepted[0]
