"""The statistics among which warm-up looks for slow ones, and their values at a state."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics import statistics as forms
from pymc_discrete_hmc.dynamics.arrays import Directions
from pymc_discrete_hmc.dynamics.sites import LABELS, PERMUTATION
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.model.directions import MAX_DENSE, LinearStatistic, assemble, label_count
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.target import Blueprint, Target
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.tuning.combinations import COMBINATIONS, Combinations

MODEL_SUMS = "the sums in the log density"
_DATA_COLUMNS = 3
_MIN_SITES = 16  # for anything but counts to be worth a look


class Candidates:
    """First the compiled statistics (the user's, then the model's own sums), then each variable's.

    A variable's weights have a column of ones, some of data, and last those that warm-up learns.
    """

    def __init__(
        self,
        members: Sequence[Member],
        expressions: list[Variable],
        compiled: Sequence[tuple[str, int]],
        measures: Sequence[LinearStatistic],
        learns: bool,
    ) -> None:
        self._members = members
        self._expressions = expressions
        self._compiled = compiled
        self._measures = list(measures)
        self._learns = learns
        self.compiled_count = sum(size for _, size in compiled)
        self.basis = assemble(expressions, self.compiled_count, measures)
        self.order = np.argsort(self._priorities(), kind="stable")
        if learns:  # too many to mix: leave out the least promising
            is_dense = np.repeat([True, *map(_is_dense, measures)], self._sizes())
            is_dense[self.order[is_dense[self.order]][MAX_DENSE:]] = False
            self.basis = self.basis._replace(is_dense=is_dense)

    def needed_for(self, directions: Directions) -> Statistics:
        """The statistics, without the linear ones if the directions give them no weight."""
        statistics = self.basis.statistics
        rows = directions.row[self.compiled_count :]
        if directions.basis[rows[rows >= 0]].any() or directions.scale.any():
            return statistics
        return statistics._replace(form=np.full_like(statistics.form, forms.NOTHING))

    def _sizes(self) -> list[int]:
        return [self.compiled_count, *(measure.size for measure in self._measures)]

    def _priorities(self) -> Ints:
        """The user's expressions, counts, the model's sums, then the other columns in turn."""
        given = [np.full(size, 2 * (name == MODEL_SUMS)) for name, size in self._compiled]
        columns = [np.arange(m.size) % max(m.weights.shape[1], 1) for m in self._measures]
        return np.concatenate([*given, *(1 + column + (column > 0) for column in columns)])

    def learners(self) -> dict[int, Combinations]:
        """For each variable that has columns to learn."""
        return {
            k: Combinations(m.size, label_count(m) if measure.form == forms.SUMS_BY_LABEL else None)
            for k, (m, measure) in enumerate(zip(self._members, self._measures, strict=True))
            if self._learns and measure.weights.shape[1] > COMBINATIONS
        }

    def with_learnt(self, learnt: dict[int, Floats]) -> "Candidates":
        if not learnt:
            return self
        measures = list(self._measures)
        for k, columns in learnt.items():
            weights = np.column_stack([measures[k].weights[:, :-COMBINATIONS], columns])
            measures[k] = measures[k]._replace(weights=weights)
        return Candidates(self._members, self._expressions, self._compiled, measures, self._learns)

    def values(self, target: Target) -> Floats:
        return np.concatenate([target.statistics(), self.linear_values(target.state)])

    def linear_values(self, state: Ints) -> Floats:
        pairs = zip(self._members, self._measures, strict=True)
        return np.concatenate([_linear_values(m, measure, state[m.span]) for m, measure in pairs])

    def name(self, statistic: int) -> str:
        for name, size in self._compiled:
            if (statistic := statistic - size) < 0:
                return name
        for member, measure in zip(self._members, self._measures, strict=True):
            if statistic < measure.size:
                return f"{self._describe(member, measure, statistic)} of {member.name!r}"
            statistic -= measure.size
        raise IndexError(statistic)

    def _describe(self, member: Member, measure: LinearStatistic, statistic: int) -> str:
        if not measure.weights.size:
            is_permutation = member.support.kind == PERMUTATION
            return "the item positions" if is_permutation else "single values"
        column = statistic % measure.weights.shape[1]
        columns = measure.weights.shape[1]
        if column == 0:
            return "the label counts" if measure.form == forms.SUMS_BY_LABEL else "the sum"
        return "a learnt combination" if column >= columns - COMBINATIONS else "a data-weighted sum"

    @property
    def names(self) -> list[str]:
        columns = [max(m.weights.shape[1], 1) for m in self._measures]
        starts = np.cumsum([0, *(size for _, size in self._compiled), *self._sizes()[1:]])
        widths = [1] * len(self._compiled) + columns
        listed = [
            a + k
            for a, b, n in zip(starts, starts[1:], widths, strict=False)
            for k in range(min(n, b - a))
        ]
        return list(dict.fromkeys(self.name(int(statistic)) for statistic in listed))


def candidates_for(
    blueprint: Blueprint,
    members: Sequence[Member],
    expressions: list[Variable],
    count: int,
    measures: Sequence[LinearStatistic] | None,
) -> Candidates:
    """The expressions hold `count` numbers. Without `measures`, they are found from the model."""
    sums = sum(math.prod(view.shape) for view in blueprint.statistics) - count
    compiled = [("the given expressions", count), (MODEL_SUMS, sums)]
    data = [values for view, values in blueprint.constants if view.is_float]
    found = measures or [automatic_measure(member, data) for member in members]
    return Candidates(members, expressions, compiled, found, learns=measures is None)


def _is_dense(measure: LinearStatistic) -> bool:
    return measure.weights.size > 0 and measure.size <= MAX_DENSE


def automatic_measure(member: Member, constants: Sequence[np.ndarray]) -> LinearStatistic:
    """Counts or item positions, and for a large variable sums of data and learnt combinations."""
    if member.support.kind == PERMUTATION:
        return LinearStatistic(forms.SITE_VALUES, member.size)
    labels = (label_count(member) or 0) if member.support.kind == LABELS else 0
    form, sums = (forms.SUMS_BY_LABEL, labels) if labels > 2 else (forms.WEIGHTED_SUMS, 1)
    weights = np.ones((member.size, 1))
    room = MAX_DENSE // sums - 1 - COMBINATIONS
    if member.size >= _MIN_SITES and room >= 0:
        data = _data_columns(member, constants, min(room, _DATA_COLUMNS))
        weights = np.column_stack([weights, *data, np.zeros((member.size, COMBINATIONS))])
    return LinearStatistic(form, sums * weights.shape[1], weights)


def _data_columns(member: Member, constants: Sequence[np.ndarray], most: int) -> list[Floats]:
    """From the model's arrays that have a row for each site: standardised and uncorrelated."""
    found: list[Floats] = []
    for array in constants:
        lengths = [length for length in np.shape(array) if length != 1]
        own = [length for length in member.shape if length != 1]
        if lengths[: len(own)] != own or not np.all(np.isfinite(array)):
            continue
        for column in np.reshape(array, (member.size, -1)).T[:most].astype(float):
            spread = column.std()
            column = column - column.mean()
            for earlier in found:
                column = column - earlier * np.mean(earlier * column)
            if len(found) < most and column.std() > 1e-3 * spread > 0:
                found.append(column / column.std())
    return found


def _linear_values(member: Member, measure: LinearStatistic, values: Ints) -> Floats:
    if measure.form == forms.NOTHING:
        return np.zeros(0)
    if member.support.kind == PERMUTATION:
        values = np.argsort(values.reshape(member.shape), axis=-1).ravel()
    if measure.form == forms.SITE_VALUES:
        return values.astype(float)
    if measure.form == forms.WEIGHTED_SUMS:
        return values @ measure.weights
    labels = values - np.broadcast_to(member.support.lower, member.shape).ravel()
    count = label_count(member) or 0
    if measure.form == forms.SUMS_BY_LABEL:
        sums = [np.bincount(labels, column, count) for column in measure.weights.T]
        return np.array(sums, float).T.ravel()
    # The flow between two labels is no function of the state. Half their difference moves with it.
    counts = np.bincount(labels, minlength=count)
    higher, lower = np.tril_indices(count, -1)
    return (counts[higher] - counts[lower]) / 2
