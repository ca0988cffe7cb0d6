"""The base of the steps that simulate the process, exactly or not."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.process import arrays
from pymc_discrete_hmc.dynamics.process.arrays import FAULTS, JUMPS, POSSIBLE, RATIOS, Settings
from pymc_discrete_hmc.dynamics.process.jumps import MAX_JUMPS, MAX_RATIOS
from pymc_discrete_hmc.dynamics.process.neighbours import Graph
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.directions import DirectionBasis, LinearStatistic, assemble, follow
from pymc_discrete_hmc.model.trials import perturbations
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.process import graph, reach
from pymc_discrete_hmc.process.balance import Balance
from pymc_discrete_hmc.process.chain import (
    MAX_DIRECTION_ENTRIES,
    Design,
    Gradient,
    ProcessChain,
)
from pymc_discrete_hmc.process.slots import MOVED_BY, neighbours_of, slot_kind
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps import options
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.explain import describe_ratios
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.recording import declare


class ProcessStep(DiscreteStep):
    """A subclass checks its options, and says which kernel makes a draw."""

    stats_dtypes_shapes = COMMON_STATS
    _length_options: str  # those that set the length of a draw, for messages
    _cure_for_obstacles = "Add an expression that it does change, or use directions='site'."

    def __init__(
        self,
        vars: Any,
        *,
        directions: str | list[Variable] | None,
        edges: graph.Edges | None,
        settings: Settings,
        balance: Any,
        record_momentum: Any,
        model: Any,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        """`directions` is None if the edges bring their own."""
        self._directions, self._edges, self._balance = directions, edges, Balance(balance)
        self._settings = settings._replace(balance=self._balance.code)
        self._records_momentum = options.flag("record_momentum", record_momentum)
        super().__init__(vars, model, rng, initial_point, compile_kwargs)
        if self._records_momentum:
            declare(self, {"dhmc_momentum": (np.float64, [self._design.dimension])})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_chain": None}

    @abstractmethod
    def _kernel(self) -> tuple[Any, Any]:
        """The kernel that makes a draw, and its argument that says how long one is."""

    @abstractmethod
    def _describe_dynamics(self) -> str:
        """For `explain`."""

    def _gradient(self, problem: Problem) -> Gradient | None:
        return None

    def explain(self) -> str:
        """What the step will do with this model, and what makes it slow, if anything does."""
        problem, design, given = self._current_problem(), self._design, self._directions
        named = given if isinstance(given, str) else ", ".join(map(str, given or ["by edge"]))
        variables = [
            f"  {member.name}: {member.size:,} {'site' if member.size == 1 else 'sites'}, "
            f"moved by {MOVED_BY[kind]}"
            for member, kind in zip(problem.space.members, self._kinds, strict=True)
        ]
        return "\n".join(
            [
                "Variables:",
                *variables,
                f"Neighbours: up to {design.neighbours.kind.size:,}, all visited in each pass.",
                f"Directions: {named}. The momentum has dimension {design.dimension:,}.",
                f"Rates: {'stratified' if design.settings.stratified else 'locally balanced'}, "
                f"with {self._balance.name}.",
                f"Dynamics: {self._describe_dynamics()}.",
                "Collapsed: nothing. Only DiscreteHMC collapses.",
                *describe_ratios(problem.target, problem.verified.failure),
            ]
        )

    def _build(self, space: Space, point: Point) -> Problem:
        followed, dimension = self._follow(space, point)
        problem = Problem(
            self._model, space, point, followed.expressions, self._compile_kwargs, self._live_data
        )
        has_pairs, has_graph = self._directions == "label_pairs", self._edges is not None
        self._kinds = [slot_kind(member, has_pairs, has_graph) for member in space.members]
        neighbours = neighbours_of(space, self._kinds, self._graph(problem, point))
        self._design = Design(
            space.sites, followed.statistics, neighbours, dimension, self._settings, self._balance
        )._replace(gradient=self._gradient(problem))
        self._is_examined = has_graph or not followed.expressions
        if not self._is_examined and _could_load(problem, point):
            self._examine(problem, point, may_orient=True)
        # Compile the kernels here, so that workers inherit them or find them in the cache.
        chain = ProcessChain(problem.target, self._design, np.random.default_rng(0))
        chain.compile(*self._kernel())
        problem.start_chain()
        return problem

    def _follow(self, space: Space, point: Point) -> tuple[DirectionBasis, int]:
        """The statistics, and the dimension of the momentum."""
        if self._edges is not None:
            graph.node_count(space, self._edges.pairs)
        if self._directions is None:
            followed = assemble([], 0, [LinearStatistic()])
        else:
            followed = follow(self._directions, self._model, space, point)
        dimension = followed.is_dense.size + (self._edges.directions.shape[1] if self._edges else 0)
        if self._settings.stratified and dimension != 1:
            names = ", ".join(repr(member.name) for member in space.members)
            raise ValueError(
                f"`stratified` needs a one-dimensional direction, but the directions of {names} "
                f"have dimension {dimension}. Give one scalar expression, such as a sum."
            )
        return followed, dimension

    def _graph(self, problem: Problem, point: Point) -> Graph:
        if (edges := self._edges) is None:
            return graph.no_graph()
        nodes, others = graph.node_count(problem.space, edges.pairs), _nearby(problem, point)
        states = np.arange(nodes)[:, None]
        directions: Floats = edges.directions if edges.directions.size else np.diff(edges.pairs)
        if problem.density.statistics:
            values = np.array(list(map(reach.statistic_function(problem.density, others), states)))
            directions = values[edges.pairs[:, 1]] - values[edges.pairs[:, 0]]
        problem.target.condition_on(others)
        is_possible = np.isfinite([problem.target.restart(state) for state in states])
        name = problem.space.members[0].name
        if apart := graph.separated_nodes(edges.pairs, is_possible):
            raise ValueError(
                f"No path of possible values joins the values {apart[0]} and {apart[1]} of "
                f"{name!r}, so one is unreachable from the other. Add to `edges`."
            )
        is_open = directions.any(axis=1) | (self._settings.extra_rate > 0)
        if apart := graph.separated_nodes(edges.pairs[is_open], is_possible):
            raise ValueError(
                f"The value {apart[1]} of {name!r} is unreachable from {apart[0]}: no jump crosses "
                "an edge whose direction is 0. Change the directions, or set `extra_rate` above 0."
            )
        return graph.graph_of(edges, nodes, directions[:, 0])

    def _examine(self, problem: Problem, point: Point, may_orient: bool) -> None:
        """Try out a user's expressions. The target must hold a possible state, and keeps it."""
        target, start = problem.target, problem.target.state.copy()
        plain = self._design._replace(settings=Settings(), gradient=None)
        chain, obstacle = ProcessChain(target, plain, np.random.default_rng(0)), None
        with self._clear_errors(problem.space, chain):
            if may_orient and self._settings.stratified:
                self._design.neighbours.heading[:] = reach.headings(chain.process, start)
            if self._settings.extra_rate == 0:
                statistic = reach.statistic_function(problem.density, _nearby(problem, point))
                obstacle = reach.find_obstacle(problem.space, target, chain.process, statistic)
        target.restart(start)
        if obstacle:
            raise ValueError(
                f"The directions leave states unreachable: they stay the same when {obstacle}, so "
                f"that move is never made. {self._cure_for_obstacles}"
            )
        self._is_examined = True

    def _start_chain(self, point: Point) -> None:
        if not self._is_examined:  # no possible state was known when the step was built
            # The orientation stays: it must not depend on which chain came first.
            self._examine(self._problem, point, may_orient=False)
        self._chain = ProcessChain(self._problem.target, self._design, self.rng)
        self._chain.compile(*self._kernel())

    def _move(self, point: Point) -> tuple[float, dict[str, Any]]:
        problem, chain = self._problem, self._chain
        with self._clear_errors(problem.space, chain):
            logp_change = chain.draw(problem.target, problem.others_at(point))
        tally = chain.process.tally
        self._watch.note_faults(tally[:, FAULTS], problem.target.take_error)
        self._watch.note_draw(problem.target.state, tally[:, POSSIBLE], self.tune)
        totals = tally.sum(axis=0)
        stats = {
            "dhmc_ratios": totals[RATIOS],
            "dhmc_jumps": totals[JUMPS],
            "dhmc_kinetic_energy": chain.kinetic_energy,
        }
        if self._records_momentum:
            stats["dhmc_momentum"] = chain.process.momentum.copy()
        return logp_change, stats

    @contextlib.contextmanager
    def _clear_errors(self, space: Space, chain: ProcessChain) -> Iterator[None]:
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
                f"{self._length_options}, scale the directions down, or use a bounded `balance` "
                "such as 'barker'."
            ) from None


def _nearby(problem: Problem, point: Point) -> list[np.ndarray]:
    """Values of the other variables. At the start itself, a coefficient of 0 may hide a site."""
    return list(next(iter(perturbations(problem.others_at(point), np.random.default_rng(0)))))


def _could_load(problem: Problem, point: Point) -> bool:
    try:
        problem.load(point, np.random.default_rng(0))
    except SamplingError:  # a chain may yet get a better start
        return False
    return True
