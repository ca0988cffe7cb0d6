"""Exchanging two whole labels, where the model tells them apart.

Moves of single items cannot do that, since each step on the way is very improbable. An exchange is
its own inverse and keeps volume, and the pair does not depend on the state, so the test is
Metropolis's.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.model.components import Components, exchange
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import DELTA, STATE, Floats, Ints, discard
from pymc_discrete_hmc.native.cache import kernel, routine
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.native.intrinsics import call_address, pointer_to, raise_pending
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update, Variables, listed

_MOST_OFFERS = 32  # of each kind, in one run
_ROUNDING = 1e-10  # as a share of the log density
_SITE_READ, _PYTHON_OFFER, _PYTHON_WORD = 1.0, 4e4, 4.0  # in nanoseconds


class LabelExchange(Update):
    """`movable` are the continuous variables that it may change.

    Labels are offered with their parameters if all those may change, and always alone.
    """

    def __init__(
        self, components: Components, density: CompiledDensity, movable: Variables = frozenset()
    ) -> None:
        self.components = components
        self.density = density
        self.integrates = density.integrates
        sampled = {member.value for member in density.space.members}
        can_carry = components.variables <= movable | sampled
        self.moves = components.variables if can_carry else components.labels
        pairs = 0 if components.is_symmetric else math.comb(components.count, 2)
        self.offers = min(pairs, components.count, _MOST_OFFERS)

    def start(self, context: Context) -> Kernel:
        tracker, components = Tracker.of(self.density, context), self.components
        alone = self._compiled(context, tracker, np.zeros((components.count, 0), np.int64))
        if self.moves == components.labels:
            return Kernel(alone)
        if (carried := self._carried_sites()) is not None:
            return Kernel(in_order(self._compiled(context, tracker, carried), alone))
        in_python = Call(self._offer_with_parameters, context, tracker)
        return Kernel(in_order(tracker.require_possible, in_python, alone))

    def describe(self) -> list[str]:
        labels = self.components.labels
        line = f"Offer to exchange two whole labels of {listed(labels)}"
        if carried := self.moves - labels:
            line += f", both alone and with their {listed(carried)}"
        if self.integrates:
            line += f", with {listed(self.integrates)} integrated out"
        return [f"{line}."]

    def _carried_sites(self) -> Ints | None:
        """Each label's parameters, if sites are all that a relabelling changes."""
        firsts = {member.value: member.first for member in self.density.space.members}
        parameters = self.components.parameters
        own = {variable for row in parameters for variable, _ in row}
        if own != self.moves - self.components.labels or not own <= set(firsts):
            return None
        return np.array([np.concatenate([firsts[v] + x for v, x in row]) for row in parameters])

    def _compiled(self, context: Context, tracker: Tracker, carried: Ints) -> Call:
        components = self.components
        group = _Group(components.sites, components.lower, components.classes, carried)
        sites, values = np.zeros((2, components.sites.size + 2 * carried.shape[1]), np.int64)
        accepted = context.statistic("dhmc_cluster_moves")
        ratio_cost = np.array([self.density.ratio_cost], float)
        ledger = _Ledger(tracker.logp, tracker.logp_change, accepted, context.cost, ratio_cost)
        arguments = tracker.target.buffer, group, self.offers, sites, values, ledger, context.rng
        return tracker.moving(Call(_offer, *arguments))

    def _offer_with_parameters(self, context: Context, tracker: Tracker) -> None:
        components, state = self.components, context.state
        arrays = [state.sites, *(state.values[v] for v in self.moves - components.labels)]
        for _ in range(self.offers):
            tracker.sync()
            before, saved = tracker.logp.item(), [x.copy() for x in arrays]
            pair = _pair(components.classes, context.rng)
            components.relabel(state, exchange(components.count, *pair))
            tracker.sync()
            if _accepts(before, tracker.logp.item() - before, context.rng):
                context.statistic("dhmc_cluster_moves")[0] += 1
            else:
                for array, old in zip(arrays, saved, strict=True):
                    array[...] = old
                state.touch()
        context.cost += self.offers * (_PYTHON_OFFER + _PYTHON_WORD * sum(x.size for x in arrays))


def label_exchanges(
    groups: Iterable[Components], density: CompiledDensity, movable: Variables
) -> list[Update]:
    """In a symmetric group, an exchange would only scramble the trace."""
    return [LabelExchange(group, density, movable) for group in groups if not group.is_symmetric]


class _Group(NamedTuple):
    sites: Ints
    lower: int
    classes: Ints
    carried: Ints  # for each label, the other sites that go with it


class _Ledger(NamedTuple):
    """Arrays of one number."""

    logp: Floats  # before the run
    logp_change: Floats
    accepted: Ints
    cost: Floats
    ratio_cost: Floats


@kernel
def _pair(classes: Ints, rng: Generator) -> tuple[int, int]:
    """Of different classes. Near labels are preferred, as they are alike under stick-breaking."""
    count = classes.size
    while True:
        first = int(rng.random() * count)
        second = (first + int(count ** rng.random())) % count
        if classes[first] != classes[second]:
            return first, second


@kernel
def _accepts(logp: float, log_ratio: float, rng: Generator) -> bool:
    """A tie is refused from both sides alike, so that the test stays exact."""
    rounding = _ROUNDING * (10 + max(abs(logp), abs(logp + log_ratio)))
    return rounding < abs(log_ratio) < math.inf and log_ratio > -rng.standard_exponential()


@routine
def _list_changes(
    buffer: Ints, group: _Group, first: int, second: int, sites: Ints, values: Ints
) -> int:
    count = 0
    for site in group.sites:
        label = buffer[STATE + site] - group.lower
        if label in (first, second):
            sites[count] = site
            values[count] = group.lower + first + second - label
            count += 1
    for k in range(group.carried.shape[1]):
        ours, theirs = group.carried[first, k], group.carried[second, k]
        if buffer[STATE + ours] != buffer[STATE + theirs]:
            sites[count], values[count] = ours, buffer[STATE + theirs]
            sites[count + 1], values[count + 1] = theirs, buffer[STATE + ours]
            count += 2
    return count


@routine
def _offer(
    buffer: Ints,
    group: _Group,
    offers: int,
    sites: Ints,
    values: Ints,
    ledger: _Ledger,
    rng: Generator,
) -> None:
    """The undo log has room for a move of every site."""
    for _ in range(offers):
        first, second = _pair(group.classes, rng)
        count = _list_changes(buffer, group, first, second, sites, values)
        ledger.cost[0] += _SITE_READ * sites.size + ledger.ratio_cost[0] * count
        if count:
            move = pointer_to(buffer), pointer_to(sites), pointer_to(values), count
            log_ratio = call_address(buffer[DELTA], move)
            if _accepts(ledger.logp[0] + ledger.logp_change[0], log_ratio, rng):
                ledger.logp_change[0] += log_ratio
                ledger.accepted[0] += 1
            else:
                discard(pointer_to(buffer))
            raise_pending()
