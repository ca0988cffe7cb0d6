"""The arrays that the scan kernels read and update."""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.native.buffer import Floats, Ints

OCTAVES = 25  # of the distance between swapped places

# The entries of `ScanSettings.lengths`.
UNCERTAIN_SITES, EXCHANGE_PAIRS = range(2)


class ScanSettings(NamedTuple):
    """What warm-up tunes of the moves, in place."""

    # For each site.
    scale: Floats  # about its conditional standard deviation
    reach: Floats  # the longest stride that it tries now and then
    # For each variable.
    stride: Ints  # in collective sweeps
    pairs: Ints  # exchanges and transfers in a local sweep
    first_landmark: Ints
    landmarks_per_site: Ints
    near_share: Floats  # the chance that a local sweep of a permutation swaps neighbours
    octaves: Floats  # cumulative probabilities of its other swaps' distances
    # For all.
    landmarks: Ints  # values near which a mixture's components lie
    uncertain_sites: Ints  # labelled sites that get extra passes, in order
    exchange_pairs: Ints  # rows of two sites that are exchanged in every sweep and pass
    lengths: Ints  # how much of those two is in use


class Directions(NamedTuple):
    """How changes of the statistics become the direction of a move.

    Some statistics are mixed, through a row of `basis`, into a few shared momenta. Each of the
    others has a momentum of its own.
    """

    row: Ints  # for each statistic; -1 if it is not mixed
    basis: Floats
    scale: Floats  # for each statistic; 0 if it has no momentum of its own


class Momentum(NamedTuple):
    """Standard normal, and independent of the state, when the chain is in equilibrium."""

    local: Floats  # for each site
    shared: Floats  # for each column of the basis
    own: Floats  # for each statistic, or empty if none has a scale


class Survey(NamedTuple):
    """Sums over all collective moves from one state, each weighted by its base rate.

    A collective sweep that is given room for them makes no move.
    """

    drift: Floats  # of the change in each statistic
    mobility: Floats  # of half its square
    joint_mobility: Floats  # of half the products, between the rows of the basis


class ScanArrays(NamedTuple):
    """All that a sweep of the scan reads and writes, but for the generator."""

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
    probabilities: Floats  # for each binary site, of being 1 at its last visit; empty if not wanted
    logp_change: Floats  # one number, to which each jump adds
    hazard_budget: Floats  # one number, that a visit leaves to the next
    direction: Floats  # room for one move's direction among the shared momenta
