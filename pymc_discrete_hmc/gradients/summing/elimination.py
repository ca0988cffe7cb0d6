"""Variable elimination. Its sums are nodes like any other, so their gradient needs no code."""

import collections
import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, TooLarge, stacked
from pymc_discrete_hmc.gradients.circuit.nodes import IMPOSSIBLE, ONE, ZERO
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.gradients.summing.tables import Table
from pymc_discrete_hmc.native.buffer import Ints

# Limits on the entries of all the sums: for each label, in a small model, and in any.
_ENTRIES_FOR_A_LABEL, _FEW_ENTRIES, _MOST_ENTRIES = 64, 2**16, 2**23


class Clique(NamedTuple):
    """A site, and those that it is still tied to when it is summed out."""

    site: int
    parents: tuple[int, ...]
    wave: int  # it needs only the sums of earlier waves


def elimination_order(scopes: Iterable[Sequence[int]], counts: Ints) -> list[Clique]:
    """The site with the fewest entries first. `counts` has each site's labels."""
    labels = counts.tolist()
    ties: dict[int, set[int]] = {site: set() for site in np.flatnonzero(counts).tolist()}
    for scope in scopes:
        for site in scope if len(scope) > 1 else ():
            ties[site].update(other for other in scope if other != site)

    def size(site: int) -> float:
        return math.prod(labels[x] for x in ties[site]) if len(ties[site]) < 32 else math.inf

    allowance = min(max(_FEW_ENTRIES, _ENTRIES_FOR_A_LABEL * sum(labels)), _MOST_ENTRIES)
    waiting = sorted((size(site), site) for site in ties)
    waves = dict.fromkeys(ties, 0)
    order = []
    while waiting:
        entries, site = heapq.heappop(waiting)
        if site not in ties or entries != size(site):
            continue
        if (allowance := allowance - entries * labels[site]) < 0:
            raise TooLarge("its sites are tied too closely, so the sums would be too long")
        parents = ties.pop(site)
        order.append(Clique(site, tuple(sorted(parents)), waves[site]))
        for parent in parents:
            ties[parent].update(parents)
            ties[parent] -= {site, parent}
            waves[parent] = max(waves[parent], waves[site] + 1)
            heapq.heappush(waiting, (size(parent), parent))
    return order


class Elimination:
    """`totals` add up to the log of the sum over all the sites."""

    def __init__(
        self,
        circuit: Circuit,
        tables: Iterable[Table],
        order: Sequence[Clique],
        labels: Labels,
        guards: Ints,
    ) -> None:
        self._circuit = circuit
        self._turn = {clique.site: turn for turn, clique in enumerate(order)}
        self._counts = labels.counts.tolist()
        self._tables: dict[int, list[Table]] = collections.defaultdict(list)
        self._totals: list[Ints] = [np.array(ZERO)]
        self._batches: list[tuple[list[int], Ints, Ints, Ints]] = []
        for table in tables:
            self._file(table)
        for site, first in enumerate(labels.firsts.tolist()):
            if labels.counts[site] > labels.width[site]:
                self._file(Table((site,), guards[first : first + self._counts[site]]))
        waves = collections.defaultdict(list)
        for clique in order:
            waves[clique.wave].append(clique)
        for wave in sorted(waves):
            self._sum_out(waves[wave])
        self.totals = np.array(self._totals)

    def _file(self, table: Table) -> None:
        """With the first of its sites to be summed out."""
        if table.sites:
            self._tables[min(table.sites, key=self._turn.__getitem__)].append(table)
        else:
            self._totals.append(table.entries)

    def _sum_out(self, wave: Sequence[Clique]) -> None:
        """Cliques whose tables lie alike are done as one array."""
        alike = collections.defaultdict(list)
        for clique in wave:
            axes = (*clique.parents, clique.site)
            tables = sorted(self._tables.pop(clique.site, []), key=lambda x: x.entries.size)
            places = tuple(tuple(map(axes.index, table.sites)) for table in tables)
            alike[places, tuple(self._counts[site] for site in axes)].append((clique, tables))
        for (places, shape), members in alike.items():
            cliques, owned = zip(*members, strict=True)
            parts = [
                _aligned([x[k].entries for x in owned], own, shape) for k, own in enumerate(places)
            ]
            if len(shape) > 1:
                self._take_out_certain(parts, [k for k, own in enumerate(places) if len(own) == 1])
            *smaller, largest = parts or [np.array(ZERO)]
            a, b, _ = np.broadcast_arrays(
                largest, self._added(smaller), np.empty((len(cliques), *shape))
            )
            sums = self._circuit.pairs(o.LOG_DOT, a, b)
            self._batches.append(([clique.site for clique in cliques], a, b, sums))
            for clique, entries in zip(cliques, sums, strict=True):
                self._file(Table(clique.parents, entries))

    def _take_out_certain(self, parts: list[Ints], lone: Sequence[int]) -> None:
        """Where the tables of a site alone allow one label, move their entries to the totals.

        The sums after it then forget what came before, so chains that end alike share their nodes.
        """
        if not lone:
            return
        is_possible = np.all([parts[k] != IMPOSSIBLE for k in lone], axis=0)
        is_certain = is_possible & (is_possible.sum(axis=-1, keepdims=True) == 1)
        for k in lone:
            self._totals.extend(parts[k][is_certain])
            parts[k] = np.where(is_certain, ZERO, parts[k])

    def _added(self, parts: Sequence[Ints]) -> Ints:
        if len(parts) < 2:
            return parts[0] if parts else np.array(ZERO)
        terms = (
            np.stack(np.broadcast_arrays(*parts), axis=-1) if len(parts) > 30 else stacked(*parts)
        )
        is_impossible = np.any(terms == IMPOSSIBLE, axis=-1)
        return np.where(is_impossible, IMPOSSIBLE, self._circuit.combine(o.SUM, terms))

    def conditionals(self) -> tuple[Ints, Ints]:
        """Each label's probability given the parents', and where those of each site start."""
        circuit = self._circuit
        firsts = np.zeros(len(self._counts), np.int64)
        parts, done = [np.zeros((5, 0), np.int64)], 0
        for sites, a, b, sums in self._batches:
            is_possible = (a != IMPOSSIBLE) & (b != IMPOSSIBLE)
            is_certain = is_possible.sum(axis=-1, keepdims=True) == 1
            whole = np.broadcast_arrays(a, b, sums[..., None], is_possible, is_certain)
            parts.append(np.reshape(whole, (5, -1)))
            firsts[sites] = done + a[0].size * np.arange(len(sites))
            done += a.size
        a, b, sums, is_possible, is_certain = np.concatenate(parts, axis=1)
        shares = circuit.apply(o.EXP, circuit.apply(o.SUBTRACT, circuit.apply(o.ADD, a, b), sums))
        return np.where(is_possible, np.where(is_certain, ONE, shares), ZERO), firsts


def _aligned(tables: Sequence[Ints], places: Sequence[int], shape: Sequence[int]) -> Ints:
    """Stacked, with their axes at these places of a clique's."""
    order = sorted(range(len(places)), key=places.__getitem__)
    lengths = [length if axis in places else 1 for axis, length in enumerate(shape)]
    return np.array(tables).transpose(0, *(1 + k for k in order)).reshape(len(tables), *lengths)
