"""The samplers that the paper compares with.

They borrow the package's compiled ratios through its private interface, by swapping the kernel of
the event-driven step. So all samplers count their work in the same way.
"""

import math

import numba
import pymc as pm
from numpy.random import Generator

from pymc_discrete_hmc import EventDrivenDiscreteHMC
from pymc_discrete_hmc.dynamics.moves import Move, make, value_at
from pymc_discrete_hmc.dynamics.process.arrays import EXITS, LOGP_CHANGE, Process
from pymc_discrete_hmc.dynamics.process.jumps import jump
from pymc_discrete_hmc.dynamics.process.neighbours import move_of
from pymc_discrete_hmc.dynamics.process.rates import survey
from pymc_discrete_hmc.dynamics.tally import JUMPS, RATIOS
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.calls import ByName
from pymc_discrete_hmc.native.intrinsics import pointer_to
from pymc_discrete_hmc.process.update import Simulation


class BaseProcess(EventDrivenDiscreteHMC):
    """The reversible process that jumps at the base rates, with no momentum."""

    def __init__(self, *, model: pm.Model, duration: float) -> None:
        super().__init__(directions="site", duration=duration, refresh_rate=0, model=model)

    def _simulation(self) -> Simulation:
        return super()._simulation()._replace(kernel=ByName(_run_base))


class MetropolisHastings(EventDrivenDiscreteHMC):
    """Flips of one random bit. The skew-reversible version, by Gagnon and Maire, flips only zeros
    or only ones, and changes over at each rejection."""

    def __init__(self, *, model: pm.Model, iterations: int, is_skew: bool) -> None:
        self._plan = int(iterations), is_skew
        super().__init__(directions="count", duration=1, refresh_rate=0, model=model)

    def _simulation(self) -> Simulation:
        return super()._simulation()._replace(kernel=ByName(_run_metropolis), length=self._plan)


@numba.njit
def _run_base(process: Process, left: float, rng: Generator) -> None:
    I, neighbours = pointer_to(process.buffer), process.neighbours
    while True:
        totals = process.exits.rate[: process.counters[EXITS]].cumsum()
        left -= rng.standard_exponential() / totals[-1]
        if left < 0:
            return
        slot = process.exits.slot[(totals < rng.random() * totals[-1]).sum()]
        jump(process, neighbours.variable[slot], move_of(I, process.sites, neighbours, slot))
        survey(process, 0)


@numba.njit
def _run_metropolis(process: Process, plan: tuple[int, bool], rng: Generator) -> None:
    (iterations, is_skew), I = plan, pointer_to(process.buffer)
    size, ones = process.sites.lower.size, 0
    for site in range(size):
        ones += value_at(I, site)
    heading = 1 if process.momentum[0] > 0 else -1
    for _ in range(iterations):
        choices = size - ones if heading > 0 else ones
        if is_skew and choices == 0:
            heading = -heading
            continue
        site = int(rng.random() * size)
        while is_skew and 1 - 2 * value_at(I, site) != heading:
            site = int(rng.random() * size)
        step = 1 - 2 * value_at(I, site)
        log_ratio = make(I, Move(site, step, site, 0))
        process.tally[0, RATIOS] += 1
        correction = choices / (size - choices + 1) if is_skew else 1.0
        if rng.random() < math.exp(log_ratio) * correction:
            ones += step
            process.running[LOGP_CHANGE] += log_ratio
            process.tally[0, JUMPS] += 1
        else:
            discard(I)
            heading = -heading
    process.momentum[0] = heading
