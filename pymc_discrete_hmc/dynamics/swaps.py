"""Swaps between neighbouring temperatures, after Syed, Bouchard-Côté, Deligiannidis and Doucet.

Even and odd pairs take turns, so a state keeps its direction along the ladder until a swap fails.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine

_FROM_PRIOR, _FROM_POSTERIOR = 1, 2


class Ladder(NamedTuple):
    """The hottest replica is the first. Arrays over the gaps are shorter by one."""

    betas: Floats
    sites: Ints  # a row for each replica
    numbers: Floats
    energies: Floats  # each row's log likelihood
    is_new: Ints  # whether a row is not what its replica left
    origins: Ints  # the end that each row's state has last touched
    scans: Ints  # one number
    seen: Floats  # the energies of the last scans, in a ring
    # For each gap.
    guesses: Floats  # of the log ratio of its two normalising constants
    upward: Floats  # the two sums of the bridge estimate of that ratio
    downward: Floats


@routine
def offer_swaps(ladder: Ladder, round_trips: Ints, rng: Generator) -> None:
    energies, last = ladder.energies, ladder.betas.size - 1
    for k in range(last + 1):
        ladder.seen[ladder.scans[0] % ladder.seen.shape[0], k] = energies[k]
        ladder.is_new[k] = False
    for k in range(last):
        gap = ladder.betas[k + 1] - ladder.betas[k]
        ladder.upward[k] += 1 / (1 + math.exp(ladder.guesses[k] - gap * energies[k]))
        ladder.downward[k] += 1 / (1 + math.exp(gap * energies[k + 1] - ladder.guesses[k]))
        is_due = (k + ladder.scans[0]) % 2 == 0 and energies[k + 1] > -math.inf
        if is_due and gap * (energies[k + 1] - energies[k]) < rng.standard_exponential():
            _swap(ladder, k)
    round_trips[0] += ladder.origins[last] == _FROM_PRIOR
    ladder.origins[last] = _FROM_POSTERIOR
    if ladder.origins[0] == _FROM_POSTERIOR:
        ladder.origins[0] = _FROM_PRIOR
    ladder.scans[0] += 1


@inlined
def _swap(ladder: Ladder, k: int) -> None:
    sites, numbers, origins = ladder.sites, ladder.numbers, ladder.origins
    for i in range(sites.shape[1]):
        sites[k, i], sites[k + 1, i] = sites[k + 1, i], sites[k, i]
    for i in range(numbers.shape[1]):
        numbers[k, i], numbers[k + 1, i] = numbers[k + 1, i], numbers[k, i]
    origins[k], origins[k + 1] = origins[k + 1], origins[k]
    ladder.is_new[k] = ladder.is_new[k + 1] = True


@routine
def report_evidence(ladder: Ladder, running: Floats, statistic: Floats) -> None:
    """`running` has the draws so far, their number times the last estimate, and a constant to add.

    The statistic is what this draw adds to that product. So its mean over the chain is the bridge
    estimate from all draws, and its scatter gives that estimate's error.
    """
    estimate = running[2]
    for k in range(ladder.guesses.size):
        estimate += ladder.guesses[k] + math.log(ladder.upward[k] / ladder.downward[k])
    running[0] += 1
    statistic[0] = running[0] * estimate - running[1]
    running[1] = running[0] * estimate
