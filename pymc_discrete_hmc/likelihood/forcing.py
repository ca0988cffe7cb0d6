"""Sites that an observation forces, which must be summed out along with its own.

An animal that is seen must have been alive the year before. No draw has it dead then, though the
posterior without that sighting does, so no reweighting of the draws could reach that posterior.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pymc_discrete_hmc.likelihood.ownership import (
    MAX_LABELLINGS,
    Groups,
    Sites,
    Ties,
    refusal,
)
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.reach import Labeller
from pymc_discrete_hmc.likelihood.windows import Windows


def with_forced_sites(model: Pointwise, groups: Groups, ties: Ties, windows: Windows) -> Groups:
    """Afterwards, whatever the other sites are, some own labels allow each observation."""
    if not (strict := _strict_observations(model, groups, ties, windows)):
        return groups
    possible = _possible(model, ties, windows, np.flatnonzero(ties.scope_sizes > 1).tolist())
    drawn = model.space.join(list(model.sites_at(model.written.probes[:1])))
    witness = (drawn - windows.lower).tolist()

    def is_harmless(term: int, sites: Sites) -> bool:
        """Whether it allows any values of other sites, while these are as drawn."""
        index = tuple(witness[x] if x in sites else slice(None) for x in ties.scope(term))
        is_inside = slice(None) not in index
        return is_inside or (term in possible and bool(possible[term][index].all()))

    def closure(observation: int, sites: Sites) -> Sites:
        while binding := [term for term in ties.around(sites) if not is_harmless(term, sites)]:
            sites = tuple(sorted(set(sites).union(*map(ties.scope, binding))))
            if windows.labellings(sites) > MAX_LABELLINGS:
                reason = "it rules out some labels, and constraints pass that on to too many others"
                raise refusal(model, observation, sites, reason)
        return sites

    wider = defaultdict(list)
    for sites, members in groups.items():
        for observation in members:
            wider[closure(observation, sites) if observation in strict else sites].append(
                observation
            )
    return wider


def _strict_observations(
    model: Pointwise, groups: Groups, ties: Ties, windows: Windows
) -> set[int]:
    """Those that rule out a labelling of their sites, which are tied to others."""
    if ties.scope_sizes.max() <= 1:
        return set()
    tied = [
        observation
        for sites, members in groups.items()
        if any(not set(ties.scope(term)) <= set(sites) for term in ties.around(sites))
        for observation in members
    ]
    return {x for x, table in _possible(model, ties, windows, tied).items() if not table.all()}


def _possible(
    model: Pointwise, ties: Ties, windows: Windows, terms: Iterable[int]
) -> dict[int, np.ndarray]:
    """The labellings at which each term is finite in every probe, unless it has too many."""
    batches = defaultdict(list)
    for term in terms:
        if windows.labellings(scope := ties.scope(term)) <= MAX_LABELLINGS:
            batches[windows.shape(scope)].append(term)
    if not batches:
        return {}
    ties.check_work((ties.scope(term) for batch in batches.values() for term in batch), windows)
    labeller, tables = Labeller(model.circuit, ties.reach), []
    for shape, batch in batches.items():
        sites = np.array(list(map(ties.scope, batch)))
        wanted = ties.terms.nodes[batch, None]
        tables.append(labeller.tables(sites, windows.lower[sites], shape, wanted))
    values = model.run(labeller.circuit, np.concatenate(tables, axis=None), model.written.probes)
    is_finite = np.isfinite(list(values)).all(axis=0)
    parts = np.split(is_finite, np.cumsum([x.size for x in tables])[:-1])
    return {
        term: table
        for (shape, batch), part in zip(batches.items(), parts, strict=True)
        for term, table in zip(batch, part.reshape(-1, *shape), strict=True)
    }
