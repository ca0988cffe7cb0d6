"""A circuit that is ready to run. It pickles, and each chain links its own copy."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.running import machine
from pymc_discrete_hmc.gradients.running.lanes import LANES
from pymc_discrete_hmc.gradients.running.planner import Planner
from pymc_discrete_hmc.gradients.running.stages import HandedOver, Memory
from pymc_discrete_hmc.gradients.running.trees import motions
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.calls import Call, in_order

_NONE = np.zeros(0, np.int64)


class Running(NamedTuple):
    """The circuit's inputs are the first values of the memory."""

    memory: Memory
    prepare: Call  # for all that stands still
    evaluate: Call  # for the rest, the total and its slopes


class Plan:
    """For the sum of `terms` with its slopes in the `moving` inputs, and for the `outputs`.

    `use` is how often it will run, beside a gradient. With less, fewer loops are compiled.
    """

    def __init__(
        self,
        circuit: Circuit,
        terms: Terms,
        moving: Ints,
        outputs: Ints = _NONE,
        use: float = 1.0,
    ) -> None:
        planner = Planner(circuit, motions(circuit, moving), terms, outputs, use)
        self.outputs = planner.address[outputs]
        self._still, self._moving = planner.stages
        self._terms = Terms(planner.address[terms.nodes], terms.weights)
        self._terms = self._terms.where(self._terms.nodes >= 0)
        placed = np.flatnonzero(planner.address >= 0)
        constants = placed[circuit.nodes.op[placed] == o.CONSTANT]
        self._constants = planner.address[constants], circuit.nodes.low[constants]
        self.size = (planner.size // LANES + 2) * LANES  # a loop may read past its last run
        self.preparation_cost = sum(stage.cost for stage in self._still) / 2  # it has no slopes
        self.cost = sum(stage.cost for stage in self._moving)

    @property
    def in_python(self) -> list[str]:
        """The Ops that every evaluation hands to PyTensor."""
        names = (x.block.name for x in self._moving if isinstance(x, HandedOver))
        return list(dict.fromkeys(filter(None, names)))

    def link(self, wants_slopes: bool) -> Running:
        memory = Memory.of_size(self.size)
        addresses, values = self._constants
        memory.values[addresses] = values
        prepare = [call for stage in self._still for call in stage.link(memory, False)[0]]
        passes = [stage.link(memory, wants_slopes) for stage in self._moving]
        forward = [call for calls, _ in passes for call in calls]
        backward = [call for _, calls in reversed(passes) for call in calls]
        seed = Call(machine.seed, memory.whole, self.size, *self._terms, memory.total)
        return Running(memory, in_order(*prepare), in_order(*forward, seed, *backward))
