"""The updates that take turns: the sites given the rest, and the rest given the sites."""

import functools

from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.tuning import costs, passes
from pymc_discrete_hmc.tuning.calendar import Tuner
from pymc_discrete_hmc.tuning.moves import single_moves
from pymc_discrete_hmc.tuning.repeats import RepeatTuner
from pymc_discrete_hmc.updates.borrowed import Borrowed
from pymc_discrete_hmc.updates.conjugate import DrawParents, OverrelaxParents
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.independent import IndependentSweep
from pymc_discrete_hmc.updates.label_exchange import label_exchanges
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.prior_redraw import find_prior_redraws
from pymc_discrete_hmc.updates.scan import ExtraPass, LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Choice, Repeat
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.split_merge import split_merges
from pymc_discrete_hmc.updates.trajectory import Trajectory
from pymc_discrete_hmc.updates.update import Update

_MAX_REPEATS, _FIRST_ROUNDS = 16, 6
_FEW_OTHER_VALUES = 4  # such as a scale and a hyperparameter
# Only collapsed moves can fill an empty label. That is not given up for a small gain.
_MARGIN_FOR_A_SCAN = 3.0


def alternation(parts: Parts) -> list[Update]:
    """Move the sites, collapsed if they can be, then draw the parents, then run NUTS."""
    sites, rest = site_updates(parts, parts.density), slices_and_parents(parts)
    rest += draws_given_the_rest(parts)
    smooth = [value for value in parts.uncollapsed if value not in parts.rough]
    if not parts.draws_suffice_for(smooth):
        rest.append(Nuts(parts.gradients.given_sites(smooth), parts.options.nuts))
    conditionals = parts.collapse.conditionals
    if not (conditionals and (given := density_given_parents(parts))):
        return [*sites, *rest]
    if given.is_independent:
        challenger, margin = _rounds(parts, given, conditionals), 1.0
    else:
        challenger, margin = site_updates(parts, given), _MARGIN_FOR_A_SCAN
    return [Choice(sites, challenger, margin, conditionals.is_near_underflow), *rest]


def draws_given_the_rest(parts: Parts) -> list[Update]:
    """They read the collapsed parents, so they come after those are drawn."""
    updates: list[Update] = []
    for law in parts.collapse.drawn:
        borrowed = [v for v in law.values if v not in parts.prepared.owned]
        updates.append(Borrowed(borrowed, DrawParents(law)) if borrowed else DrawParents(law))
    return updates


def cluster_moves(parts: Parts, movable: frozenset[Variable]) -> list[Update]:
    """Each makes one attempt under the collapsed density. It may change the `movable` too."""
    arguments = parts.components, parts.density, movable
    return [*label_exchanges(*arguments), *split_merges(*arguments)]


def slices_and_parents(parts: Parts) -> list[Update]:
    """Slices are under the collapsed density, so they come before the parents are drawn."""
    updates: list[Update] = [SliceSweep(value, parts.density) for value in parts.sliced]
    updates += [SliceSweep(value, parts.density, "it has no gradient") for value in parts.rough]
    return updates + parts.parent_draws()


def site_updates(parts: Parts, density: CompiledDensity, is_brief: bool = False) -> list[Update]:
    if density.is_independent:
        return [IndependentSweep(density)]
    options = parts.options
    scan = Scan(density, parts.landmarks)
    if is_brief:
        return [LocalSweep(scan)]
    selects, is_asked_for = options.selects_directions, not options.is_default
    trajectory = Trajectory(scan, parts.candidates(density), options.sweeps, selects, is_asked_for)
    updates: list[Update] = [trajectory, sweep := LocalSweep(scan)]
    budget = costs.repeat_budget(parts.has_other_steps)
    if (most := int(min(budget / max(sweep_cost(density), 1), _MAX_REPEATS))) > 1:
        updates.append(Repeat(functools.partial(repeats, 1, most), sweep))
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
    owned = parts.prepared.owned
    gated = [x if x.coefficients in owned else Borrowed(x.moves, x) for x in redraws]
    return [Repeat(extra_pass.tuner, extra_pass, *gated)]


def density_given_parents(parts: Parts) -> CompiledDensity | None:
    """Only if it could save much of a draw's time, since it needs a compilation of its own."""
    collapse, collapsed = parts.collapse, parts.density
    if not parts.options.is_default or collapse.has_selection or not collapse.values:
        return None
    if sweep_cost(collapsed) <= _least_sweep_cost(parts) or not (given := parts.given_parents):
        return None
    is_cheaper = not given.blueprint.fallbacks and sweep_cost(given) <= sweep_cost(collapsed)
    return given if given.is_independent or is_cheaper else None


def _rounds(parts: Parts, given: CompiledDensity, conditionals: Conditionals) -> list[Update]:
    """Sweeps of independent sites, with new parents between them."""
    most = _MAX_REPEATS
    if not parts.is_all_collapsed or parts.has_other_steps:
        # Parents that only NUTS moves may hold the sites, and then no round helps.
        cost = sweep_cost(given) + given.restart_cost + conditionals.cost
        most = int(max(1, min(costs.repeat_budget(True) / cost, most)))
    sweep, rule = IndependentSweep(given), functools.partial(repeats, _FIRST_ROUNDS, most)
    return [Repeat(rule, sweep, OverrelaxParents(conditionals)), sweep]


def sweep_cost(density: CompiledDensity) -> float:
    return single_moves(density.space.sites).sum() * density.ratio_cost


def _least_sweep_cost(parts: Parts) -> float:
    overhead = costs.draw_overhead(parts.has_other_steps)
    return max(0.7 * overhead, costs.WORTH_A_SECOND_DENSITY)


def repeats(first: int, most: int, context: Context, extra: Ints) -> Tuner:
    return RepeatTuner(extra, first, most)
