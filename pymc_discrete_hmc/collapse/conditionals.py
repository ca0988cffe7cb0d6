"""The joint law of the collapsed parents given the other variables, as calls on a chain's state."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.block import Block, Parent
from pymc_discrete_hmc.collapse.statistics import for_numpy
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.dynamics.conditionals.tasks import DRAW, MEASURE, OVERRELAX
from pymc_discrete_hmc.model.formula import Formula
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import ByName, Call, copying, in_order
from pymc_discrete_hmc.tuning import costs

_NEAR_UNDERFLOW = 300.0  # for a parent's log or log odds


class _BlockLaw:
    """One block's conditional law, without its graphs."""

    def __init__(self, block: Block) -> None:
        self.parents = block.parents
        self.size = sum(math.prod(parent.shape) for parent in block.parents)
        self._law = ByName(block.conditional)
        self._work_size = block.work_size

    def tasks(self, u: Floats, density: Floats, rng: Generator, *arguments: Floats) -> list[Call]:
        """A call for each task, in the order of their numbers."""
        law = self._law.function
        work = np.empty(self._work_size)
        tasks = DRAW, OVERRELAX, MEASURE
        return [Call(law, task, u, density, rng, work, *arguments) for task in tasks]


class LinkedConditionals(NamedTuple):
    """After `measure`, `log_densities` sum to the log density of the state's parents."""

    draw: Call
    overrelax: Call
    measure: Call
    log_densities: Floats


class Conditionals:
    """`values` are the parents' value variables. The step does not claim the `extras` of them."""

    def __init__(
        self, view: ModelView, blocks: Sequence[Block], extras: Sequence[Variable] = ()
    ) -> None:
        self.extras = list(extras)
        self.parents = [parent for block in blocks for parent in block.parents]
        self.values = [parent.value for parent in self.parents]
        self._laws = list(map(_BlockLaw, blocks))
        self._counts = [len(block.arguments) for block in blocks]
        arguments = view.in_values(for_numpy([x for block in blocks for x in block.arguments]))
        others = [v for v in view.inputs if v not in self.values]
        self._arguments = Formula(others, arguments, view.value_facts)
        self.cost = self._arguments.cost + costs.PARENT * sum(law.size for law in self._laws)

    @property
    def given(self) -> list[Variable]:
        """The variables on which the law depends."""
        return self._arguments.inputs

    def link(self, state: State, rng: Generator) -> LinkedConditionals:
        inputs = self._arguments.inputs
        evaluate, arrays = self._arguments.link([state.values[v] for v in inputs])
        prepare = state.derived(inputs, evaluate).update
        remaining = iter(arrays)
        densities = np.zeros((len(self._laws), 2))  # each law's own, and its parents' Jacobians
        draws: list[Call] = []
        steps: list[Call] = []
        measures: list[Call] = []
        for law, count, density in zip(self._laws, self._counts, densities, strict=True):
            u = np.zeros(law.size)
            tasks = law.tasks(u, density[:1], rng, *itertools.islice(remaining, count))
            read, write = _conversions(law.parents, state, u, density[1:])
            draws += tasks[DRAW], write
            steps += read, tasks[OVERRELAX], write
            measures += read, tasks[MEASURE]
        measured = state.derived([*inputs, *self.values], prepare, *measures)
        draw = [state.writing(self.values, prepare, *draws)]
        if all(map(_is_plain, self.parents)):  # else the density is that of a rounded value
            draw.append(measured.accept)
        overrelax = state.writing(self.values, prepare, *steps)
        return LinkedConditionals(in_order(*draw), overrelax, measured.update, densities.ravel())

    def moderated(self, point: Point) -> Point:
        """The point's parents, brought in to where the model's graph is accurate."""
        return {x.value.name: x.moderated(point[x.value.name]) for x in self.parents}

    def is_near_underflow(self, state: State) -> bool:
        bounded = (x for x in self.parents if x.coordinates.transforms)
        sizes = (abs(x.coordinates_of(state.values[x.value])).max() for x in bounded)
        return not all(size < _NEAR_UNDERFLOW for size in sizes)


def _is_direct(parent: Parent) -> bool:
    """Whether the value variable is in its family's coordinates."""
    return not parent.is_natural or not parent.coordinates.transforms


def _is_plain(parent: Parent) -> bool:
    return _is_direct(parent) and parent.value.dtype == "float64"


def _conversions(
    parents: Sequence[Parent], state: State, u: Floats, jacobian: Floats
) -> tuple[Call, Call]:
    """From the state to the coordinates `u`, and back."""
    values = [state.values[parent.value] for parent in parents]
    parts = np.split(u, np.cumsum([math.prod(parent.shape) for parent in parents])[:-1])
    if all(map(_is_direct, parents)):
        return copying(values, parts), copying(parts, values)

    def read() -> None:
        jacobian[0] = 0.0
        for parent, value, part in zip(parents, values, parts, strict=True):
            coordinates = parent.coordinates_of(value)
            part[:] = coordinates.ravel()
            jacobian[0] -= parent.coordinates.log_jacobian(coordinates) if parent.is_natural else 0

    def write() -> None:
        for parent, value, part in zip(parents, values, parts, strict=True):
            value[...] = parent.value_at(part)

    return Call(read), Call(write)


class PointConditionals:
    """The same law for points in Python, as checks and audits need it."""

    def __init__(self, conditionals: Conditionals, state: State, rng: Generator) -> None:
        self._values = conditionals.values
        self._state = state
        self._linked = conditionals.link(state, rng)

    def draw(self, point: Mapping[str, np.ndarray]) -> Point:
        """The parents, given the rest of a point of positive probability."""
        self._state.take(point)
        self._linked.draw()
        return self._state.to_point(self._values)

    def log_density(self, point: Point) -> float:
        self._state.take(point)
        self._linked.measure()
        return float(self._linked.log_densities.sum())
