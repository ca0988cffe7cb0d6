"""Which discrete variables are labels of observations, and which are global.

Either choice gives importance weights for the same left-out posterior. Summing out a label keeps
their variance small, and summing out a global variable would be costly and gain little.
"""

import contextlib

import numpy as np
from scipy import sparse

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.reach import reach_of
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.summaries.traces import evenly_spaced

_FEW_READERS = 12  # of a site
_FEW_SITES, _MANY_SITES = 2, 8  # that an observation reads
_FIRST_SITES, _TRIED_SITES = 4, 12


def local_sites(model: Pointwise) -> Ints:
    """Those of the variables that are not global."""
    members = [m for m in model.space.members if m.size]
    audiences = _audiences(model)
    # A few sites settle a dense selection, where following them all would take long.
    heads = _reach(model, members, _FIRST_SITES)
    crowded = {
        name
        for name, reach in heads.items()
        if audiences[name] and np.all(2 * _reads(model, reach).sum(axis=1) > audiences[name])
    }
    reaches = _reach(model, [m for m in members if m.name not in crowded])
    is_local = np.zeros(model.space.owners.size, bool)
    for member in members:
        name, audience = member.name, audiences[member.name]
        if name in crowded:
            _refuse_hidden_labels(model, member, heads[name], audience)
        elif not _is_global(member, _reads(model, reaches[name]), audience):
            is_local[member.span] = True
    return np.flatnonzero(is_local)


def _audiences(model: Pointwise) -> dict[str, int]:
    """For each variable, the size of the observed variables that mention it.

    It is 0 for a few observations among more, as in a model with variables for each unit.
    """
    values = [member.value for member in model.space.members]
    counts = {v.name: 0 for v in values}
    for name, span in model.spans.items():
        for value in mentioned([model.written.terms[name]], values):
            counts[value.name] += span.stop - span.start
    least = max(1, min(_FEW_READERS, model.observations.size // 2))
    return {name: count * (count > least) for name, count in counts.items()}


def _reach(
    model: Pointwise, members: list[Member], most: int | None = None
) -> dict[str, sparse.csr_array]:
    """From the first `most` sites of each variable to the observations."""
    parts = [np.arange(m.first, m.first + m.size)[:most] for m in members]
    reach = reach_of(model.circuit, np.concatenate([np.zeros(0, int), *parts]), model.observations)
    ends = np.cumsum([0, *map(len, parts)])
    return {m.name: reach[ends[k] : ends[k + 1]] for k, m in enumerate(members)}


def _reads(model: Pointwise, reach: sparse.csr_array) -> sparse.csr_array:
    return reach[:, model.observations]


def _is_global(member: Member, reads: sparse.csr_array, audience: int) -> bool:
    """`reads` has a row for each site of a variable, and a column for each observation."""
    if not (audience and reads.nnz):
        return False
    readers = reads.sum(axis=1)
    return _is_widely_read(member, readers[readers > 0].mean(), reads.sum(axis=0).max(), audience)


def _is_widely_read(member: Member, usual: float, most_sites: float, audience: int) -> bool:
    """A site has `usual` readers, and an observation reads up to `most_sites`."""
    if 2 * usual > audience or (member.shape == () and usual > 1):
        return True
    # Indicators of sparse predictors.
    return (most_sites > _FEW_SITES and usual > _FEW_READERS) or (
        most_sites > _MANY_SITES and usual > _FEW_READERS / 4
    )


def _refuse_hidden_labels(
    model: Pointwise, member: Member, reach: sparse.csr_array, audience: int
) -> None:
    """Behind an operation on their whole array, labels look global. Trials tell them apart."""
    circuit = model.circuit
    blocks = reach.indices[circuit.nodes.op[reach.indices] == o.BLOCK]
    kinds = np.unique(circuit.nodes.low[circuit.argument(blocks, 0)]).astype(int)
    names = [circuit.blocks[k].name for k in kinds]
    if member.shape == () or None in names:  # the block without a name is a regression's product
        return
    reads = _tried_reads(model, member)
    if not (readers := reads.sum(axis=1)).any():
        return
    # Few sites are tried, so those of an observation are judged by their average number too.
    most_sites = max(reads.sum(axis=0).max(), readers.mean() * member.size / audience)
    if not _is_widely_read(member, readers[readers > 0].mean(), most_sites, audience):
        culprit = f"the Op {names[0]}" if names else "an operation on all of them"
        raise ValueError(
            f"{member.name!r} seems to hold labels of observations or of groups of them, but "
            f"{culprit} hides which observation reads which. Apply it to one label at a time, with "
            "`pt.vectorize`, or to the components before the labels index them."
        )


def _tried_reads(model: Pointwise, member: Member) -> np.ndarray:
    """For a few sites, a mask of the observations whose likelihood changes with the site."""
    written, sites, row = model.written, model.space.sites, model.written.count - 1
    before = written.evaluate(written.point(row))[: len(written.observed)]
    tried = evenly_spaced(member.size, _TRIED_SITES)
    reads = np.zeros((tried.size, model.observations.size), bool)
    for mask, site in zip(reads, tried, strict=True):
        lower, upper = sites.lower[member.first + site], sites.upper[member.first + site]
        drawn = int(written.draws[member.value][row].flat[site])
        # The ends show how far a change point reaches. A count may be possible only near its draw.
        for value in {lower, upper, min(drawn + 1, upper)} - {drawn}:
            point = written.point(row)
            with contextlib.suppress(Exception):  # the model may reject that value
                point[member.value].flat[site] = value
                mask |= np.concatenate(list(map(_changes, before, written.evaluate(point))))
    return reads


def _changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Neither an Op's rounding counts, nor a failed check, which rules out a whole variable."""
    return (~np.isclose(after, before, rtol=1e-9, atol=1e-9) & np.isfinite(after).any()).ravel()
