"""What the kernels of the process read and update, and the ways in which they give up."""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.process.neighbours import Neighbours
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.native.buffer import Floats, Ints

BARKER, SQRT, MIN, CUSTOM = range(4)

# The entries of `Process.running`.
UNTIL_REFRESH, LOGP_CHANGE, LEFT_AT_CHECK = range(3)

# The entries of `Process.counters`.
EXITS, ATTEMPTS, CULPRIT = range(3)


class Settings(NamedTuple):
    """Options are data, so one compiled kernel serves them all."""

    is_laplace: bool = False
    balance: int = BARKER
    stratified: bool = False
    extra_rate: float = 0.0
    refresh_rate: float = 0.0
    is_exponential: bool = False
    persistence: float = 0.0


class Exits(NamedTuple):
    """The possible neighbours of the current state, with their base rates and directions."""

    slot: Ints
    log_ratio: Floats  # the log of the balancing function's argument
    rate: Floats
    # The directions are sparse. Those of exit `k` are the entries from `start[k]` to the next.
    start: Ints
    coordinate: Ints
    component: Floats
    drift: Floats  # the sum of rate times direction


class Process(NamedTuple):
    """All that the kernels of one chain read and write, but for the generator."""

    buffer: Ints
    sites: Sites
    statistics: Statistics
    neighbours: Neighbours
    settings: Settings
    exits: Exits
    momentum: Floats
    gradient: Floats  # for each site; empty if the ratios are the true ones
    # The addresses of Python functions, which fill `exits.rate` and `gradient`.
    apply_balance: int
    fill_gradient: int
    tally: Ints
    running: Floats
    counters: Ints


class RateOverflowError(Exception):
    """A rate of the variable `counters[CULPRIT]` is too large to work with."""


class DirectionError(Exception):
    """A move of the variable `counters[CULPRIT]` has a direction that is not finite."""


class NoRoomError(Exception):
    """The directions of one state's exits have more entries than were set aside."""


class RunawayError(Exception):
    """The draw would take more jumps than is allowed."""
