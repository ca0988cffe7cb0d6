"""The Euler and leapfrog schemes, which move the state with the momentum held still."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import UNTIL_REFRESH, Process
from pymc_discrete_hmc.dynamics.process.clocks import NO_JUMP, first_jump
from pymc_discrete_hmc.dynamics.process.jumps import check_pace, jump, start_pace
from pymc_discrete_hmc.dynamics.process.leaps import leap
from pymc_discrete_hmc.dynamics.process.momentum import push, refresh
from pymc_discrete_hmc.dynamics.process.neighbours import move_of
from pymc_discrete_hmc.dynamics.process.rates import survey
from pymc_discrete_hmc.dynamics.tally import RATIOS
from pymc_discrete_hmc.native.cache import inlined, kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending


class Scheme(NamedTuple):
    """How the biased sampler integrates the process over one draw."""

    step_size: float
    steps: int
    is_leapfrog: bool
    tau_leap: bool


@kernel
def run_scheme(process: Process, scheme: Scheme, rng: Generator) -> None:
    """`process.exits` must describe the state, and does so again afterwards."""
    momentum, drift, size = process.momentum, process.exits.drift, scheme.step_size
    planned = np.empty((process.neighbours.kind.size, 2), np.int64)
    old_drift = np.empty(drift.size)
    start_pace(process, scheme.steps * size)
    for steps_left in range(scheme.steps - 1, -1, -1):
        _refresh_if_due(process, size, rng)
        for i in range(drift.size):
            old_drift[i] = drift[i]
        if scheme.is_leapfrog:
            push(momentum, drift, size / 2)
        if scheme.tau_leap:
            leap(process, size, planned, rng)
        else:
            _run_frozen(process, size, steps_left * size, rng)
        if scheme.is_leapfrog:
            push(momentum, drift, size / 2)
        else:
            push(momentum, old_drift, size)
        raise_pending()


@inlined
def _refresh_if_due(process: Process, size: float, rng: Generator) -> None:
    """A refresh waits for the end of the step in which it falls."""
    running = process.running
    if running[UNTIL_REFRESH] < 1e-6 * size:  # or rounding could put it off by a whole step
        refresh(process.momentum, process.settings, rng)
        running[UNTIL_REFRESH] = max(running[UNTIL_REFRESH] + 1 / process.settings.refresh_rate, 0)
    running[UNTIL_REFRESH] -= size


@inlined
def _run_frozen(process: Process, left: float, later: float, rng: Generator) -> None:
    """The jumps of one step, exactly. `later` is the time of the draw's remaining steps."""
    I = pointer_to(process.buffer)
    neighbours = process.neighbours
    while True:
        time, slot = first_jump(process, left, True, rng)
        if slot == NO_JUMP:
            return
        left -= time
        variable = neighbours.variable[slot]
        process.tally[variable, RATIOS] += process.gradient.size > 0  # else the survey counted it
        if jump(process, variable, move_of(I, process.sites, neighbours, slot)):
            survey(process, 0)
        raise_pending()
        check_pace(process, left + later)
