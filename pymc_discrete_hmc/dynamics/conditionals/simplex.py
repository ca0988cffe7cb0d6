"""Dirichlet and Beta laws. `concentration` has a row for each, and `work` has room for a row."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.scalars import next_log_gamma, require_size
from pymc_discrete_hmc.dynamics.conditionals.tasks import DRAW, MEASURE, OVERRELAX
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import inlined, routine


@routine
def dirichlet(
    task: int, u: Floats, density: Floats, rng: Generator, work: Floats, concentration: Floats
) -> None:
    """`u` has the centred logs of all components but the last."""
    rows, labels = concentration.shape
    require_size(rows * (labels - 1), u.size, u.size)
    density[0] = rows * math.log(labels)
    for row in range(rows):
        first = row * (labels - 1)
        last = 0.0
        mean = 0.0
        for k in range(labels - 1):
            work[k] = u[first + k]
            last -= work[k]
        work[labels - 1] = last
        density[0] += _row(task, work, concentration[row], rng)
        for k in range(labels):
            mean += work[k] / labels
        for k in range(0 if task == MEASURE else labels - 1):
            u[first + k] = work[k] - mean


@routine
def beta(
    task: int, u: Floats, density: Floats, rng: Generator, work: Floats, concentration: Floats
) -> None:
    """`u` has the log odds, and the concentrations are of failure and then success."""
    require_size(2 * u.size, concentration.size, 2 * len(concentration))
    density[0] = 0.0
    for row in range(u.size):
        work[0] = 0.0
        work[1] = u[row]
        density[0] += _row(task, work, concentration[row], rng)
        if task != MEASURE:
            u[row] = work[1] - work[0]


@routine
def _row(task: int, logs: Floats, concentration: Floats, rng: Generator) -> float:
    """`logs` need not be normalised. Returns their log density, unless they are overrelaxed.

    A row times a fresh Gamma draw of its total is a row of independent Gammas.
    """
    labels = concentration.size
    total = 0.0
    shift = 0.0
    for k in range(labels):
        total += concentration[k]
    if task == OVERRELAX:
        _normalise(logs, labels)
        shift = next_log_gamma(DRAW, 0.0, total, rng)
    for k in range(0 if task == MEASURE else labels):
        logs[k] = next_log_gamma(task, logs[k] + shift, concentration[k], rng)
    if task == OVERRELAX:
        return 0.0
    _normalise(logs, labels)
    log_density = math.lgamma(total)
    for k in range(labels):
        log_density += concentration[k] * logs[k] - math.lgamma(concentration[k])
    return log_density


@inlined
def _normalise(logs: Floats, labels: int) -> None:
    largest, rest = 0, 0.0
    for k in range(labels):
        largest = k if logs[k] > logs[largest] else largest
    top = logs[largest]
    for k in range(labels):
        rest += 0.0 if k == largest else math.exp(logs[k] - top)
    for k in range(labels):
        logs[k] = (logs[k] - top) - math.log1p(rest)
