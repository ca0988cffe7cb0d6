"""Which updates a model gets. This is the only place that says "if this, then that move"."""

import functools

from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.summation import Summation
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.sampler.sampler import has_other_steps
from pymc_discrete_hmc.tuning import costs, passes
from pymc_discrete_hmc.tuning.calendar import Tuner
from pymc_discrete_hmc.tuning.moves import single_moves
from pymc_discrete_hmc.tuning.repeats import RepeatTuner
from pymc_discrete_hmc.updates.conjugate import DrawParents, OverrelaxParents
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.independent import IndependentSweep
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.prior_redraw import find_prior_redraws
from pymc_discrete_hmc.updates.proposals import Proposal
from pymc_discrete_hmc.updates.scan import ExtraPass, LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Choice, Repeat, Schedule
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from pymc_discrete_hmc.updates.trajectory import Trajectory
from pymc_discrete_hmc.updates.update import Update

_MAX_REPEATS, _FIRST_ROUNDS = 16, 6
_FEW_OTHER_VALUES = 4  # such as a scale and a hyperparameter
_MIN_SITES_TO_FOLLOW = 64  # fewer say too little about their parents to hold them back
# Only collapsed moves can fill an empty label. That is not given up for a small gain.
_MARGIN_FOR_A_SCAN = 3.0
# Sites and parameters that hold each other still do so for longer than a trial can see.
_MARGIN_FOR_ALTERNATION, _MARGIN_FOR_SUMS = 3.0, 0.7
_HEAD_START = 60  # draws in which NUTS finds its metric
_TYPICAL_STEPS, _MAX_TRANSITIONS = 6, 8
_CHEAP_GRADIENT = 2.0  # sweeps of the scan


def choose_schedule(parts: Parts) -> Schedule:
    """Sum sites out where that may pay, and else alternate between them and the rest.

    Collapsing and summing out exclude each other. Where it is open which is best, warm-up tries.
    """
    if not (summation := _summation(parts)):
        return Schedule(*_alternation(parts))
    summed = _summed_out(parts, summation)
    if conditionals := parts.collapse.conditionals:
        rules_out = conditionals.is_near_underflow
        return Schedule(
            Choice(_alternation(parts), summed, _MARGIN_FOR_SUMS, rules_out, _HEAD_START)
        )
    if _is_cheap(parts, summation):
        return Schedule(*summed)
    return Schedule(Choice(summed, _alternation(parts), _MARGIN_FOR_ALTERNATION, _never))


def _summation(parts: Parts) -> Summation | None:
    if not (parts.options.is_default and parts.prepared.owned):
        return None
    moves = [v for v in (*parts.collapse.values, *parts.uncollapsed) if v not in parts.rough]
    return parts.gradients.summation([v for v in parts.prepared.others if v in moves])


def _is_cheap(parts: Parts, summation: Summation) -> bool:
    """Whether a trial of plain alternation could not save much."""
    return summation.first.gradient.cost < _CHEAP_GRADIENT * _sweep_cost(parts.density) + 2e4


def _summed_out(parts: Parts, summation: Summation) -> list[Update]:
    """The scan moves what is not summed out, and takes counts across the edges of their windows."""
    updates: list[Update] = []
    if len(summation.integrates) < len(parts.prepared.sampled):
        updates += _site_updates(parts, parts.density)
    elif summation.summable.windows.size or summation.first.has_faults:
        updates += _site_updates(parts, parts.density, is_brief=True)
    if updates or parts.sliced or parts.rough:
        updates += _slices_and_parents(parts)
    if summation.moves:
        updates += _transitions(parts, summation)
    return [*updates, RedrawSites(summation)]


def _transitions(parts: Parts, summation: Summation) -> list[Update]:
    """Several, where they mix slowly and cost less than the rest of a draw."""
    nuts, marginal = Nuts(CompiledGradient(summation), parts.options.nuts), summation.first
    rest = costs.draw_overhead(has_other_steps(parts.prepared, parts.density)) + costs.NUTS_REPORT
    each = _TYPICAL_STEPS * (marginal.gradient.cost + costs.leapfrog(summation.moving.size))
    most = int(min(1.5 + (rest + marginal.redraw_cost) / each, _MAX_TRANSITIONS))
    if most == 1 or summation.summable.windows.size:
        return [nuts]
    return [Repeat(functools.partial(_repeats, 2, most), nuts), nuts]


