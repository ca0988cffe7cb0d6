"""The process, simulated from event to event with no error."""

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.process.arrays import UNTIL_REFRESH, Process
from pymc_discrete_hmc.dynamics.process.clocks import NO_JUMP, first_jump
from pymc_discrete_hmc.dynamics.process.jumps import check_pace, jump, start_pace
from pymc_discrete_hmc.dynamics.process.momentum import compiled_time_to_refresh, push, refresh
from pymc_discrete_hmc.dynamics.process.neighbours import move_of
from pymc_discrete_hmc.dynamics.process.rates import survey
from pymc_discrete_hmc.native.cache import kernel
from pymc_discrete_hmc.native.intrinsics import pointer_to, raise_pending


@kernel
def run_exact(process: Process, duration: float, rng: Generator) -> None:
    """Run for a fixed time: the states just after jumps do not have the target's law.

    `process.exits` must describe the state, and does so again afterwards.
    """
    I = pointer_to(process.buffer)
    neighbours = process.neighbours
    running = process.running
    start_pace(process, duration)
    # Both are times to the end of the draw. A refresh just at the end belongs to the next draw.
    left = duration
    next_refresh = duration - running[UNTIL_REFRESH]
    while True:
        stop = max(next_refresh, 0.0)
        time, slot = first_jump(process, max(left - stop, 0.0), False, rng)
        push(process.momentum, process.exits.drift, time)
        if slot != NO_JUMP:
            left -= time
            jump(process, neighbours.variable[slot], move_of(I, process.sites, neighbours, slot))
            survey(process, 0)
            check_pace(process, left)
        elif next_refresh > 0:
            left = stop
            refresh(process.momentum, process.settings, rng)
            next_refresh -= compiled_time_to_refresh(process.settings, rng)
            raise_pending()
        else:
            running[UNTIL_REFRESH] = -next_refresh
            return
