"""The sums over each observation's own sites.

With `f` for its likelihood and `g` for all other terms that read those sites, its probability
given everything else is `sum(f * g) / sum(g)`. For a lone label `g` is the prior.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import IMPOSSIBLE, ZERO
from pymc_discrete_hmc.likelihood.ownership import Groups, Ties, check_groups
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.reach import Labeller, offsets
from pymc_discrete_hmc.likelihood.windows import Windows
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.summaries.traces import evenly_spaced

# The most of a sum that may lie on the edge of a window. A pilot asks for more, to spare a rerun.
_EDGE_SHARE, _PILOT_EDGE_SHARE, _PILOT_DRAWS = 1e-8, 1e-10, 32
_LOST_PRIOR = 1e-3  # less can be rounding, since PyTensor keeps some constants in single precision
_RUN = 8  # long sums are cut into runs, so that they share a few compiled loops


class _Batch(NamedTuple):
    """Groups whose tables have one shape, with a row for each."""

    sites: Ints
    members: Ints
    others: Ints  # the remaining terms that read the sites


class Sums:
    """`nodes` has each observation's log likelihood, with the windows as they are now."""

    def __init__(self, model: Pointwise, groups: Groups, ties: Ties, windows: Windows) -> None:
        self._model, self._terms, self._windows = model, ties.terms, windows
        self._labeller = Labeller(model.circuit, ties.reach)
        self._circuit = self._labeller.circuit
        self.nodes = model.observations.copy()
        # Pairs of sites and nodes, with a row for each group that has a window.
        self._edges: list[tuple[Ints, Ints]] = []
        self._losses: list[tuple[Ints, Ints]] = []
        for batch in _batches(groups, ties, windows):
            self._add(batch)

    @property
    def has_windows(self) -> bool:
        return bool(self._edges)

    def _add(self, batch: _Batch) -> None:
        c, windows, sites = self._circuit, self._windows, batch.sites
        is_open = windows.is_open_below[sites[0]] | windows.is_open_above[sites[0]]
        parts = self._terms.nodes[batch.members], self._terms.nodes[batch.others]
        wanted = np.hstack([*parts, self._model.priors[sites[:, is_open]]])
        tables = self._labeller.tables(sites, windows.lower[sites], windows.shape(sites[0]), wanted)
        own, others, priors = np.split(tables, np.cumsum([x.shape[1] for x in parts]), axis=-1)
        rest = c.pairs(o.DOT, c.constant(self._terms.weights[batch.others])[:, None], others)
        # Axes: group, sum, labelling. The first sum has every member, and each other lacks one.
        members = np.concatenate([c.combine(o.SUM, own)[..., None], _all_but_one(c, own)], axis=-1)
        logs = rest[:, None], members.transpose(0, 2, 1)
        totals = _log_sum(c, *logs)
        self.nodes[batch.members] = c.apply(o.SUBTRACT, totals[:, :1], totals[:, 1:])
        if is_open.any():
            self._watch_edges(sites, *logs, totals)
            self._watch_priors(sites, is_open, priors)

    def _watch_edges(self, sites: Ints, rest: Ints, members: Ints, totals: Ints) -> None:
        """The log of the share of each sum that is on an edge."""
        c, windows = self._circuit, self._windows
        shape = windows.shape(sites[0])
        places = offsets(shape)
        is_first = (places == 0) & windows.is_open_below[sites[0]]
        is_last = (places == np.subtract(shape, 1)) & windows.is_open_above[sites[0]]
        on_edge = (is_first | is_last).any(axis=1)
        edges = _log_sum(c, rest[..., on_edge], members[..., on_edge])
        self._edges.append((sites, c.apply(o.SUBTRACT, edges, totals)))

    def _watch_priors(self, sites: Ints, is_open: np.ndarray, priors: Ints) -> None:
        """Minus the log of the prior mass inside. Edges alone would miss a second mode."""
        c = self._circuit
        cases = self._windows.labellings(sites[0, ~is_open])
        inside = _log_sum(c, c.combine(o.SUM, priors), np.array(ZERO))
        losses = c.apply(o.SUBTRACT, c.constant(math.log(cases)), inside)
        self._losses.append((sites, losses[:, None]))

    def run(self, wanted: Ints, rows: Ints, edge_share: float) -> tuple[Floats, Ints]:
        """The wanted observations at these draws, and the sites whose windows are too narrow."""
        watched = [*self._edges, *self._losses]
        outputs = np.concatenate([self.nodes[wanted], *(x for _, x in watched)], axis=None)
        values = np.empty((rows.size, wanted.size))
        worst = np.full(outputs.size - wanted.size, -np.inf)
        for k, result in enumerate(self._model.run(self._circuit, outputs, rows)):
            values[k] = result[: wanted.size]
            np.fmax(worst, result[wanted.size :], out=worst)
        limits = [math.log(edge_share)] * len(self._edges) + [_LOST_PRIOR] * len(self._losses)
        narrow = [np.zeros(0, np.int64)]
        for (sites, nodes), limit in zip(watched, limits, strict=True):
            part, worst = np.split(worst, [nodes.size])
            narrow.append(sites[part.reshape(nodes.shape).max(axis=1) > limit])
        return values, np.unique(np.concatenate(narrow, axis=None))


