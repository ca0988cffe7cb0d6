"""The process as an update, with each chain's momentum and refresh clock."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from pymc.exceptions import SamplingError

from pymc_discrete_hmc.dynamics.process import arrays
from pymc_discrete_hmc.dynamics.process.arrays import (
    EXITS,
    LOGP_CHANGE,
    Exits,
    Process,
    Settings,
)
from pymc_discrete_hmc.dynamics.process.jumps import MAX_JUMPS, MAX_RATIOS
from pymc_discrete_hmc.dynamics.process.momentum import time_to_refresh
from pymc_discrete_hmc.dynamics.process.neighbours import Neighbours
from pymc_discrete_hmc.dynamics.process.rates import run_survey
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.dynamics.tally import JUMPS, NEAR
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import ByName, Call
from pymc_discrete_hmc.process.balance import Balance
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel

MAX_DIRECTION_ENTRIES = 2**25  # over all the neighbours of one state

Gradient = Callable[[Ints, Sequence[np.ndarray]], Floats]


class Design(NamedTuple):
    """All that the chains of one step have in common."""

    sites: Sites
    statistics: Statistics
    neighbours: Neighbours
    dimension: int  # of the momentum
    settings: Settings
    balance: Balance
    gradient: Gradient | None = None


class Simulation(NamedTuple):
    """How a draw is made."""

    kernel: ByName
    length: Any  # its argument that says how long a draw is
    length_options: str  # the user's names for that, for messages
    description: str


class ProcessUpdate(SiteUpdate):
    """A run of the process. Its kernel is called from Python, which explains its errors."""

    def __init__(
        self, density: CompiledDensity, design: Design, simulation: Simulation, is_recorded: bool
    ) -> None:
        super().__init__(density)
        self.design = design
        self.simulation = simulation
        self._is_recorded = is_recorded

    def start(self, context: Context) -> Kernel:
        tracker = Tracker.of(self.density, context)
        design = self.design
        memory = context.remember(lambda: new_memory(design, context.rng))
        chain = ProcessChain(tracker.target, design, context.rng, memory)
        chain.compile(self.simulation.kernel.function, self.simulation.length)
        if self._is_recorded:
            context.extras["dhmc_momentum"] = chain.process.momentum
        others = [context.state.values[variable] for variable in self.density.graph.others]

        tally = context.tally
        saves = context.saves
        energy = context.statistic("dhmc_kinetic_energy")

        def run() -> None:
            with clear_errors(self.density.space, chain, self.simulation.length_options):
                tracker.logp_change[0] = chain.draw(others, saves.item())
            tally[:, NEAR] = chain.process.tally
            energy[0] = chain.kinetic_energy

        return Kernel(tracker.moving(Call(run)))

    def describe(self) -> list[str]:
        momentum = f"{self.design.dimension:,} momenta"
        return [f"Run the process with {momentum}: {self.simulation.description}."]


def new_memory(design: Design, rng: Generator) -> tuple[Floats, Floats]:
    """The momentum, and the numbers of `Process.running`."""
    draw = rng.laplace if design.settings.is_laplace else rng.normal
    return draw(size=design.dimension), np.array([time_to_refresh(design.settings, rng), 0.0, 0.0])


class ProcessChain:
    """The arrays of one chain, and the calls of the kernels on them."""

    def __init__(
        self,
        target: Target,
        design: Design,
        rng: Generator,
        memory: tuple[Floats, Floats] | None = None,
    ) -> None:
        momentum, running = memory or new_memory(design, rng)
        self._settings = design.settings
        self._rng = rng
        self._surveyed: Ints | None = None  # the state that the exits describe
        self._others: list[np.ndarray] = []
        self._saves = 0
        exits = _empty_exits(design)
        counters = np.zeros(3, np.int64)
        gradient = np.zeros(target.state.size if design.gradient else 0)
        # The kernels hold only the addresses of these two.
        self._apply_balance = functools.partial(_apply_balance, design.balance, exits, counters)
        self._fill_gradient = functools.partial(
            _fill, gradient, design.gradient, target, self._others
        )
        self._target = target
        self.process = Process(
            buffer=target.buffer,
            sites=design.sites,
            statistics=design.statistics,
            neighbours=design.neighbours,
            settings=design.settings,
            exits=exits,
            momentum=momentum,
            gradient=gradient,
            apply_balance=id(self._apply_balance),
            fill_gradient=id(self._fill_gradient),
            tally=np.zeros((design.sites.kind.size, 4), np.int64),
            running=running,
            counters=counters,
        )

    @property
    def kinetic_energy(self) -> float:
        p = self.process.momentum
        return float(np.abs(p).sum() if self._settings.is_laplace else 0.5 * p @ p)

    def compile(self, kernel: Any, length: Any) -> None:
        """Choose the kernel that makes a draw, and its argument that says how long one is."""
        # Calling these skips Numba's look at the types, which takes longer than a short draw.
        types = tuple(map(numba.typeof, (self.process, length, self._rng)))
        self._survey = run_survey.compile(types[:1])
        self._run = kernel.compile(types)
        self._length = length

    def draw(self, others: Sequence[np.ndarray], saves: int = 0) -> float:
        """Returns the change in log density. `others` are the values of the other steps'
        variables, on which the target is conditioned. A new count of `saves` forgets the exits."""
        target = self._target
        is_surveyed = (
            saves == self._saves
            and self._surveyed is not None
            and np.array_equal(self._surveyed, target.state)
            and all(map(np.array_equal, others, self._others))
        )
        self._surveyed = None  # in case the kernel is interrupted
        self._saves = saves
        self.process.tally[...] = 0
        self.process.running[LOGP_CHANGE] = 0.0
        if not is_surveyed:
            self._others[:] = [value.copy() for value in others]
            self._survey(self.process)
        self._run(self.process, self._length, self._rng)
        self._surveyed = target.state.copy()
        return float(self.process.running[LOGP_CHANGE])


@contextlib.contextmanager
def clear_errors(space: Space, chain: ProcessChain, length_options: str) -> Iterator[None]:
    """Say what a kernel's bare exception means."""
    process = chain.process

    def name(variable: Any) -> str:
        return repr(space.members[variable].name)

    try:
        yield
    except arrays.RateOverflowError:
        raise SamplingError(
            f"A jump rate of {name(process.counters[arrays.CULPRIT])} overflowed. Use a "
            "bounded `balance` such as 'barker', scale the directions down, or start nearer "
            "the posterior with `initvals`."
        ) from None
    except arrays.DirectionError:
        raise SamplingError(
            f"A possible move of {name(process.counters[arrays.CULPRIT])} changed the "
            "directions by NaN or infinity. They must be finite at every possible state."
        ) from None
    except arrays.NoRoomError:
        raise LimitError(
            f"The directions of one state's neighbours have more than {MAX_DIRECTION_ENTRIES:,}"
            " entries. Use fewer expressions, or ones of which a move changes only a few."
        ) from None
    except arrays.RunawayError:
        raise SamplingError(
            f"{name(np.argmax(process.tally[:, JUMPS]))} jumps so often that one draw "
            f"would pass the limit of {MAX_JUMPS:,} jumps or {MAX_RATIOS:,} ratios. Reduce "
            f"{length_options}, scale the directions down, or use a bounded `balance` "
            "such as 'barker'."
        ) from None


def _empty_exits(design: Design) -> Exits:
    slots = design.neighbours.kind.size
    widest = design.statistics.changed.size + design.neighbours.graph.direction.shape[1]
    entries = min(slots * widest, max(MAX_DIRECTION_ENTRIES, 2 * slots))
    return Exits(
        slot=np.zeros(slots, np.int64),
        log_ratio=np.zeros(slots),
        rate=np.zeros(slots),
        start=np.zeros(slots + 1, np.int64),
        coordinate=np.empty(entries, np.int64),  # pages that stay unused cost no memory
        component=np.empty(entries),
        drift=np.zeros(design.dimension),
    )


def _apply_balance(balance: Balance, exits: Exits, counters: Ints) -> None:
    count = counters[EXITS]
    exits.rate[:count] *= balance(exits.log_ratio[:count])


def _fill(room: Floats, gradient: Any, target: Target, others: Sequence[np.ndarray]) -> None:
    room[:] = gradient(target.state, others)
