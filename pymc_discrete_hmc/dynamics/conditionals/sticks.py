"""Weights that are the pieces of a stick, each of whose breaks has a Beta law."""

import math

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.scalars import require_size
from pymc_discrete_hmc.dynamics.conditionals.simplex import beta
from pymc_discrete_hmc.dynamics.conditionals.tasks import MEASURE
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine


@routine
def stick_weights(
    task: int, u: Floats, density: Floats, rng: Generator, work: Floats, concentration: Floats
) -> None:
    """`u` has the centred logs of all pieces but the last, and `work` room for it and two more.

    `concentration` is by stick, break, and then failure and success. The map from `u` to the
    breaks' log odds has a constant Jacobian: the number of pieces.
    """
    rows, breaks, _ = concentration.shape
    require_size(rows * breaks, u.size, work.size - 2)
    total = rows * math.log(breaks + 1)
    odds = work[2 : 2 + breaks]
    for row in range(rows):
        logs = u[row * breaks : (row + 1) * breaks]
        _to_odds(logs, odds)
        beta(task, odds, density, rng, work, concentration[row])
        total += density[0]
        if task != MEASURE:
            _to_logs(odds, logs)
    density[0] = total


@routine
def _to_odds(logs: Floats, odds: Floats) -> None:
    rest = 0.0
    for log in logs:
        rest -= log
    for k in range(logs.size - 1, -1, -1):
        odds[k] = logs[k] - rest
        rest = np.logaddexp(rest, logs[k])


@routine
def _to_logs(odds: Floats, logs: Floats) -> None:
    rest = total = 0.0
    for k in range(odds.size):
        logs[k] = rest - np.logaddexp(0.0, -odds[k])
        rest -= np.logaddexp(0.0, odds[k])
        total += logs[k]
    for k in range(odds.size):
        logs[k] -= (total + rest) / (odds.size + 1)
