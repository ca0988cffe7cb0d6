"""The step size of NUTS: a rough search, and then stochastic approximation of its logarithm."""

import math

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.leapfrog import Integrator, Surface, copy_floats, launch, leapfrog
from pymc_discrete_hmc.dynamics.nuts import Tree, energy_error, keep, restore
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine

_MAX_DOUBLINGS = 60
_SEARCH_ERROR = 0.5  # of the energy, in one step
_GAIN, _DECAY = 0.7, 0.6

# The entries of a record. The age sets the gain. The last three are of the present metric alone.
_TARGET, _AGE, _COUNT, _MEAN_LOG, _MEAN_ACCEPTANCE = range(5)


def new_record(target_accept: float) -> Floats:
    record = np.zeros(_MEAN_ACCEPTANCE + 1)
    record[_TARGET] = target_accept
    return record


@routine
def search_step_size(surface: Surface, integrator: Integrator, tree: Tree, rng: Generator) -> None:
    """Double or halve it, to the longest with which one step keeps the energy fairly well."""
    start, particle, size = tree.ends[0], tree.ends[1], integrator.step_size
    energy = launch(surface, integrator, start, rng)
    keep(surface, energy, tree.picks[0])
    is_growing = False
    for turn in range(_MAX_DOUBLINGS):
        copy_floats(particle, start)
        reached = leapfrog(surface, integrator, particle, size[0])
        fits = energy_error(reached, energy) < _SEARCH_ERROR
        if turn and fits != is_growing:
            break
        is_growing = fits
        size[0] *= 2.0 if fits else 0.5
    if is_growing:
        size[0] /= 2
    restore(surface, tree.picks[0])


@routine
def adjust_step_size(record: Floats, step_size: Floats, acceptance: float) -> None:
    """After each transition."""
    record[_AGE] += 1
    record[_COUNT] += 1
    gain = _GAIN / math.sqrt(1 - record[_TARGET]) / record[_AGE] ** _DECAY
    step_size[0] *= math.exp(max(gain * (acceptance - record[_TARGET]), -2.0))
    share = 2 / (record[_COUNT] + 1)  # each has a weight in proportion to its number
    record[_MEAN_LOG] += share * (math.log(step_size[0]) - record[_MEAN_LOG])
    record[_MEAN_ACCEPTANCE] += share * (acceptance - record[_MEAN_ACCEPTANCE])


def averaged_step_size(record: Floats) -> float:
    return math.exp(record[_MEAN_LOG])


@routine
def settle_step_size(record: Floats, step_size: Floats) -> bool:
    """Take the average under the present metric. Returns whether it has been far from right."""
    step_size[0] = math.exp(record[_MEAN_LOG])
    acceptance, target = record[_MEAN_ACCEPTANCE], record[_TARGET]
    return acceptance < target / 4 or 1 - acceptance < (1 - target) / 10


@routine
def restart_average(record: Floats, most_age: float) -> None:
    """For a new metric. A lower age lets the step size follow it more quickly."""
    record[_COUNT] = 0.0
    record[_AGE] = min(record[_AGE], most_age)
