"""The exact algorithm of Barboni, Grazzi and Zanella."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.process.arrays import Settings
from pymc_discrete_hmc.dynamics.process.exact import run_exact
from pymc_discrete_hmc.dynamics.process.jumps import MAX_JUMPS
from pymc_discrete_hmc.model.directions import NAMED_DIRECTIONS, checked_directions
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.calls import ByName
from pymc_discrete_hmc.process.graph import Edges, checked_edge_directions, checked_pairs
from pymc_discrete_hmc.process.update import Simulation
from pymc_discrete_hmc.steps import options
from pymc_discrete_hmc.steps.process import ProcessStep


class EventDrivenDiscreteHMC(ProcessStep):
    """Discrete Hamiltonian dynamics, simulated exactly from jump to jump.

    This is Algorithm 1 of Barboni, Grazzi and Zanella, "Hamiltonian dynamics for sampling on
    discrete spaces". Each jump evaluates every neighbour and nothing is tuned, so for everyday
    sampling prefer `DiscreteHMC`. The momentum and the refresh clock carry on from draw to draw.

    Parameters
    ----------
    vars
        The variables to sample. By default, every discrete one. PyMC assigns steps to the rest.
    directions
        What the momentum pushes. ``"count"`` means the label counts of a Categorical with three
        or more labels, and the sum of any other variable. ``"site"`` gives a momentum to each
        site, or to each item of a permutation, and ``"label_pairs"`` to each pair of labels.
        PyTensor expressions of the variables, one or a list, name any other quantity. With
        `edges` it may also be an array, with a number or a vector for each edge.
    duration
        The process time between draws. Base rates are divided by the number of neighbours, so a
        unit of time holds about one jump or less, whatever the size of the model.
    refresh_rate
        Refreshes of the momentum in a unit of time. With 0 there are none, and the chain may
        then not reach the whole posterior.
    refresh
        ``"periodic"`` or ``"exponential"``: the times between refreshes.
    persistence
        The share of momentum that a refresh keeps, from 0 up to but not including 1.
    momentum
        ``"gaussian"`` or ``"laplace"``.
    balance
        ``"barker"``, ``"sqrt"``, ``"min"``, or a positive function with ``G(t) = t G(1/t)``.
    stratified
        Whether upward and downward moves are normalised apart. It needs one-dimensional momentum.
    extra_rate
        Adds this multiple of the base rate to every jump, whatever the momentum.
    edges
        Pairs of values of one scalar Categorical, each listed once. They replace its neighbours.
        An edge's direction is that from its first value to its second.
    record_momentum
        Whether each draw reports its momentum, as the statistic ``dhmc_momentum``.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. `compile_kwargs` applies to the operations that PyTensor runs.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.Bernoulli("z", 0.3, shape=10)
    ...     step = EventDrivenDiscreteHMC(directions="count", duration=10, refresh_rate=0.1)
    ...     idata = pm.sample(step=step)
    """

    name = "event_driven_discrete_hmc"
    _cure_for_obstacles = "Add an expression that it does change, or set `extra_rate` above 0."

    def __init__(
        self,
        vars: Any = None,
        *,
        directions: Any,
        duration: float,
        refresh_rate: float,
        refresh: str = "periodic",
        persistence: float = 0.0,
        momentum: str = "gaussian",
        balance: str | Callable[[float], float] = "barker",
        stratified: bool = False,
        extra_rate: float = 0.0,
        edges: Any = None,
        record_momentum: bool = False,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._duration = options.positive("duration", duration)
        options.choice("momentum", momentum, ("gaussian", "laplace"))
        options.choice("refresh", refresh, ("periodic", "exponential"))
        settings = Settings(
            is_laplace=momentum == "laplace",
            stratified=options.flag("stratified", stratified),
            extra_rate=options.not_negative("extra_rate", extra_rate),
            refresh_rate=options.not_negative("refresh_rate", refresh_rate),
            is_exponential=refresh == "exponential",
            persistence=options.share("persistence", persistence),
        )
        if settings.refresh_rate * self._duration > MAX_JUMPS:
            raise ValueError(
                f"One draw would refresh the momentum more than {MAX_JUMPS:,} times. Reduce "
                "`refresh_rate` or `duration`."
            )
        checked, graph = _directions_and_edges(directions, edges)
        super().__init__(
            vars,
            directions=checked,
            edges=graph,
            settings=settings,
            balance=balance,
            record_momentum=record_momentum,
            model=model,
            rng=rng,
            initial_point=initial_point,
            compile_kwargs=compile_kwargs,
        )

    def _simulation(self) -> Simulation:
        law = "Laplace" if self._settings.is_laplace else "Gaussian"
        how = f"exact, with {law} momentum, for a time of {self._duration:g} in each draw"
        return Simulation(ByName(run_exact), self._duration, "`duration`", how)


def _directions_and_edges(
    directions: Any, edges: Any
) -> tuple[str | list[Variable] | None, Edges | None]:
    if edges is None:
        return checked_directions(directions, NAMED_DIRECTIONS), None
    pairs = checked_pairs(edges)
    listed = directions if isinstance(directions, list | tuple) else [directions]
    if any(isinstance(entry, str | Variable) for entry in listed):
        no_columns = np.zeros((len(pairs), 0))
        return checked_directions(directions, NAMED_DIRECTIONS), Edges(pairs, no_columns)
    return None, Edges(pairs, checked_edge_directions(directions, len(pairs)))
