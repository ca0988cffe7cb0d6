"""Trying a new value of one continuous variable, under a compiled density."""

import math

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import Tracker


def trying(
    variable: Variable,
    proposed: Floats,
    log_odds: Floats | None,
    tracker: Tracker,
    context: Context,
) -> Call:
    """A Metropolis test of `proposed`, which adds `log_odds[0]` to the change in log density.

    None is for an exact draw. That is refused only if it, or the density, has overflowed.
    """
    state = context.state
    value = context.state.values[variable]
    old, old_logp = np.zeros(value.size), np.zeros(1)
    is_valid, is_refused = np.zeros((2, 1), np.int64)
    odds = np.zeros(0) if log_odds is None else log_odds
    test = in_order(
        tracker.require_possible,
        copying([value, tracker.logp], [old, old_logp]),
        state.writing([variable], copying([proposed], [value])),
        tracker.sync,
        Call(_judge, odds, old_logp, tracker.logp, is_refused, context.rng),
        repeated(is_refused, state.writing([variable], copying([old], [value]))),
    )
    return in_order(Call(_vet, proposed.reshape(-1), odds, is_valid), repeated(is_valid, test))


@routine
def _vet(proposed: Floats, odds: Floats, is_valid: Ints) -> None:
    is_valid[0] = odds.size == 0 or abs(odds[0]) < math.inf
    for x in proposed:
        is_valid[0] &= abs(x) < math.inf


@routine
def _judge(odds: Floats, old: Floats, new: Floats, is_refused: Ints, rng: Generator) -> None:
    log_acceptance = new[0] - old[0] + odds[0] if odds.size else 0.0
    is_refused[0] = not (abs(new[0]) < math.inf and log_acceptance > -rng.standard_exponential())
