"""A sweep of cluster labels, whose cost grows with the clusters and not with the labels."""

from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.dynamics.seating import Offer, draw_nearby, seat
from pymc_discrete_hmc.dynamics.tally import NEAR
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.calls import Call, in_order
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel, listed

_NEARBY_VALUES = 12


class Seating(SiteUpdate):
    """`counts` are scalars in the labels' prior, such as a number of components.

    They bound the number of clusters, so they must move as often as the labels do.
    """

    def __init__(
        self, density: CompiledDensity, labels: Sequence[Member], counts: Sequence[Member] = ()
    ) -> None:
        super().__init__(density)
        self.labels = labels
        self.counts = counts

    def start(self, context: Context) -> Kernel:
        tracker, space = Tracker.of(self.density, context), self.density.space
        lower, upper = space.sites.lower, space.sites.upper

        def offer(member: Member, size: int) -> Offer:
            events = context.tally[space.owners[member.first], NEAR]
            scratch = np.zeros(size, np.int64), np.zeros(size)
            return Offer(tracker.target.buffer, *scratch, events, tracker.logp_change)

        calls = []
        for member in self.labels:
            sizes, length = np.zeros(upper[member.first] + 1, np.int64), int(member.shape[-1])
            rows = int(member.first), int(member.size // length), length
            calls.append(Call(seat, offer(member, sizes.size), *rows, sizes, context.rng))
        for member in self.counts:
            site = int(member.first), int(lower[member.first]), int(upper[member.first])
            calls.append(Call(draw_nearby, offer(member, _NEARBY_VALUES), *site, context.rng))
        return Kernel(in_order(tracker.moving(*calls), context.counting("dhmc_rounds")))

    def describe(self) -> list[str]:
        labels, counts = (listed(m.value for m in x) for x in (self.labels, self.counts))
        then = f", and then {counts}" if counts else ""
        return [f"Draw each of {labels} among the clusters and one new one{then}{self.condition}."]