def _alternation(parts: Parts) -> list[Update]:
    """Move the sites, collapsed if they can be, then draw the parents, then run NUTS."""
    sites, rest = _site_updates(parts, parts.density), _slices_and_parents(parts)
    if smooth := [value for value in parts.uncollapsed if value not in parts.rough]:
        rest.append(Nuts(parts.gradients.given_sites(smooth), parts.options.nuts))
    if not (given := _density_given_parents(parts)):
        return [*sites, *rest]
    conditionals = parts.collapse.conditionals
    challenger = _rounds(parts, given) if given.is_independent else _site_updates(parts, given)
    margin = 1.0 if given.is_independent else _MARGIN_FOR_A_SCAN
    rules_out = conditionals.is_near_underflow if conditionals else _never
    return [Choice(sites, challenger, margin, rules_out), *rest]


def _slices_and_parents(parts: Parts) -> list[Update]:
    """Slices are under the collapsed density, so they come before the parents are drawn."""
    updates: list[Update] = [SliceSweep(value, parts.density) for value in parts.sliced]
    updates += [SliceSweep(value, parts.density, "it has no gradient") for value in parts.rough]
    if conditionals := parts.collapse.conditionals:
        updates.append(DrawParents(conditionals))
    return updates


def _site_updates(parts: Parts, density: CompiledDensity, is_brief: bool = False) -> list[Update]:
    if density.is_independent:
        return [IndependentSweep(density)]
    options = parts.options
    scan = Scan(density, parts.landmarks)
    if is_brief:
        return [LocalSweep(scan)]
    selects, is_asked_for = options.selects_directions, not options.is_default
    trajectory = Trajectory(scan, parts.candidates(density), options.sweeps, selects, is_asked_for)
    updates: list[Update] = [trajectory, sweep := LocalSweep(scan)]
    budget = costs.repeat_budget(has_other_steps(parts.prepared, parts.density))
    if (most := int(min(budget / max(_sweep_cost(density), 1), _MAX_REPEATS))) > 1:
        updates.append(Repeat(functools.partial(_repeats, 1, most), sweep))
    return updates + _extra_passes(parts, scan)


def _extra_passes(parts: Parts, scan: Scan) -> list[Update]:
    """Sites may also persist because other steps' variables hold them, and then no pass helps."""
    view, density = parts.collapse.view, scan.density
    redraws = find_prior_redraws(view, density) if view and density is parts.density else []
    other_values = sum(values.size for values in density.graph.others.values())
    is_large = density.space.sites.lower.size >= passes.MIN_SITES
    if not (redraws or (is_large and other_values <= _FEW_OTHER_VALUES)):
        return []
    extra_pass = ExtraPass(scan, bool(redraws))
    return [Repeat(extra_pass.tuner, extra_pass, *redraws)]


def _density_given_parents(parts: Parts) -> CompiledDensity | None:
    """Only if it could save much of a draw's time, since it needs a compilation of its own."""
    collapse, collapsed = parts.collapse, parts.density
    if not parts.options.is_default or collapse.has_selection or not collapse.view:
        return None
    may_save = collapse.values and _sweep_cost(collapsed) > _least_sweep_cost(parts)
    if not (may_save or _may_follow(parts)) or not (given := parts.given_parents):
        return None
    is_cheaper = not given.blueprint.fallbacks and _sweep_cost(given) <= _sweep_cost(collapsed)
    return given if given.is_independent or (may_save and is_cheaper) else None


def _rounds(parts: Parts, given: CompiledDensity) -> list[Update]:
    """Sweeps of independent sites, with new parents between them."""
    view, conditionals = parts.collapse.view, parts.collapse.conditionals
    between: list[Update] = [OverrelaxParents(conditionals)] if conditionals else []
    most = _MAX_REPEATS
    if view and _may_follow(parts):
        between += [Proposal(view, law, block, given) for law, block in parts.followers]
        most *= 2
    elif parts.uncollapsed or has_other_steps(parts.prepared, parts.density):
        # Parents that only NUTS moves may hold the sites, and then no round helps.
        cost = _sweep_cost(given) + given.restart_cost + (conditionals.cost if conditionals else 0)
        most = int(max(1, min(costs.repeat_budget(True) / cost, most)))
    sweep = IndependentSweep(given)
    return [Repeat(functools.partial(_repeats, _FIRST_ROUNDS, most), sweep, *between), sweep]


def _may_follow(parts: Parts) -> bool:
    return parts.prepared.space.sites.lower.size >= _MIN_SITES_TO_FOLLOW and bool(parts.followers)


def _sweep_cost(density: CompiledDensity) -> float:
    return single_moves(density.space.sites).sum() * density.ratio_cost


def _least_sweep_cost(parts: Parts) -> float:
    overhead = costs.draw_overhead(has_other_steps(parts.prepared, parts.density))
    return max(0.7 * overhead, costs.WORTH_A_SECOND_DENSITY)


def _repeats(first: int, most: int, context: Context, extra: Ints) -> Tuner:
    return RepeatTuner(extra, first, most)


def _never(state: State) -> bool:
    return False
