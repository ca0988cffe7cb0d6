"""What NUTS needs of a log density."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from pytensor.graph import Variable

from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.updates.context import Context


class Linked(NamedTuple):
    """A smooth density in one chain. Its arrays are contiguous, and `evaluate` only reads
    `position`."""

    position: Floats  # the value variables of `moves`, in that order, each raveled in C order
    gradient: Floats
    logp: Floats  # one number
    prepare: Call  # once before each trajectory: takes in all else that the state holds
    evaluate: Call  # from `position` to `logp` and `gradient`
    cost: Floats  # one number: the nanoseconds of one `evaluate`. It may change during warm-up


class SmoothDensity(ABC):
    """A log density and its gradient in `moves`, with `integrates` summed out, given all else.

    It never changes, pickles, and serves any number of chains.
    """

    moves: Sequence[Variable]
    integrates: frozenset[Variable] = frozenset()

    @abstractmethod
    def link(self, context: Context) -> Linked:
        """The state holds the chain's start, but nothing may run yet."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines for `explain`."""
