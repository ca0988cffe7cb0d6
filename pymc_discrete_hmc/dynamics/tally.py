"""What a draw has done to the sites: a count for each variable, family of moves and event."""

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import routine

NEAR, FAR, PAIRED, COLLECTIVE = range(4)
RATIOS, POSSIBLE, JUMPS, FAULTS = range(4)
TALLY_SHAPE = (4, 4)


@routine
def count_of(tally: Ints, event: int) -> int:
    total = 0
    for variable in range(tally.shape[0]):
        for family in range(tally.shape[1]):
            total += tally[variable, family, event]
    return total


@routine
def write_totals(tally: Ints, ratios: Ints, jumps: Ints, faults: Ints) -> None:
    ratios[0] = count_of(tally, RATIOS)
    jumps[0] = count_of(tally, JUMPS)
    faults[0] = count_of(tally, FAULTS)
