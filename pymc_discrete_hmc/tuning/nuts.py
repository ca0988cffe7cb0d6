"""When NUTS changes its metric, and which metric and step size it keeps.

Warm-up may end at any draw. So it runs in epochs, each with one metric and a quarter as long as
all before it, and what is frozen is always a metric with the step size that was learnt under it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.leapfrog import Integrator, Surface, copy_floats, new_integrator
from pymc_discrete_hmc.dynamics.nuts import ACCEPTANCE, HAS_MOVED, Tree
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.tuning import metric, step_size
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.climb import climb
from pymc_discrete_hmc.tuning.metric import estimate_metric, forget_older, guess_metric, observe
from pymc_discrete_hmc.tuning.step_size import (
    adjust_step_size,
    restart_average,
    search_step_size,
    settle_step_size,
)

_EARLY = 20  # transitions that are each an epoch
_SHORTEST_WINDOW = 4
# A scale that changes by the first factor outdates the step size. By the second, it shows that the
# chain is still on its way, and the clock is put back to shorter epochs.
_JUMP, _UPHEAVAL = 2.0, 5.0
_FIRST_DEPTH, _TRANSITIONS_PER_DEPTH = 5, 8  # a deep tree is wasted on a metric that will not last

# The entries of `Adaptation.clock`. The second to the fifth are in transitions, like the first.
_NOW, _EPOCH_START, _EPOCH_END, _LAST_LENGTH, _WINDOW_START, _MUST_SEARCH, _MAX_DEPTH = range(7)


class Adaptation(NamedTuple):
    """All that NUTS carries from draw to draw."""

    integrator: Integrator
    proven: Integrator  # as the last epoch left it
    windows: metric.Windows
    record: Floats  # of the step size
    clock: Ints
    max_depth: Ints  # one number, for the next transition
    is_on: Ints  # one number


def new_adaptation(size: int, target_accept: float, max_depth: int) -> Adaptation:
    integrator, proven = (new_integrator(size, size <= metric.MAX_DENSE) for _ in range(2))
    clock = np.zeros(_MAX_DEPTH + 1, np.int64)
    clock[[_EPOCH_END, _MUST_SEARCH, _MAX_DEPTH]] = 1, True, max_depth
    windows, record = metric.new_windows(integrator), step_size.new_record(target_accept)
    depth, is_on = np.array([max_depth], np.int64), np.ones(1, np.int64)
    return Adaptation(integrator, proven, windows, record, clock, depth, is_on)


class NutsTuner(Tuner):
    """It only ends the adaptation, which runs in compiled code around each transition."""

    def __init__(self, adaptation: Adaptation) -> None:
        self._adaptation = adaptation

    def update(self, draw: Draw) -> None:
        pass

    def finish(self) -> None:
        integrator, proven, _, record, clock, max_depth, is_on = self._adaptation
        if not is_on[0]:
            return
        is_on[0], max_depth[0] = False, clock[_MAX_DEPTH]
        if 2 * (clock[_NOW] - clock[_EPOCH_START]) > clock[_LAST_LENGTH]:
            integrator.step_size[0] = step_size.averaged_step_size(record)
        else:
            for setting, kept in zip(integrator, proven, strict=True):
                setting[...] = kept


@routine
def get_ready(adaptation: Adaptation, surface: Surface, tree: Tree, rng: Generator) -> None:
    """Before a transition of warm-up, with the surface evaluated at its start."""
    clock, gradient = adaptation.clock, surface.gradient
    if clock[_NOW] == 0:
        climb(surface, tree, rng)
    for i in range(gradient.size):
        if not abs(gradient[i]) < math.inf:  # a default start often lies on a kink
            gradient[i] = 0.0
    if clock[_NOW] == 0:
        guess_metric(adaptation.integrator, gradient)
    if clock[_MUST_SEARCH]:
        search_step_size(surface, adaptation.integrator, tree, rng)
        clock[_MUST_SEARCH] = False
    depth = _FIRST_DEPTH + clock[_NOW] // _TRANSITIONS_PER_DEPTH
    adaptation.max_depth[0] = min(depth, clock[_MAX_DEPTH])


@routine
def learn(adaptation: Adaptation, surface: Surface, outcome: Floats) -> None:
    """After a transition of warm-up."""
    adjust_step_size(adaptation.record, adaptation.integrator.step_size, outcome[ACCEPTANCE])
    if outcome[HAS_MOVED]:
        observe(adaptation.windows, surface.position, surface.gradient)
    adaptation.clock[_NOW] += 1
    if adaptation.clock[_NOW] == adaptation.clock[_EPOCH_END]:
        _end_epoch(adaptation)


@inlined
def _end_epoch(adaptation: Adaptation) -> None:
    integrator, clock, now = adaptation.integrator, adaptation.clock, adaptation.clock[_NOW]
    is_far_off = settle_step_size(adaptation.record, integrator.step_size)
    _copy_settings(adaptation.proven, integrator)
    change = estimate_metric(adaptation.windows, integrator)
    clock[_LAST_LENGTH], window = now - clock[_EPOCH_START], now - clock[_WINDOW_START]
    if change > _UPHEAVAL:
        clock[_NOW] = now = min(now, max(now // 2, _EARLY // 2))
        clock[_WINDOW_START] = now - window
    if window >= max(_SHORTEST_WINDOW, now // 3):
        forget_older(adaptation.windows)
        clock[_WINDOW_START] = now
    length = 1 if now < _EARLY else now // 4
    clock[_EPOCH_START], clock[_EPOCH_END] = now, now + length
    has_switched = integrator.is_dense[0] != adaptation.proven.is_dense[0]
    clock[_MUST_SEARCH] = is_far_off or has_switched or change > _JUMP
    restart_average(adaptation.record, 0.0 if clock[_MUST_SEARCH] else length / 2 + 2)


@inlined
def _copy_settings(destination: Integrator, source: Integrator) -> None:
    copy_floats(destination.scale, source.scale)
    copy_floats(destination.factor, source.factor)
    destination.step_size[0], destination.is_dense[0] = source.step_size[0], source.is_dense[0]
