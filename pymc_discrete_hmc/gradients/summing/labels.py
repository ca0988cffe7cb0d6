"""The values over which each site is summed."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, spans
from pymc_discrete_hmc.gradients.circuit.nodes import ZERO
from pymc_discrete_hmc.native.buffer import Ints


class Labels(NamedTuple):
    """For each site, `width` values from `lower`, and `count` labels. One that is held has none.

    A site whose support is wider than that window has one more label: its present value. That is
    possible only while the site is outside the window, and the others only while it is inside. So
    the sum is conditioned on which sites are inside, and nothing is truncated.
    """

    lower: Ints
    width: Ints
    counts: Ints

    @property
    def firsts(self) -> Ints:
        """Of each site's labels among all."""
        return np.cumsum(self.counts) - self.counts

    def nodes(self, circuit: Circuit) -> tuple[Ints, Ints]:
        """Each label's value, and a term that says whether it is possible."""
        values = circuit.constant(spans(self.lower, self.counts))
        guards = np.full(values.size, ZERO)
        windows = np.flatnonzero(self.counts > self.width)
        present, lower, width = circuit.inputs[windows], self.lower[windows], self.width[windows]
        is_inside = circuit.apply(
            o.ALL,
            circuit.apply(o.AT_MOST, circuit.constant(lower), present),
            circuit.apply(o.LESS, present, circuit.constant(lower + width)),
        )
        firsts = self.firsts[windows]
        guards[spans(firsts, width)] = np.repeat(circuit.guard(is_inside), width)
        guards[firsts + width] = circuit.guard(circuit.negation(is_inside))
        values[firsts + width] = present
        return values, guards
