"""Sweeps of cluster labels, whose cost does not grow with the number of empty labels."""

import functools
from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.dynamics.companions import Followers, follow
from pymc_discrete_hmc.dynamics.seating import Offer, draw_nearby, seat
from pymc_discrete_hmc.dynamics.tally import NEAR
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.tuning.companions import CompanionTuner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel, listed

_NEARBY_VALUES = 12


class _MemberUpdate(SiteUpdate):
    """It moves only some of the discrete variables."""

    def __init__(self, density: CompiledDensity, members: Sequence[Member]) -> None:
        super().__init__(density)
        self.members = members
        self.names = listed(member.value for member in members)

    def _bounds(self, member: Member) -> tuple[int, int]:
        sites = self.density.space.sites
        return int(sites.lower[member.first]), int(sites.upper[member.first])

    def _events(self, member: Member, context: Context) -> Ints:
        return context.tally[self.density.space.owners[member.first], NEAR]

    def _offer(self, member: Member, size: int, context: Context) -> Offer:
        tracker = Tracker.of(self.density, context)
        scratch, events = (np.zeros(size, np.int64), np.zeros(size)), self._events(member, context)
        return Offer(tracker.target.buffer, *scratch, events, tracker.logp_change)


class Seating(_MemberUpdate):
    """A Gibbs sweep, which costs each item a ratio for each cluster."""

    def start(self, context: Context) -> Kernel:
        calls = []
        for member in self.members:
            sizes, length = np.zeros(self._bounds(member)[1] + 1, np.int64), int(member.shape[-1])
            rows = int(member.first), int(member.size // length), length
            offer = self._offer(member, sizes.size, context)
            calls.append(Call(seat, offer, *rows, sizes, context.rng))
        sweep = Tracker.of(self.density, context).moving(*calls)
        return Kernel(in_order(sweep, context.counting("dhmc_rounds")))

    def describe(self) -> list[str]:
        return [f"Draw each of {self.names} among the clusters and one new one{self.condition}."]


class Following(_MemberUpdate):
    """Cheap sweeps, in which an item is offered the label of one of its companions in warm-up."""

    def __init__(self, density: CompiledDensity, members: Sequence[Member], sweeps: int) -> None:
        super().__init__(density, members)
        self.sweeps = sweeps

    def start(self, context: Context) -> Kernel:
        tracker, calls, tuners = Tracker.of(self.density, context), [], []
        for member in self.members:
            labels, length = self._bounds(member)[1] + 1, int(member.shape[-1])
            rows = [slice(k, k + length) for k in range(member.first, member.span.stop, length)]
            own = [context.remember(functools.partial(CompanionTuner, x, labels)) for x in rows]
            counts = np.zeros((labels, own[0].companions.shares.size), np.int64)
            rest = counts, np.zeros(1, np.int64), self._events(member, context), tracker.logp_change
            for row, tuner in zip(rows, own, strict=True):
                followers = Followers(tracker.target.buffer, row.start, *rest)
                calls.append(Call(follow, followers, tuner.companions, self.sweeps, context.rng))
            tuners += own
        sweeps = in_order(tracker.moving(*calls), context.counting("dhmc_rounds"))
        return Kernel(sweeps, tuple(tuners))

    def describe(self) -> list[str]:
        return [f"Offer each of {self.names} the labels of its usual companions{self.condition}."]


class DrawCounts(_MemberUpdate):
    """Of scalars in the labels' prior, such as a number of components.

    They bound the number of clusters, so they must move as often as the labels do.
    """

    def start(self, context: Context) -> Kernel:
        calls = []
        for member in self.members:
            offer, site = self._offer(member, _NEARBY_VALUES, context), int(member.first)
            calls.append(Call(draw_nearby, offer, site, *self._bounds(member), context.rng))
        return Kernel(Tracker.of(self.density, context).moving(*calls))

    def describe(self) -> list[str]:
        return [f"Draw {self.names} among the values nearby{self.condition}."]
