"""Each observation's own sites: those that it reads, and those that lie behind them alone."""

import functools
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pymc_discrete_hmc.dynamics.sites import PERMUTATION
from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.summing.factors import MAX_SCOPE, factors_of
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.reach import incidence, reach_of, row_of
from pymc_discrete_hmc.likelihood.windows import Windows
from pymc_discrete_hmc.native.buffer import Ints

Sites = tuple[int, ...]
Groups = dict[Sites, list[int]]  # the observations that have the same own sites

MAX_LABELLINGS = 2**14
_MOST_WORK = 2**27  # arguments of nodes that are looked at while labels are put in
# A site that no observation reads is taken in while the sum stays this short, or grows this little.
_FEW_LABELLINGS, _MOST_GROWTH = 256, 16

BY_HAND = (
    "Sum it out in the model, or use `pm.compute_log_likelihood`, which conditions on it, and "
    "refit without the observations whose Pareto values are bad."
)


class Ties:
    """The terms of the log density, the observations first, and the local sites that each reads."""

    def __init__(self, model: Pointwise, local: Ints) -> None:
        factors = factors_of(model.circuit, model.rest, local)  # it splits a sum times a parameter
        rest = model.rest if factors.wide.size else factors.terms
        self.terms = Terms.of(model.observations, rest)
        reach = reach_of(model.circuit, local, np.append(self.terms.nodes, model.priors))
        self.reach = incidence(local[:, None], model.space.owners.size).T.tocsr() @ reach
        self.terms_of = self.reach[:, self.terms.nodes].tocsr()
        self._sites_of = self.terms_of.T.tocsr()
        self._sites_of.sort_indices()
        self.scope_sizes = np.diff(self._sites_of.indptr)
        self._work = (self.reach @ model.circuit.widths(np.arange(reach.shape[1]))).tolist()

    def scope(self, term: int) -> Sites:
        return tuple(row_of(self._sites_of, term))

    def around(self, sites: Sites) -> list[int]:
        """The terms that read any of them."""
        return sorted({term for site in sites for term in row_of(self.terms_of, site)})

    def check_work(self, sets: Iterable[Sites], windows: Windows) -> None:
        """Before the tables of these sets of sites are made."""
        work = (windows.labellings(sites) * sum(self._work[x] for x in sites) for sites in sets)
        if sum(work) > _MOST_WORK:
            raise TooLarge("the sums over all observations would be too long")


def groups_of(model: Pointwise, ties: Ties, windows: Windows) -> Groups:
    groups = defaultdict(list)
    for observation in range(model.observations.size):
        if sites := ties.scope(observation):
            groups[sites].append(observation)
    is_read = np.zeros(model.space.owners.size, bool)
    is_read[[site for sites in groups for site in sites]] = True
    if not np.diff(ties.terms_of.indptr)[~is_read].any():
        return groups
    return _with_unread_sites(groups, ties, windows, set(np.flatnonzero(is_read).tolist()))


def _with_unread_sites(groups: Groups, ties: Ties, windows: Windows, owned: set[int]) -> Groups:
    """A class above a subclass joins it, since no other observation's sites are tied to it."""

    @functools.cache
    def neighbours(site: int) -> set[int]:
        narrow = (term for term in ties.around((site,)) if ties.scope_sizes[term] <= MAX_SCOPE)
        return {other for term in narrow for other in ties.scope(term)}

    own = {read: read for read in groups}
    while True:
        taken: set[int] = set()
        for read, sites in own.items():
            most = max(_FEW_LABELLINGS, _MOST_GROWTH * windows.labellings(read))
            for site in sorted(set().union(*map(neighbours, sites)) - owned):
                is_alone = all(x in sites or x not in owned for x in neighbours(site))
                if is_alone and windows.labellings((*own[read], site)) <= most:
                    own[read] = tuple(sorted((*own[read], site)))
                    taken.add(site)
        if not taken:
            return {own[read]: members for read, members in groups.items()}
        owned = owned | taken


def check_groups(model: Pointwise, groups: Groups, ties: Ties, windows: Windows) -> None:
    """Raises unless every group's sites can be summed out."""
    space, owners = model.space, model.space.owners.tolist()
    for sites, members in groups.items():
        if windows.labellings(sites) > MAX_LABELLINGS:
            reason = f"its {len(sites)} own site(s) need a sum of over {MAX_LABELLINGS:,} terms"
            raise refusal(model, members[0], sites, reason)
        variables = [space.members[owners[site]] for site in sites]
        for site, variable in zip(sites, variables, strict=True):
            if variable.support.kind == PERMUTATION:
                reason = "one place of an ordering cannot change alone"
                raise refusal(model, members[0], (site,), reason)
            is_seated = variable.value in model.written.drawn
            if is_seated and sum(other is variable for other in variables) > 1:
                reason = "it reads several labels of one ChineseRestaurant"
                raise refusal(model, members[0], (site,), reason)
    ties.check_work(groups, windows)


def refusal(model: Pointwise, observation: int, sites: Sites, reason: str) -> ValueError:
    names = ", ".join(map(repr, model.names_of(sites)[:3]))
    return ValueError(
        f"{names} cannot be summed out of an observation of {model.variable_of(observation)!r}: "
        f"{reason}. {BY_HAND}"
    )
