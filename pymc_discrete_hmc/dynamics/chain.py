"""The arrays that the scan kernels read and update."""

from typing import NamedTuple

from numba import types
from numba.experimental import structref
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import kernel

# The tally has an entry for each variable, family of moves and event.
NEAR, FAR, PAIRED, COLLECTIVE = range(4)
RATIOS, POSSIBLE, JUMPS, FAULTS = range(4)
TALLY_SHAPE = (4, 4)

OCTAVES = 25  # of the distance between swapped places

# The entries of `ScanArrays.running`.
HAZARD_BUDGET, LOGP_CHANGE = range(2)


class ScanSettings(NamedTuple):
    """What warm-up tunes of the moves."""

    # For each site.
    scale: Floats  # about its conditional standard deviation
    reach: Floats  # the longest stride that it tries now and then
    # For each variable.
    stride: Ints  # in collective sweeps
    pairs: Ints  # exchanges and transfers in a local sweep
    first_landmark: Ints
    landmarks_per_site: Ints
    near_share: Floats  # the chance that a local sweep of a permutation swaps neighbours
    octaves: Floats  # cumulative chances of its other swaps' distances
    # For all.
    landmarks: Ints  # values near which a mixture's components lie
    focus: Ints  # labelled sites that get extra passes, in order
    passes: int
    repeats: int  # local sweeps in a draw
    rivals: Ints  # rows of two sites that are exchanged in every local sweep


class Directions(NamedTuple):
    """How changes of the statistics become the direction of a move.

    Some statistics are mixed, through a row of `basis`, into a few shared momenta. Each of the
    others has a momentum of its own.
    """

    row: Ints  # for each statistic; -1 if it is not mixed
    basis: Floats
    scale: Floats  # for each statistic; 0 if it has no momentum of its own


class Momentum(NamedTuple):
    local: Floats  # for each site
    shared: Floats  # for each column of the basis
    own: Floats  # for each statistic, or empty if none has a scale


class Survey(NamedTuple):
    """Sums over all collective moves from one state, each weighted by its base rate."""

    drift: Floats  # of the change in each statistic
    mobility: Floats  # of half its square
    joint_mobility: Floats  # of half the products, between the rows of the basis


class ScanArrays(NamedTuple):
    buffer: Ints
    sites: Sites
    statistics: Statistics
    settings: ScanSettings
    directions: Directions
    momentum: Momentum
    survey: Survey
    tally: Ints
    moved: Ints  # for each site, its jumps by near moves in local sweeps
    swaps: Floats  # for each variable and octave: the squared distance moved, and the work done
    chances: Floats  # for each binary site, of being 1 at its last visit; empty if not wanted
    running: Floats
    direction: Floats  # room for one move's direction among the shared momenta


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """A chain and its generator as one pointer. Numba needs longer to take in all their arrays
    than a small model needs for a draw."""


structref.define_proxy(Handle, _HandleType, ["chain", "rng"])


@kernel
def handle_for(chain: ScanArrays, rng: Generator) -> Handle:
    return Handle(chain, rng)
