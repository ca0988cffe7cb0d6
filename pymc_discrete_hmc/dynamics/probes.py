"""Evaluating moves without making them, for warm-up to learn from."""

import math

from pymc_discrete_hmc.dynamics import moves
from pymc_discrete_hmc.dynamics.moves import Move
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.native.buffer import Floats, Ints, discard
from pymc_discrete_hmc.native.cache import inlined, kernel
from pymc_discrete_hmc.native.intrinsics import Pointer, pointer_to, raise_pending

_HOPELESS = -10.0


@inlined
def _log_ratio(I: Pointer, move: Move) -> float:
    log_ratio = moves.make(I, move)
    discard(I)
    raise_pending()
    return log_ratio


@inlined
def _flip(I: Pointer, site: int) -> Move:
    return Move(site, 1 - 2 * moves.value_at(I, site), site, 0)


@kernel
def probe_exchanges(
    buffer: Ints, sites: Sites, site: int, first: int, log_ratios: Floats, ties: Floats
) -> int:
    """Try a binary site's exchange with each site from `first` on. Returns the ratios spent.

    A tie is the log ratio of the exchange less those of its two flips. Under a hard constraint
    it is infinite for every pair, which singles none out, so it is then left at zero.
    """
    I = pointer_to(buffer)
    ratios = 1
    alone = _log_ratio(I, _flip(I, site))
    for k in range(log_ratios.size):
        move = moves.exchange(I, sites, site, first + k)
        log_ratios[k] = -math.inf
        ties[k] = 0.0
        if move.step != 0:
            log_ratios[k] = _log_ratio(I, move)
            ratios = ratios + 1
        if log_ratios[k] > _HOPELESS:
            tie, ratios = log_ratios[k] - alone - _log_ratio(I, _flip(I, first + k)), ratios + 1
            ties[k] = tie if abs(tie) < math.inf else 0.0
    return ratios
