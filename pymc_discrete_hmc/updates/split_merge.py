"""Splitting and merging whole clusters, with their components' parameters if they have any."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.clustering import (
    LOG_PROPOSAL,
    NUMBERS,
    PLAN_SIZE,
    RATIOS,
    ROWS,
    THIRD,
    Clustering,
)
from pymc_discrete_hmc.dynamics.component_fit import Fit, forget, improve, propose
from pymc_discrete_hmc.dynamics.split_merge import Stages, attempt
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update, Variables, listed

_MAX_PARAMETERS = 40  # of a component. With more, a proposal that ignores their ties seldom passes
_ROUNDS = 5  # of the last fit
_PER_RATIO, _PER_ITEM = 30.0, 10.0  # nanoseconds of the kernel's own


def split_merges(
    groups: Sequence[Components], density: CompiledDensity, movable: Variables
) -> list[Update]:
    """One update for each group in which it may pay. `movable` are continuous variables."""
    updates: list[Update] = []
    sampled = {member.value for member in density.space.members}
    for group in groups:
        if group.count < 2 or len(group.sites) < 2 or not _shares_labels(group, density):
            continue
        variables = {variable for component in group.parameters for variable, _ in component}
        sizes = {sum(len(elements) for _, elements in component) for component in group.parameters}
        is_fitted = len(sizes) == 1 and 0 < max(sizes) <= _MAX_PARAMETERS
        if is_fitted and variables <= movable.intersection(density.graph.others):
            updates.append(SplitMerge(group, density, frozenset(variables)))
        # Labels alone gain nothing where they are independent, or each follows a discrete centre.
        elif not (density.is_independent or variables & sampled):
            updates.append(SplitMerge(group, density))
    return updates


def _shares_labels(group: Components, density: CompiledDensity) -> bool:
    lower, upper = density.space.sites.lower[group.sites], density.space.sites.upper[group.sites]
    return bool(np.all(lower == group.lower) and np.all(upper == group.lower + group.count - 1))


class SplitMerge(SiteUpdate):
    """One attempt. It proposes the components' elements of `parameters` with the labels."""

    def __init__(
        self, group: Components, density: CompiledDensity, parameters: Variables = frozenset()
    ) -> None:
        super().__init__(density)
        self.group = group
        self.parameters = parameters
        self.moves |= parameters

    def start(self, context: Context) -> Kernel:
        tracker, state = Tracker.of(self.density, context), context.state
        sampled = [member.value for member in state.space.members]
        written = state.writing(sampled, copying([tracker.target.state], [state.sites]))
        clustering = self._clustering(tracker, context.rng)
        if self.parameters:
            note, stages = self._fitting(context, clustering, written)
        else:
            restart, note = in_order(written, tracker.sync), in_order()
            stages = Stages(restart, restart, restart, restart, in_order(), in_order(), False)
        move = attempt(clustering, stages, context.statistic("dhmc_cluster_moves"))
        prices = np.array([self.density.ratio_cost + _PER_RATIO, _PER_ITEM * clustering.sites.size])
        charge = Call(_charge, clustering.plan[RATIOS:], prices, context.cost)
        return Kernel(in_order(tracker.require_possible, note, move, charge))

    def _clustering(self, tracker: Tracker, rng: Generator) -> Clustering:
        sites = np.array(self.group.sites, np.int64)
        return Clustering(
            buffer=tracker.target.buffer,
            logp=tracker.logp,
            sites=sites,
            lower=int(self.group.lower),
            rows=np.zeros((ROWS, sites.size), np.int64),
            sizes=np.zeros(self.group.count, np.int64),
            scores=np.zeros(sites.size),
            plan=np.zeros(PLAN_SIZE, np.int64),
            numbers=np.zeros(NUMBERS),
            rng=rng,
        )

    def _fitting(
        self, context: Context, clustering: Clustering, written: Call
    ) -> tuple[Call, Stages]:
        """The call that notes the present parameters, and the stages."""
        tracker, state = Tracker.of(self.density, context), context.state
        owners = [(v, k) for parts in self.group.parameters for v, ks in parts for k in ks]
        start = np.array([self.density.graph.others[v].flat[k] for v, k in owners], float)
        values, widths, old, new = np.zeros((4, start.size))
        reads, writes = [], []
        for variable in self.parameters:
            held, (places, elements) = state.values[variable].reshape(-1), _of(variable, owners)
            reads.append(Call(_transfer, old, places, held, elements))
            writes.append(Call(_transfer, held, elements, values, places))
        evaluate = in_order(state.writing(self.parameters, *writes), tracker.sync)
        size, address = start.size // self.group.count, evaluate.cell.ctypes.data
        involved = clustering.plan[: THIRD + 1]
        results = tracker.logp, clustering.numbers[LOG_PROPOSAL:]
        fit = Fit(values, widths, old, start, involved, size, address, *results, context.rng)
        recall, settle = copying([old], [values]), Call(improve, fit, 3, _ROUNDS)
        return in_order(*reads), Stages(
            to_launch=in_order(recall, Call(forget, fit), written, evaluate),
            to_old=in_order(recall, written, evaluate),
            to_new=in_order(copying([new], [values]), written, evaluate),
            draw=in_order(settle, Call(propose, fit, 1), copying([values], [new]), evaluate),
            weigh=in_order(settle, Call(propose, fit, 0)),
            fit=Call(improve, fit, 2, 1),
            has_parameters=True,
        )

    def describe(self) -> list[str]:
        labels = listed(self.group.labels)
        along = f", together with {listed(self.parameters)}" if self.parameters else ""
        return [f"Offer to split or merge clusters of {labels}{along}{self.condition}."]


def _of(variable: Variable, owners: Sequence[tuple[Variable, int]]) -> tuple[Ints, Ints]:
    """The variable's places among all parameters, and its elements there."""
    places = [place for place, (owner, _) in enumerate(owners) if owner is variable]
    return np.array(places, np.int64), np.array([owners[k][1] for k in places], np.int64)


@routine
def _transfer(destination: np.ndarray, places: Ints, source: np.ndarray, origins: Ints) -> None:
    for k in range(places.size):
        destination[places[k]] = source[origins[k]]


@routine
def _charge(ratios: Ints, prices: Floats, cost: Floats) -> None:
    """The tracker charges for the restarts."""
    cost[0] += ratios[0] * prices[0] + prices[1]
    ratios[0] = 0
