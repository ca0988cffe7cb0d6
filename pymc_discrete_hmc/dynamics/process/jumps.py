"""Making a jump, and noticing when there are too many."""

import math

from pymc_discrete_hmc.dynamics.moves import Move, make
from pymc_discrete_hmc.dynamics.process.arrays import (
    ATTEMPTS,
    LEFT_AT_CHECK,
    LOGP_CHANGE,
    Process,
    RunawayError,
)
from pymc_discrete_hmc.dynamics.tally import FAULTS, JUMPS
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending

MAX_JUMPS = 10**7  # in one draw
MAX_RATIOS = 10**10


@inlined
def jump(process: Process, variable: int, move: Move) -> bool:
    """Make the move, unless it leads to an impossible state."""
    I = pointer_to(process.buffer)
    log_ratio = make(I, move)
    if not math.isfinite(log_ratio):
        discard(I)
        process.tally[variable, FAULTS] += log_ratio != -math.inf
        raise_pending()
        return False
    process.running[LOGP_CHANGE] += log_ratio
    process.tally[variable, JUMPS] += 1
    return True


@inlined
def start_pace(process: Process, duration: float) -> None:
    process.counters[ATTEMPTS] = 0
    process.running[LEFT_AT_CHECK] = duration


@inlined
def check_pace(process: Process, left: float) -> None:
    """Count a jump, with `left` of the draw's time to go. Give up as soon as the pace of the
    latest jumps shows that the draw cannot finish, not after the hours that it would take."""
    process.counters[ATTEMPTS] += 1
    slots = process.neighbours.kind.size
    # Long enough that the burst of jumps from a poor start does not fill it.
    block = 10_000 + 20 * slots
    if process.counters[ATTEMPTS] % block == 0:
        to_come = block * left / (process.running[LEFT_AT_CHECK] - left)
        if not process.counters[ATTEMPTS] + to_come <= min(MAX_JUMPS, MAX_RATIOS / slots):
            raise RunawayError
        process.running[LEFT_AT_CHECK] = left
