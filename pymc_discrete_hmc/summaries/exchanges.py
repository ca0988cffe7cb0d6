"""Whether a model lets components trade places as they do in its trace.

Only the renamings that the draws show are tried, so one component may have a prior of its own while
the others switch. In `Draws`, each variable has a row for each of a few draws.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import BetaRV
from scipy import optimize
from scipy.spatial.distance import cdist

from pymc_discrete_hmc.summaries.renaming import Renaming
from pymc_discrete_hmc.summaries.symmetry import Draws, Evaluator, Symmetry

# A renaming, what it makes of some stacked variables, and their own axis that it has reordered.
Trial = tuple[Renaming, np.ndarray, int]


class Exchanges:
    """Each method returns the variables that change along with `names` to keep the density. It
    returns None if the model tells the components apart."""

    def __init__(self, model: Any, evaluator: Evaluator) -> None:
        self._model = model
        self._evaluator = evaluator
        self._sticks = _sticks(model)
        self._ordered = {x.name for x in model.free_RVs if _is_ordered(model.rvs_to_transforms[x])}

    @functools.cached_property
    def _without_sticks(self) -> Evaluator:
        """Stick-breaking favours low labels, but nobody means anything by that."""
        return Evaluator(self._model, self._sticks) if self._sticks else self._evaluator

    def of_labels(self, draws: Draws, names: list[str], count: int) -> set[str] | None:
        labels = np.stack([draws[name] for name in names], axis=1)
        rows = labels.reshape(len(labels), -1).astype(np.intp)
        overlaps = (np.bincount(row * count + rows[-1], minlength=count**2) for row in rows)
        renaming = _matching(x.reshape(count, count) + 1e-9 * np.eye(count) for x in overlaps)
        trial = renaming, renaming.of_labels(labels), 0
        partners = self._partners(self._without_sticks, draws, names, trial)
        return None if partners is None else partners | self._sticks

    def of_parameter(self, draws: Draws, names: list[str], count: int) -> set[str] | None:
        sticks = {x for x in self._sticks if count - draws[x].shape[-1] in (0, 1)}
        if sticks.intersection(names):
            return set()
        evaluator = self._without_sticks if sticks else self._evaluator
        trials = _reorderings(np.stack([draws[name] for name in names], axis=1), count)
        found = (self._partners(evaluator, draws, names, trial) for trial in trials)
        return next((partners for partners in found if partners is not None), None)

    def _partners(
        self, evaluator: Evaluator, draws: Draws, names: list[str], trial: Trial
    ) -> set[str] | None:
        renaming, renamed, axis = trial
        after = {**draws, **dict(zip(names, np.moveaxis(renamed, 1, 0), strict=True))}
        try:
            symmetry = Symmetry(evaluator, draws, renaming, names)
        except ValueError:  # some draw has no density
            return None
        if not set(names) <= {*evaluator.free, *symmetry.derived}:
            return None
        if (completed := symmetry.completed(after, {name: {axis} for name in names})) is None:
            return None
        changed = {name for name in draws if completed[name] is not draws[name]}
        return None if changed & self._ordered else changed - set(names)


def _matching(gains: Iterator[np.ndarray]) -> Renaming:
    """Of each draw's components to those of the last. If that renames nothing, a rotation."""
    renaming = Renaming(np.array([optimize.linear_sum_assignment(-x)[1] for x in gains]))
    return renaming if renaming.changed_rows.size else Renaming(np.roll(renaming.names, 1, axis=1))


def _reorderings(values: np.ndarray, count: int) -> Iterator[Trial]:
    """Along each axis that could run over the components. The second is that of the variables."""
    for axis in range(1, values.ndim):
        if values.shape[axis] == count:
            rows = np.moveaxis(values, axis, 1).reshape(len(values), count, -1).clip(-1e100, 1e100)
            renaming = _matching(-cdist(row, rows[-1], "sqeuclidean") for row in rows)
            yield renaming, renaming.along(values, axis), axis - 1
    if count == 2 and values[0].size == 1:
        swap = Renaming(np.tile([1, 0], (len(values), 1)))
        yield swap, swap.of_share(values), 0


def _is_ordered(transform: Any) -> bool:
    links = getattr(transform, "transform_list", [transform])
    return any("ordered" in getattr(link, "name", "") for link in links)


def _sticks(model: Any) -> set[str]:
    """Stick-breaking weights, and Beta variables behind a running product or sum."""
    graph = [x for x in ancestors([*model.basic_RVs, *model.potentials]) if x.owner]
    running = [x for x in graph if isinstance(getattr(x.owner.op, "core_op", x.owner.op), CumOp)]
    behind = set(ancestors(running, model.basic_RVs))
    return {
        law.name
        for law in model.free_RVs
        if isinstance(law.owner.op, pm.StickBreakingWeights.rv_type)
        or (isinstance(law.owner.op, BetaRV) and law.ndim and law in behind)
    }
