"""Checking a relabelling against the model, in which it must keep every draw's density.

In `Draws`, each variable is an array with a row for each draw, and then the model's own axes.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.axes import model_sites, sampled_dims
from pymc_discrete_hmc.summaries.renaming import Renaming
from pymc_discrete_hmc.summaries.traces import as_rows, evenly_spaced, one_draw, with_rows

Draws = Mapping[str, np.ndarray]
Change = Callable[[Draws, Renaming], Draws]  # returns the variables that it changes

_PROBES = 20
_MAX_TRIALS = 300


class Evaluator:
    """A model's log density and Deterministics, at the untransformed values of a trace.

    The terms that read an `ignored` variable are left out.
    """

    def __init__(self, model: Any, ignored: Collection[str] = ()) -> None:
        free = {law: law.type(law.name) for law in model.free_RVs}
        self._values = free | {law: model.rvs_to_values[law] for law in model.observed_RVs}
        self._model = model
        self._inputs = list(free.values())
        logps = conditional_logp(self._values, warn_rvs=False)
        priors = [logps.pop(value) for value in self._inputs]
        terms = [*priors, *logps.values(), *self._of_values(model.potentials)]
        if unwanted := [v for v in self._inputs if v.name in ignored]:
            terms = [term for term in terms if not mentioned([term], unwanted)]
        self._terms = self._program(terms)
        self.free: list[str] = [law.name for law in model.free_RVs]
        self.deterministics: list[str] = [v.name for v in model.deterministics]

    def _of_values(self, graphs: Sequence[Any]) -> list[Any]:
        return list(replace_rvs_by_values(graphs, rvs_to_values=self._values)) if graphs else []

    def _program(self, outputs: Sequence[Any]) -> Program:
        return Program(self._inputs, plain_tensors(outputs))

    def _run(self, program: Program, draws: Draws, row: int) -> list[Any]:
        return program(*(np.asarray(draws[v.name][row], v.type.dtype) for v in self._inputs))

    def terms(self, draws: Draws, row: int) -> np.ndarray:
        """Those of the free variables come first, in the model's order."""
        return np.array([np.sum(x, dtype=float) for x in self._run(self._terms, draws, row)])

    def deterministic(self, name: str, draws: Draws, rows: np.ndarray) -> np.ndarray:
        program = self._program(self._of_values([self._model[name]]))
        return np.array([self._run(program, draws, row)[0] for row in rows])

    def inputs_of(self, terms: np.ndarray) -> set[str]:
        """The free variables on which the chosen terms depend."""
        behind = set(ancestors(itertools.compress(self._terms.outputs, terms)))
        return {v.name for v in self._inputs if v in behind}


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Up to the rounding of a sum in another order, which may be in single precision."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-5 * scale, equal_nan=True)


def families(draws: Draws, names: Sequence[str], count: int) -> list[list[str]]:
    """Variables that may be one parameter, as `sigma0` and `sigma1`, or `mu_low` and `mu_high`."""
    groups = defaultdict(list)
    for name in names:
        words = re.findall(r"\d+|[^\W\d_]+", name)
        for k in range(len(words)):
            groups[k, *words[:k], "", *words[k + 1 :], draws[name].shape].append(name)
    found = [members for members in groups.values() if len(members) == count]
    return [sorted(members, key=_numbers_in) for members in found]


def _numbers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]


def _axis_change(name: str, axis: int) -> Change:
    return lambda draws, renaming: {name: renaming.along(draws[name], axis)}


def _label_change(name: str) -> Change:
    return lambda draws, renaming: {name: renaming.of_labels(draws[name])}


def _share_change(name: str) -> Change:
    return lambda draws, renaming: {name: renaming.of_share(draws[name])}


def _family_change(names: list[str]) -> Change:
    return lambda draws, renaming: dict(
        zip(names, renaming.among(draws[name] for name in names), strict=True)
    )


def _changed(draws: Draws, changes: Sequence[Change], renaming: Renaming) -> Draws:
    for change in changes:
        draws = {**draws, **change(draws, renaming)}
    return draws


