"""The updates of a mixture with an unknown number of clusters, where most labels are empty.

Empty components hold their hyperparameters in place, and give NUTS scales that change from draw to
draw. So nothing is summed out, and hyperparameters move under the collapsed density.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BetaRV, CategoricalRV

from pymc_discrete_hmc.collapse.loose_sticks import LooseSticks, find_loose_sticks
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.distributions.restaurant import ChineseRestaurantRV
from pymc_discrete_hmc.dynamics.sites import INTEGERS, LABELS
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.sampler.alternation import repeats, site_updates, slices_and_parents
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.borrowed import Borrowed
from pymc_discrete_hmc.updates.label_exchange import label_exchanges
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.proposed_parents import ProposeParents
from pymc_discrete_hmc.updates.schedule import Repeat, Sometimes
from pymc_discrete_hmc.updates.seating import DrawCounts, Following, Seating
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.update import Update
from pymc_discrete_hmc.updates.vacancies import (
    RedrawVacant,
    SliceOccupied,
    SliceWithVacant,
    Vacancies,
)

_TYPICAL_CLUSTERS = 8
_MOST_ROUNDS = 8
_ROUNDS_OVER_OVERHEAD = 10.0  # the number of clusters needs several sweeps to forget its past
_MOST_HYPERPARAMETERS = 8
_MOST_SLICED = 4  # parameters of a component
# Of `Following`, at least. A dozen cost about as much as one Gibbs sweep.
_SWEEPS_IN_A_ROUND, _SWEEPS_IN_A_DRAW = 4, 12
_SWEEPS_FOR_SLICES = 3  # times as many, since the slices are dear
_SCAN_PERIODS, _SLICE_PERIOD = (8, 64), 16
_OFFERS = 3  # of a concentration, which about half succeed


def clustering(parts: Parts) -> list[Update]:
    """Nothing for any other model."""
    view = parts.collapse.view
    if not (view and parts.options.is_default) or parts.sliced:
        return []
    laws = {law.value: law for law in view.law_of.values()}
    members = parts.prepared.space.members
    loose = [x for v in _movable(parts) if (x := find_loose_sticks(view, laws[v]))]
    if not (labels := [m for m in members if _is_open_ended(parts, view, loose, m, laws[m.value])]):
        return []
    read = mentioned([laws[m.value].term for m in labels], parts.prepared.sampled)
    counts = [m for m in members if m.value in read and not m.shape and m.support.kind <= INTEGERS]
    groups = [x for x in parts.components if x.labels & {m.value for m in labels}]
    exchanges = label_exchanges(filter(_has_no_parameters, groups), parts.density, frozenset())
    continuous, rest = _continuous_updates(parts, view, groups)
    continuous += [x for sticks in loose for x in _loose_updates(parts, view, sticks)]
    rest = [v for v in rest if not any(v in x.proposal.values for x in loose)]
    others, end = [*exchanges, *continuous], parts.parent_draws()
    if rest:
        others, end = [*others, *slices_and_parents(parts), *_nuts(parts, rest)], []
    if counts:
        others.insert(0, DrawCounts(parts.density, counts))
    has_other_sites = len(labels) + len(counts) < len(members)
    scan = _scan(parts, is_needed=has_other_sites or parts.options.record_probabilities)
    return [*scan, *_in_rounds(parts, labels, others), *end]


def _is_open_ended(
    parts: Parts, view: ModelView, loose: Sequence[LooseSticks], member: Member, law: Factor
) -> bool:
    """Whether it has a `ChineseRestaurant`, or sticks, for its prior."""
    if member.support.kind != LABELS or member.is_binary or not (member.shape and member.size):
        return False
    parents = (x for x in view.law_of.values() if x.value in parts.collapse.values)
    sticks = [
        x.value for x in parents if isinstance(x.op, BetaRV | pm.StickBreakingWeights.rv_type)
    ]
    has_sticks = isinstance(law.op, CategoricalRV) and bool(mentioned([law.term], sticks))
    has_sticks |= any(x.labels is member.value for x in loose)
    return has_sticks or isinstance(law.op, ChineseRestaurantRV)


def _movable(parts: Parts) -> list[Variable]:
    """Never of both kinds, or an owned one would stand still beside one that is held fixed."""
    may_borrow = parts.options.collapse and not parts.prepared.owned
    return parts.borrowable if may_borrow else parts.uncollapsed


def _hyperparameters(parts: Parts, view: ModelView) -> list[Variable]:
    """The scalars that only priors read."""
    movable = _movable(parts)
    scalars = [x for x in view.law_of.values() if x.value in movable and not x.value.ndim]
    found = [x.value for x in scalars if all(user.value is not None for user in view.users(x))]
    return found[:_MOST_HYPERPARAMETERS]


def _has_no_parameters(group: Components) -> bool:
    """Then an exchange of labels is cheap, and the order of the sticks need not lag behind."""
    return not any(group.parameters)


def _continuous_updates(
    parts: Parts, view: ModelView, groups: Sequence[Components]
) -> tuple[list[Update], list[Variable]]:
    """Of the hyperparameters and the components, and the owned variables that are left to NUTS."""
    shared = _hyperparameters(parts, view)
    vacant = Vacancies(view, groups, parts.density, _movable(parts))
    laws = [law for law in view.law_of.values() if law.value in vacant.variables]
    read = mentioned([law.term for law in laws], shared)
    updates: list[Update] = [
        SliceWithVacant(v, vacant) if v in read else SliceSweep(v, parts.density) for v in shared
    ]
    updates += [RedrawVacant(vacant)] if laws else []
    rest = [v for v in parts.uncollapsed if v not in shared]
    if _suit_slices(parts, view, laws, vacant):
        updates.append(SliceOccupied(vacant))
        rest = [v for v in rest if v not in vacant.variables]
    return [_on_loan(parts, update) for update in updates], rest


def _loose_updates(parts: Parts, view: ModelView, sticks: LooseSticks) -> list[Update]:
    """Offers fail where much of the stick is left over, so slices move the breaks too."""
    proposal, density = sticks.proposal, parts.density
    shared = [v for v in _hyperparameters(parts, view) if v in proposal.given]
    offers = [ProposeParents(proposal, density, [v]) for v in shared if v.dtype == "float64"]
    updates = [Repeat(_OFFERS, _on_loan(parts, x)) for x in offers]
    slices = Sometimes(_SLICE_PERIOD, _on_loan(parts, SliceSweep(proposal.values[0], density)))
    return [slices, _on_loan(parts, ProposeParents(proposal, density)), *updates]


def _suit_slices(parts: Parts, view: ModelView, laws: Sequence[Factor], vacant: Vacancies) -> bool:
    """Whether a component has few parameters, and draws from the prior do for the empty ones."""
    users = [x for law in laws for x in view.users(law) if x.value not in vacant.variables]
    are_free = all(mentioned([user.term], parts.prepared.sampled) for user in users)
    size = sum(int((x.labels == 0).sum()) for x in vacant.parameters)
    is_small = 0 < size <= _MOST_SLICED
    return are_free and is_small and vacant.are_unread_by(view, [user.term for user in users])


def _on_loan(parts: Parts, update: Update) -> Update:
    borrowed = [v for v in parts.borrowable if v in update.moves]
    return Borrowed(borrowed, update) if borrowed else update


def _nuts(parts: Parts, variables: Sequence[Variable]) -> list[Update]:
    smooth = [v for v in variables if v not in parts.rough]
    return [Nuts(parts.gradients.given_sites(smooth), parts.options.nuts)] if smooth else []


def _scan(parts: Parts, is_needed: bool) -> list[Update]:
    """It is never given up, since only its moves of two sites can cross some constraints. But it
    tries every label, so it is the rarer the more there are. Only it knows the probabilities."""
    updates = site_updates(parts, parts.density, is_brief=not is_needed)
    sites = parts.prepared.space.sites
    period = int(np.clip(np.mean(sites.upper - sites.lower), *_SCAN_PERIODS))
    return updates if is_needed else [Sometimes(period, *updates)]


def _in_rounds(parts: Parts, labels: Sequence[Member], others: list[Update]) -> list[Update]:
    """Only the last round has a Gibbs sweep, which is dearer but needs nothing from warm-up."""
    density = parts.density
    cost = sum(m.size for m in labels) * _TYPICAL_CLUSTERS * density.ratio_cost
    overhead = costs.TRACE + costs.draw_overhead(parts.has_other_steps)
    most = int(np.clip(_ROUNDS_OVER_OVERHEAD * overhead / cost, 1, _MOST_ROUNDS))
    sweeps = max(_SWEEPS_IN_A_ROUND, _SWEEPS_IN_A_DRAW // most)
    if any(isinstance(update, SliceOccupied) for update in others):
        sweeps *= _SWEEPS_FOR_SLICES
    following = Following(density, labels, sweeps)
    earlier = Repeat(functools.partial(repeats, most, most), following, *others)
    return [*([earlier] if most > 1 else []), following, Seating(density, labels), *others]