def summed_likelihoods(
    model: Pointwise, groups: Groups, ties: Ties, windows: Windows, wanted: Ints
) -> Floats:
    """A row for each draw. It widens the windows until they suffice at every draw."""
    count = model.written.count
    while True:
        check_groups(model, groups, ties, windows)
        sums, narrow = Sums(model, groups, ties, windows), wanted[:0]
        if sums.has_windows:
            _, narrow = sums.run(wanted[:0], evenly_spaced(count, _PILOT_DRAWS), _PILOT_EDGE_SHARE)
        if not narrow.size:
            values, narrow = sums.run(wanted, np.arange(count), _EDGE_SHARE)
            if not narrow.size:
                return values
        windows.widen(narrow)


def _batches(groups: Groups, ties: Ties, windows: Windows) -> Iterator[_Batch]:
    batches = defaultdict(list)
    ends = (windows.is_open_below + 2 * windows.is_open_above).tolist()
    for sites, members in groups.items():
        others = sorted(set(ties.around(sites)).difference(members))
        key = windows.shape(sites), tuple(ends[x] for x in sites), len(members), len(others)
        batches[key].append((sites, members, others))
    for rows in batches.values():
        yield _Batch(*(np.array(column, np.int64) for column in zip(*rows, strict=True)))


def _all_but_one(c: Circuit, terms: Ints) -> Ints:
    """Sums along the last axis that each lack one term. Subtracting would fail on infinities."""
    count = terms.shape[-1]
    if count == 1:
        return np.full(terms.shape, ZERO)
    pairs = _in_runs(terms, 2, ZERO)
    outside = _all_but_one(c, c.combine(o.SUM, pairs))
    sums = c.apply(o.ADD, outside[..., None], pairs[..., ::-1])
    return sums.reshape(*terms.shape[:-1], -1)[..., :count]


def _log_sum(c: Circuit, a: Ints, b: Ints) -> Ints:
    """`log(sum(exp(a + b)))` along the last axis."""
    a, b = np.broadcast_arrays(a, b)
    if a.shape[-1] <= _RUN:
        return c.pairs(o.LOG_DOT, a, b)
    runs = c.pairs(o.LOG_DOT, _in_runs(a, _RUN, IMPOSSIBLE), _in_runs(b, _RUN, IMPOSSIBLE))
    return _log_sum(c, runs, np.array(ZERO))


def _in_runs(nodes: Ints, length: int, filler: int) -> Ints:
    """With the last axis cut into runs."""
    lead = nodes.shape[:-1]
    padding = np.full((*lead, -nodes.shape[-1] % length), filler)
    return np.concatenate([nodes, padding], axis=-1).reshape(*lead, -1, length)