class Symmetry:
    """Compares the draws before and after a renaming, on a few that were renamed differently.

    `leaders` are the variables from which the renaming was found.
    """

    def __init__(
        self, evaluator: Evaluator, before: Draws, renaming: Renaming, leaders: Collection[str]
    ) -> None:
        self._evaluator = evaluator
        self._renaming = renaming
        self._leaders = set(leaders)
        rows = renaming.changed_rows
        distinct = rows[np.unique(renaming.names[rows], axis=0, return_index=True)[1]]
        self._rows = np.union1d(*(x[evenly_spaced(len(x), _PROBES // 2)] for x in (distinct, rows)))
        self._terms = np.array([self._evaluator.terms(before, row) for row in self._rows])
        if not np.isfinite(self._terms).all():
            raise ValueError("some draws have no finite log density")
        self._free = evaluator.free
        derived = [name for name in evaluator.deterministics if name in before]
        # The others are random, or read data that have changed since sampling.
        self.derived = [name for name in derived if self._is_up_to_date(name, before, self._rows)]

    def _is_up_to_date(self, name: str, draws: Draws, rows: np.ndarray) -> bool:
        return _agree(self._evaluator.deterministic(name, draws, rows), draws[name][rows])

    def _holds(self, probes: Draws) -> bool:
        """Only the total counts: the variables of a family trade their terms."""
        for row, old in enumerate(self._terms):
            try:
                gap = self._evaluator.terms(probes, row).sum() - old.sum()
            except (IndexError, ValueError):  # what was changed on trial may not be a label
                return False
            if not abs(gap) <= 1e-6 * (1 + np.abs(old).sum()):
                return False
        rows = np.arange(len(self._terms))
        return all(self._is_up_to_date(x, probes, rows) for x in self.derived if x in self._leaders)

    def _candidates(self, draws: Draws, moved: Mapping[str, set[int]]) -> Iterator[Change]:
        count = self._renaming.components
        others = [x for x in self._free if x not in self._leaders]
        for name in self._free:
            values = draws[name]
            for axis in set(range(1, values.ndim)) - moved.get(name, set()):
                if values.shape[axis] == count:
                    yield _axis_change(name, axis)
            if name not in others or not values.size or values.min() < 0:
                continue
            if values.dtype.kind in "biu" and values.max() < count:
                yield _label_change(name)
            elif count == 2 and values.max() <= 1:
                yield _share_change(name)
        yield from map(_family_change, families(draws, others, count))

    def completed(self, after: Draws, moved: Mapping[str, set[int]]) -> Draws | None:
        """The draws with the fewest further changes that restore the density, if some do.

        `moved` has the axes of each variable that are already reordered.
        """
        candidates = list(self._candidates(after, moved))
        sizes = range(len(candidates) + 1)
        fewest = itertools.chain.from_iterable(itertools.combinations(candidates, n) for n in sizes)
        # With many forgotten parameters, the search from below would not get far enough.
        most = itertools.combinations(candidates, max(len(candidates) - 1, 0))
        tried = (x for search in (fewest, most) for x in itertools.islice(search, _MAX_TRIALS))
        probes = {name: values[self._rows] for name, values in after.items()}
        for changes in (*tried, candidates):
            if self._holds(_changed(probes, changes, self._renaming.at(self._rows))):
                return self._recomputed(_changed(after, changes, self._renaming))
        return None

    def _recomputed(self, draws: Draws) -> Draws:
        draws = dict(draws)
        rows = self._renaming.changed_rows
        for name in self.derived:
            if not self._is_up_to_date(name, draws, self._rows):
                draws[name] = draws[name].copy()
                draws[name][rows] = self._evaluator.deterministic(name, draws, rows)
        return draws

    def suspects(self, after: Draws) -> list[str]:
        """The free variables in the terms that changed."""
        new = np.array([self._evaluator.terms(after, row) for row in self._rows])
        names = self._evaluator.inputs_of(~np.isclose(new, self._terms).all(axis=0))
        return [name for name in self._free if name in names and name not in self._leaders]


class Aligned(NamedTuple):
    """A relabelled posterior, and what the model's log density says of it."""

    posterior: xr.Dataset
    judged: list[str]  # the variables about which the draws alone could add nothing
    suspects: list[str] | None = None  # None if every density is kept


def aligned_by_model(
    model: Any, old: xr.Dataset, new: xr.Dataset, renaming: Renaming, labels: str, dims: list[str]
) -> Aligned:
    """Finish a relabelling: find what else must change, and compute the Deterministics again."""
    free = [law.name for law in model.free_RVs]
    if missing := [name for name in free if name not in old]:
        raise ValueError(f"the trace lacks {missing}")
    names = [*free, *(v.name for v in model.deterministics if v.name in old)]
    likes = {name: one_draw(old[name]) for name in names}
    sites = {name: model_sites(like, model) for name, like in likes.items()}
    before, after = (
        {
            name: as_rows(group[name]).reshape(len(renaming.names), -1)[:, sites[name]]
            for name in names
        }
        for group in (old, new)
    )
    moved = {
        name: {axis for axis, dim in enumerate(sampled_dims(like, model), 1) if dim in dims}
        for name, like in likes.items()
    }
    symmetry = Symmetry(Evaluator(model), before, renaming, [labels])
    if (completed := symmetry.completed(after, moved)) is None:
        return Aligned(new, free, symmetry.suspects(after))
    for name in (name for name in names if completed[name] is not after[name]):
        flat = completed[name].reshape(len(renaming.names), -1)[:, np.argsort(sites[name].ravel())]
        rows = flat.reshape(-1, *likes[name].shape).astype(old[name].dtype)
        new = new.assign({name: with_rows(old[name], rows)})
    return Aligned(new, [*free, *symmetry.derived])
