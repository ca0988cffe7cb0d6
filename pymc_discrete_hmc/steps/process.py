"""The base of the steps that simulate the process, exactly or not."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.process.arrays import Settings
from pymc_discrete_hmc.dynamics.process.neighbours import Graph
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.directions import DirectionBasis, LinearStatistic, assemble, follow
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.trials import perturbations
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.process import graph, reach
from pymc_discrete_hmc.process.balance import Balance
from pymc_discrete_hmc.process.slots import MOVED_BY, neighbours_of, slot_kind
from pymc_discrete_hmc.process.update import (
    Design,
    Gradient,
    ProcessChain,
    ProcessUpdate,
    Simulation,
    clear_errors,
)
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.sampler.chain import Chain
from pymc_discrete_hmc.sampler.explain import describe_ratios
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps import options
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.recording import declare
from pymc_discrete_hmc.updates.schedule import Schedule


class ProcessStep(DiscreteStep):
    """A subclass checks its options, and says which kernel makes a draw."""

    stats_dtypes_shapes = COMMON_STATS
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
        self._directions = directions
        self._edges = edges
        self._balance = Balance(balance)
        self._settings = settings._replace(balance=self._balance.code)
        self._records_momentum = options.flag("record_momentum", record_momentum)
        super().__init__(vars, model, rng, initial_point, compile_kwargs)
        if self._records_momentum:
            declare(self, {"dhmc_momentum": (np.float64, [self._design.dimension])})

    @abstractmethod
    def _simulation(self) -> Simulation:
        """How a draw is made."""

    def _gradient(self, density: CompiledDensity) -> Gradient | None:
        return None

    def explain(self) -> str:
        """What the step will do with this model, and what makes it slow, if anything does."""
        density = self._current_sampler().density
        design, given = self._design, self._directions
        named = given if isinstance(given, str) else ", ".join(map(str, given or ["by edge"]))
        variables = [
            f"  {member.name}: {member.size:,} {'site' if member.size == 1 else 'sites'}, "
            f"moved by {MOVED_BY[kind]}"
            for member, kind in zip(density.space.members, self._kinds, strict=True)
        ]
        return "\n".join(
            [
                "Variables:",
                *variables,
                f"Neighbours: up to {design.neighbours.kind.size:,}, all visited in each pass.",
                f"Directions: {named}. The momentum has dimension {design.dimension:,}.",
                f"Rates: {'stratified' if design.settings.stratified else 'locally balanced'}, "
                f"with {self._balance.name}.",
                f"Dynamics: {self._simulation().description}.",
                "Collapsed: nothing. Only DiscreteHMC collapses.",
                *describe_ratios(density),
            ]
        )

    def _configure(self, prepared: PreparedModel) -> Sampler:
        space = prepared.space
        followed, dimension = self._follow(space, prepared.point)
        density = prepared.compile(prepared.terms, followed.expressions)
        has_pairs, has_graph = self._directions == "label_pairs", self._edges is not None
        self._kinds = [slot_kind(member, has_pairs, has_graph) for member in space.members]
        neighbours = neighbours_of(space, self._kinds, self._graph(density))
        self._design = Design(
            space.sites,
            followed.statistics,
            neighbours,
            dimension,
            self._settings,
            self._balance,
            self._gradient(density),
        )
        self._is_examined = has_graph or not followed.expressions
        others = list(density.graph.others.values())
        if not self._is_examined and density.possible_sites is not None:
            self._examine(density, density.possible_sites.copy(), others, may_orient=True)
        update = ProcessUpdate(density, self._design, self._simulation(), self._records_momentum)
        return Sampler(prepared, Schedule(update), self._statistics, density)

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

    def _graph(self, density: CompiledDensity) -> Graph:
        if (edges := self._edges) is None:
            return graph.no_graph()
        nodes = graph.node_count(density.space, edges.pairs)
        others = _nearby(list(density.graph.others.values()))
        states = np.arange(nodes)[:, None]
        directions: Floats = edges.directions if edges.directions.size else np.diff(edges.pairs)
        if density.graph.statistics:
            values = np.array(list(map(reach.statistic_function(density.graph, others), states)))
            directions = values[edges.pairs[:, 1]] - values[edges.pairs[:, 0]]
        target = Target(density.blueprint)
        target.condition_on(others)
        is_possible = np.isfinite([target.restart(state) for state in states])
        name = density.space.members[0].name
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

    def _examine(
        self, density: CompiledDensity, start: Ints, others: list[np.ndarray], may_orient: bool
    ) -> None:
        """Try out a user's expressions, from a possible state."""
        target = Target(density.blueprint)
        target.condition_on(others)
        target.restart(start)
        plain = self._design._replace(settings=Settings(), gradient=None)
        chain = ProcessChain(target, plain, np.random.default_rng(0))
        obstacle = None
        with clear_errors(density.space, chain, self._simulation().length_options):
            if may_orient and self._settings.stratified:
                self._design.neighbours.heading[:] = reach.headings(chain.process, start)
            if self._settings.extra_rate == 0:
                statistic = reach.statistic_function(density.graph, _nearby(others))
                obstacle = reach.find_obstacle(density.space, target, chain.process, statistic)
        if obstacle:
            raise ValueError(
                f"The directions leave states unreachable: they stay the same when {obstacle}, so "
                f"that move is never made. {self._cure_for_obstacles}"
            )
        self._is_examined = True

    def _start_chain(self, point: Point) -> tuple[Chain, Point]:
        chain, point = super()._start_chain(point)
        if not self._is_examined:  # no possible state was known when the step was built
            # The orientation stays: it must not depend on which chain came first.
            density, state = self._sampler.density, chain.state
            others = [state.values[variable] for variable in density.graph.others]
            self._examine(density, state.sites.copy(), others, may_orient=False)
        return chain, point


def _nearby(others: list[np.ndarray]) -> list[np.ndarray]:
    """Values of the other variables. At the start itself, a coefficient of 0 may hide a site."""
    return list(next(iter(perturbations(others, np.random.default_rng(0)))))
