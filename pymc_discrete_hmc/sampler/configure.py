"""Which updates a model gets, with `alternation.py`, `clusters.py` and `selection.py`."""

import functools

from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import INTEGERS
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.summation import Summation
from pymc_discrete_hmc.sampler.alternation import (
    alternation,
    cluster_moves,
    density_given_parents,
    repeats,
    site_updates,
    slices_and_parents,
    sweep_cost,
)
from pymc_discrete_hmc.sampler.clusters import clustering
from pymc_discrete_hmc.sampler.parts import LARGE_GRAPH, Parts
from pymc_discrete_hmc.sampler.selection import selection
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.borrowed import Borrowed
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.rationed import Rationed
from pymc_discrete_hmc.updates.schedule import Choice, Repeat, Schedule, Sometimes
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from pymc_discrete_hmc.updates.update import Update

# Sites and parameters that hold each other still do so for longer than a trial can see. So the
# sums are kept unless alternation seems this much quicker. Collapsed parents hold nothing still.
_LEAD_OF_SUMS, _LEAD_OVER_COLLAPSING = 3.0, 1.3
_COLLAPSED_PERIOD = 8
_HEAD_START = 60  # draws in which NUTS finds its metric
_TYPICAL_STEPS, _MAX_TRANSITIONS = 6, 8
_SLOW_DRAW = 20.0  # times a draw of plain alternation. For less, no trial is worth its time
_MIN_SITES_TO_HOLD = 64  # fewer say too little about their parents to hold them back
_FEW_PARENTS = 100  # with more, NUTS seldom beats collapsing them all


def choose_schedule(parts: Parts) -> Schedule:
    moves = cluster_moves(parts, frozenset(parts.uncollapsed)) if parts.options.is_default else []
    parents = parts.parent_draws()
    return Schedule(*(Rationed(move, *parents) for move in moves), *_local_updates(parts))


def _local_updates(parts: Parts) -> list[Update]:
    if updates := clustering(parts):
        return updates
    if not (found := selection(parts)):
        return _general_updates(parts)
    return found.updates() if found.is_whole else [*found.updates(), *_general_updates(parts)]


def _general_updates(parts: Parts) -> list[Update]:
    """Sum sites out where that may pay, and else alternate between them and the rest.

    Collapsing and summing out exclude each other. Where it is open which is best, warm-up tries.
    """
    if not (summation := _summation(parts)):
        return alternation(parts)
    summed = _summed_out(parts, summation)
    if conditionals := parts.collapse.conditionals:
        # Collapsing is the baseline, since only it can go on where a parent underflows.
        lead = _LEAD_OVER_COLLAPSING if parts.is_all_collapsed else _LEAD_OF_SUMS
        rules_out = conditionals.is_near_underflow
        return [Choice(alternation(parts), summed, 1 / lead, rules_out, _HEAD_START)]
    marginal = summation.first
    cost = _TYPICAL_STEPS * marginal.gradient.cost + marginal.redraw_cost
    if cost < _SLOW_DRAW * (_overhead(parts) + sweep_cost(parts.density)):
        return summed
    return [Choice(summed, alternation(parts), _LEAD_OF_SUMS, _never)]


def _summation(parts: Parts) -> Summation | None:
    """The cheap tests come first, since most of them save building a circuit."""
    members = parts.prepared.space.members
    if not parts.options.is_default or all(m.support.kind > INTEGERS for m in members):
        return None
    if parts.collapse.has_selection and len(members) == 1:
        return None
    wanted = _may_be_held(parts)
    if not _is_worth_a_circuit(parts, wanted) or not (summable := parts.gradients.summable):
        return None
    moves = [v for v in wanted if v not in parts.rough]
    if not (parts.gradients.needs_no_python or (moves and parts.prepared.owned)):
        return None  # a call of Python for each entry is too slow for a move that is only an extra
    if moves:
        return parts.gradients.summation(moves)
    is_block = summable.are_tied and not summable.windows.size
    return parts.gradients.summation([]) if is_block else None


def _is_worth_a_circuit(parts: Parts, wanted: list[Variable]) -> bool:
    """It may show nothing to sum."""
    if wanted:
        return parts.may_build_circuit
    given = density_given_parents(parts) or parts.density
    return not given.is_independent and parts.prepared.written.bulk < LARGE_GRAPH / 4


def _may_be_held(parts: Parts) -> list[Variable]:
    """The continuous variables that are to move while the sites are summed out."""
    prepared, parents = parts.prepared, parts.collapse.values
    if parts.is_all_collapsed:
        are_few = sum(prepared.others[v].size for v in parents) <= _FEW_PARENTS
        return list(parents) if prepared.owned and are_few else []
    is_large = prepared.space.sites.lower.size >= _MIN_SITES_TO_HOLD
    may_borrow = is_large and parts.options.collapse and not prepared.owned
    borrowed = parts.borrowable if may_borrow else []
    if not (borrowed or parts.uncollapsed):
        return []
    return [v for v in prepared.others if v in {*parents, *parts.uncollapsed, *borrowed}]


def _summed_out(parts: Parts, summation: Summation) -> list[Update]:
    """The scan moves what is not summed out, and takes counts across the edges of their windows."""
    updates: list[Update] = []
    if len(summation.integrates) < len(parts.prepared.sampled):
        updates += site_updates(parts, parts.density)
    elif summation.summable.windows.size or summation.first.has_faults:
        updates += site_updates(parts, parts.density, is_brief=True)
    if updates or parts.sliced or parts.rough:
        updates += slices_and_parents(parts)
    elif parts.collapse.conditionals:
        # Only collapsed moves readily fill an empty label, so they are never given up for good.
        sweep = site_updates(parts, parts.density, is_brief=True)
        parents = slices_and_parents(parts)
        is_enough = parts.prepared.owned and summation.moves
        updates += [Sometimes(_COLLAPSED_PERIOD, *sweep, *parents), *([] if is_enough else parents)]
    if borrowed := [v for v in parts.borrowable if v in summation.moves]:
        updates.append(Borrowed(borrowed, *_transitions(parts, summation)))
    elif summation.moves:
        updates += _transitions(parts, summation)
    return [*updates, RedrawSites(summation)]


def _transitions(parts: Parts, summation: Summation) -> list[Update]:
    """Several, where they mix slowly and cost less than the rest of a draw."""
    nuts, marginal = Nuts(CompiledGradient(summation), parts.options.nuts), summation.first
    rest = _overhead(parts) + costs.NUTS_REPORT + marginal.redraw_cost
    each = _TYPICAL_STEPS * (marginal.gradient.cost + costs.leapfrog(summation.moving.size))
    most = int(min(1.5 + rest / each, _MAX_TRANSITIONS))
    if most == 1 or summation.summable.windows.size:
        return [nuts]
    return [Repeat(functools.partial(repeats, 2, most), nuts), nuts]


def _overhead(parts: Parts) -> float:
    return costs.draw_overhead(parts.has_other_steps)


def _never(state: State) -> bool:
    return False
