"""How a kernel talks to a compiled model: one buffer of 8-byte words and two C functions.

`init(buffer)` fills every cache from the state and returns the log density.
`delta(buffer, sites, values, count)` makes a move in place and returns the change in log density:
minus infinity for an impossible state, NaN for a faulty one. It needs one or more distinct sites,
and values inside their supports. Doing nothing keeps the move; `discard` takes it back, bit for
bit, and must follow any result that is not finite.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_discrete_hmc.native.cache import inlined, kernel
from pymc_discrete_hmc.native.intrinsics import (
    INTEGERS,
    Pointer,
    call_address,
    pointer_to,
    raise_pending,
    shifted,
)

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

DELTA_SIGNATURE = types.float64(INTEGERS, INTEGERS, INTEGERS, types.int64)
INIT_SIGNATURE = types.float64(INTEGERS)

# The header.
LOG_START = 0  # the undo log holds pairs (address, old word)
LOG_END = 1
EPOCH = 2  # counts the calls of delta, so that its marks never need clearing
DELTA = 3  # the addresses of the two functions
INIT = 4
CHANGES = 5  # where delta lists pairs (statistic, its change)
CHANGE_COUNT = 6
QUIET = 7  # while this is set, delta saves itself that list
MOVE_SITES = 8  # room for a move of one or two sites
MOVE_VALUES = 10
STATE = 16  # the sites follow: all variables, flattened and joined


@inlined
def delta(I: Pointer, count: int) -> float:
    """Make the move that the header holds."""
    return call_address(I[DELTA], (I, shifted(I, MOVE_SITES), shifted(I, MOVE_VALUES), count))


@inlined
def discard(I: Pointer) -> None:
    start, entry = I[LOG_START], I[LOG_END]
    while entry > start:
        entry -= 2
        I[I[entry]] = I[entry + 1]


@kernel
def run_init(buffer: Ints) -> float:
    logp = call_address(buffer[INIT], (pointer_to(buffer),))
    raise_pending()
    return logp


@kernel
def run_delta(buffer: Ints, sites: Ints, values: Ints) -> float:
    arguments = (pointer_to(buffer), pointer_to(sites), pointer_to(values), sites.size)
    log_ratio = call_address(buffer[DELTA], arguments)
    raise_pending()
    return log_ratio


@kernel
def run_discard(buffer: Ints) -> None:
    discard(pointer_to(buffer))
