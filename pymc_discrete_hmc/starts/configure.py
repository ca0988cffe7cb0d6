"""Which updates a model's tries get. They are made of what its schedule has already compiled."""

from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.model.variables import (
    continuous_variables,
    default_start,
    has_known_prior,
    improper_variables,
)
from pymc_discrete_hmc.ops import regression
from pymc_discrete_hmc.sampler.alternation import cluster_moves
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.starts.tries import SearchPlan
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.nuts import Nuts, NutsSettings
from pymc_discrete_hmc.updates.schedule import InOrder, Schedule
from pymc_discrete_hmc.updates.screened_flips import ScreenedFlips
from pymc_discrete_hmc.updates.seating import DrawCounts
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from pymc_discrete_hmc.updates.update import Update

_SHALLOW = NutsSettings(max_treedepth=4)
_MOST_SLICED = 32  # elements
_FEW_INDICATORS = 24
_MOST_SITES = 1_000_000


def search_plan(parts: Parts, schedule: Schedule) -> SearchPlan | None:
    """None if every draw is independent of the last, or if the model is too large."""
    prepared, model = parts.prepared, parts.prepared.model
    updates = [x for x in schedule.walk() if not isinstance(x, InOrder)]
    is_exact = all(isinstance(x, RedrawSites) for x in updates) and not prepared.others
    if is_exact or prepared.space.sites.lower.size > _MOST_SITES:
        return None
    ours = {*prepared.owned, *parts.sliced, *parts.collapse.values}
    continuous, given_sites, settling = _continuous_updates(parts, updates)
    held = set(model.value_vars).difference(prepared.sampled, continuous, parts.collapse.values)
    start = default_start(model) if prepared.has_given_point else prepared.point
    initvals = {
        model.rvs_to_values[k].name for k, x in model.rvs_to_initial_values.items() if x is not None
    }
    return SearchPlan(
        density=parts.density,
        groups=parts.components,
        indicators=_indicators(parts),
        cluster_moves=cluster_moves(parts, frozenset(continuous)),
        given_sites=InOrder(*given_sites),
        settling=InOrder(*settling),
        parents=InOrder(*parts.parent_draws()),
        continuous=continuous,
        improper=improper_variables(model),
        borrowed=[*(v for v in continuous if v not in ours), *parts.borrowed_parents],
        default={name: x for name, x in start.items() if name not in initvals},
        holds_all=not any(prepared.others[v].size for v in held),
        overhead=costs.TRACE + costs.draw_overhead(parts.has_other_steps),
        # A number of components wanders so slowly that a short try takes any value for a mode.
        has_telling_tries=not any(isinstance(x, DrawCounts) for x in updates),
    )


def _indicators(parts: Parts) -> list[int]:
    """Large binary variables beside as many coefficients, or behind a collapsed regression."""
    labels = {variable for group in parts.components for variable in group.labels}
    ops = (v.owner.op for v in ancestors(parts.density.graph.terms) if v.owner)
    has_regression = any(type(op).__module__ == regression.__name__ for op in ops)
    longest = max((x.size for x in parts.prepared.others.values()), default=0)
    return [
        number
        for number, member in enumerate(parts.prepared.space.members)
        if member.is_binary and member.value not in labels and member.size > _FEW_INDICATORS
        if has_regression or longest >= member.size
    ]


def _continuous_updates(
    parts: Parts, updates: list[Update]
) -> tuple[list[Variable], list[Update], list[Update]]:
    """The variables that tries move, how they do so given the sites, and how while they settle."""
    wanted = _movable(parts)
    has_nuts = any(isinstance(update, Nuts) for update in updates)
    are_few = sum(parts.prepared.others[v].size for v in wanted) <= _MOST_SLICED
    parents = parts.parent_draws()
    if not wanted:
        # Tied sites wander so slowly under sweeps alone that each try would pass for a mode.
        blocks = [x for x in _redraws(updates) if x.summation.summable.are_tied]
        return [], [], [*parents, *blocks] if blocks else []
    if (has_nuts or not are_few) and parts.may_build_circuit and parts.gradients.needs_no_python:
        given_sites = [*parents, Nuts(parts.gradients.given_sites(wanted), _SHALLOW)]
        if flips := [x for x in updates if isinstance(x, ScreenedFlips)]:
            return wanted, given_sites, [*parents, flips[0], *given_sites]
        summed = _summed_out(updates, wanted)
        return wanted, given_sites, [*parents, *summed] if summed else given_sites
    if are_few:
        slices: list[Update] = [SliceSweep(value, parts.density) for value in wanted]
        return wanted, slices, slices
    return [], [], []


def _movable(parts: Parts) -> list[Variable]:
    """Only a start is chosen, so a flat prior is no reason to leave a variable alone."""
    prepared, model = parts.prepared, parts.prepared.model
    own, improper = {*parts.uncollapsed, *parts.sliced}, improper_variables(model)
    return [
        v
        for v in continuous_variables(model)
        if v not in parts.collapse.values and prepared.others[v].size
        if v in own or (parts.options.collapse and (v in improper or has_known_prior(model, v)))
    ]


def _redraws(updates: list[Update]) -> list[RedrawSites]:
    found = (x for x in updates if isinstance(x, RedrawSites))
    return [x for x in found if not x.summation.summable.windows.size]


def _summed_out(updates: list[Update], wanted: list[Variable]) -> list[Update]:
    for update in _redraws(updates):
        if set(update.summation.moves).issuperset(wanted):
            return [Nuts(CompiledGradient(update.summation), _SHALLOW), update]
    return []
