"""Which updates the replicas get. They tune little, since there are many."""

from collections.abc import Mapping
from typing import Any

from pymc_discrete_hmc.sampler.alternation import site_updates
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.tempering.path import TemperedModel, can_be_tempered
from pymc_discrete_hmc.tempering.replica import ReplicaPlan
from pymc_discrete_hmc.tempering.update import Tempering
from pymc_discrete_hmc.updates.nuts import NUTS_STATISTICS, Nuts, NutsSettings
from pymc_discrete_hmc.updates.schedule import InOrder, Schedule
from pymc_discrete_hmc.updates.slices import SliceSweep
from pymc_discrete_hmc.updates.summed_out import CompiledGradient, RedrawSites
from pymc_discrete_hmc.updates.update import Update, listed

# A marginal has no gradient, so what is not collapsed needs slices. With more, NUTS does better.
_MOST_SLICED = 12
_MAX_TREEDEPTH = 6


def with_tempering(schedule: Schedule, parts: Parts, statistics: Mapping[str, Any]) -> Schedule:
    _check_ownership(parts)
    tempered, hot = _tempered_parts(parts)
    integrated = hot.density.integrates
    continuous = [v for v in parts.prepared.others if v not in integrated]
    moves, leaps = _replica_updates(hot, [v for v in continuous if tempered.others[v].size])
    plan = ReplicaPlan(
        hot.density,
        tempered.log_beta,
        tempered.others,
        continuous,
        InOrder(*moves),
        InOrder(*leaps),
        {**statistics, **NUTS_STATISTICS},
    )
    parts.warnings += [x for x in hot.gradients.warnings if x not in parts.gradients.warnings]
    count = None if parts.options.tempering is True else int(parts.options.tempering)
    parents = parts.parent_draws() if integrated else []
    return Schedule(Tempering(plan, count, parts.prepared.model), *parents, schedule)


def _check_ownership(parts: Parts) -> None:
    prepared = parts.prepared
    if prepared.findings.live_data:
        raise ValueError(
            "`tempering` cannot follow data that change within a chain, since the hotter replicas "
            "would lag behind. Leave out `tempering`, or keep the data fixed."
        )
    ours = {*prepared.owned, *parts.collapse.values, *parts.sliced} - {*parts.borrowed_parents}
    if others := [v for v, value in prepared.others.items() if v not in ours and value.size]:
        raise ValueError(
            f"`tempering` needs the step to hold every free variable, and {listed(others)} would "
            "be left to another step. Pass `continuous=True`, and leave out `vars`."
        )


def _tempered_parts(parts: Parts) -> tuple[TemperedModel, Parts]:
    """The collapsed path is shorter, and never meets the far tails of a vague prior."""
    prepared, collapse = parts.prepared, parts.collapse
    sliced = sum(x.size for v, x in prepared.others.items() if v not in collapse.values)
    is_collapsed = can_be_tempered(prepared, collapse) and sliced <= _MOST_SLICED
    tempered = TemperedModel(prepared, collapse.marginal if is_collapsed else prepared.terms)
    tempered.owned = [v for v in prepared.others if v not in tempered.terms.integrated]
    options = parts.options._replace(collapse=False, directions="auto", sweeps=None)
    hot = Parts(tempered, options)
    if hot.density.failure and not parts.density.failure:
        parts.warnings.append(
            f"The tempered replicas have no fast ratios, because {hot.density.failure}. They are "
            "exact but slow. Please report this model."
        )
    return tempered, hot


def _replica_updates(hot: Parts, continuous: list[Any]) -> tuple[list[Update], list[Update]]:
    density = hot.density
    sliced = continuous if density.integrates else hot.rough
    slices: list[Update] = [SliceSweep(value, density) for value in sliced]
    sweep = site_updates(hot, density, is_brief=True)
    if not (smooth := [value for value in continuous if value not in sliced]):
        return [*sweep, *slices], []
    settings = NutsSettings(hot.options.nuts.target_accept, _MAX_TREEDEPTH)
    summable = hot.gradients.summable
    summation = summable and not summable.windows.size and hot.gradients.summation(smooth)
    if not summation:
        return [*sweep, *slices], [Nuts(hot.gradients.given_sites(smooth), settings)]
    if len(summation.integrates) == len(hot.prepared.sampled):
        sweep = []
    return [*sweep, *slices], [Nuts(CompiledGradient(summation), settings), RedrawSites(summation)]
