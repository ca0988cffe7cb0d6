"""From the `directions` option to the statistics that the kernels follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics import statistics as forms
from pymc_discrete_hmc.dynamics.sites import FEW_VALUES, INTEGERS, LABELS, PERMUTATION
from pymc_discrete_hmc.dynamics.statistics import Statistics
from pymc_discrete_hmc.limits import MAX_PAIRED_LABELS, LimitError
from pymc_discrete_hmc.model.terms import is_determined
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.space import Member, Space

NAMED_DIRECTIONS = ("count", "site", "label_pairs")
MAX_DENSE = 64  # more statistics than this are scaled one by one


class LinearStatistic(NamedTuple):
    """The statistics that are linear in one variable's sites."""

    form: int = forms.NOTHING
    size: int = 0
    weights: Floats = np.zeros((0, 0))  # sites by columns


class DirectionBasis(NamedTuple):
    """The statistics that directions are made of. The dense ones may be combined."""

    expressions: list[Variable]  # in terms of the value variables
    statistics: Statistics
    is_dense: NDArray[np.bool_]  # for each statistic


def checked_directions(directions: Any, names: Sequence[str]) -> str | list[Variable]:
    """One of `names`, or a list of expressions."""
    if isinstance(directions, str) and directions in names:
        return directions
    listed = list(directions) if isinstance(directions, list | tuple) else [directions]
    if listed and all(isinstance(expression, Variable) for expression in listed):
        return listed
    raise ValueError(
        f"`directions` must be one of {', '.join(map(repr, names))}, or PyTensor expressions of "
        f"the variables; got {directions!r}."
    )


def follow(
    directions: str | list[Variable], model: Any, space: Space, point: Point
) -> DirectionBasis:
    if isinstance(directions, str):
        return assemble([], 0, [named_measure(directions, member) for member in space.members])
    expressions, count = value_expressions(directions, model, space, point)
    return assemble(expressions, count, [LinearStatistic()] * len(space.members))


def value_expressions(
    directions: Sequence[Variable], model: Any, space: Space, point: Point
) -> tuple[list[Variable], int]:
    """The user's expressions in terms of the value variables, and how many numbers they hold."""
    expressions = plain_tensors(model.replace_rvs_by_values(list(directions)))
    sampled = [member.value for member in space.members]
    facts = Facts({v: np.asarray(point[v.name]) for v in model.value_vars}, sampled)
    names = ", ".join(repr(member.name) for member in space.members)
    for given, expression in zip(directions, expressions, strict=True):
        if not facts.is_dependent(expression):
            raise ValueError(
                f"The direction {given} does not depend on the sampled variables ({names}). "
                "Give a quantity that their moves change, such as their sum."
            )
        if not is_determined(expression, model.value_vars, facts):
            raise ValueError(f"The direction {given} uses variables from outside the model.")
        if not facts.is_fixed(expression):
            raise ValueError(f"The direction {given} must be a real array whose shape is fixed.")
    return expressions, sum(map(facts.size, expressions))


def label_count(member: Member) -> int | None:
    """How many labels the sites have, if all are moved as labels."""
    kind = member.support.kind
    widest = int(np.max(member.support.upper - member.support.lower, initial=0)) + 1
    return widest if kind == LABELS or (kind == INTEGERS and widest <= FEW_VALUES) else None


def named_measure(name: str, member: Member) -> LinearStatistic:
    if name == "site":
        return LinearStatistic(forms.SITE_VALUES, member.size)
    if name == "label_pairs":
        return _label_pairs(member)
    if name != "count":
        return LinearStatistic()
    if member.support.kind not in (LABELS, INTEGERS):
        what = "a permutation" if member.support.kind == PERMUTATION else "a law with a fixed sum"
        raise ValueError(
            f"directions='count' does not apply to {member.name!r}: no move changes the counts of "
            f"{what}. Use 'site', or an expression."
        )
    labels = label_count(member) or 0
    ones = np.ones((member.size, 1))
    if member.support.kind == LABELS and labels > 2:
        return LinearStatistic(forms.SUMS_BY_LABEL, labels, ones)
    return LinearStatistic(forms.WEIGHTED_SUMS, 1, ones)


def _label_pairs(member: Member) -> LinearStatistic:
    if (labels := label_count(member)) is None:
        raise ValueError(
            f"directions='label_pairs' does not apply to {member.name!r}, whose values are not "
            "labels. Use 'site', or an expression."
        )
    if labels > MAX_PAIRED_LABELS:
        raise LimitError(
            f"{member.name!r} has {labels:,} labels, and the limit for directions='label_pairs' "
            f"is {MAX_PAIRED_LABELS:,}. Use 'count'."
        )
    return LinearStatistic(forms.LABEL_PAIRS, labels * (labels - 1) // 2)


def assemble(
    expressions: list[Variable], count: int, measures: Sequence[LinearStatistic]
) -> DirectionBasis:
    """The expressions, which hold `count` numbers, come first. Then each variable's measure."""
    offsets = np.cumsum([count, *(measure.size for measure in measures)])
    columns = np.array([measure.weights.shape[1] for measure in measures])
    room = count + 2 * max(1, columns.max())
    statistics = Statistics(
        form=np.array([measure.form for measure in measures]),
        offset=offsets[:-1],
        columns=columns,
        first_weight=np.cumsum([0, *(measure.weights.size for measure in measures)])[:-1],
        weights=np.concatenate([measure.weights.ravel() for measure in measures]),
        changed=np.zeros(room, np.int64),
        change=np.zeros(room),
    )
    is_separate = [False, *(m.form in (forms.SITE_VALUES, forms.LABEL_PAIRS) for m in measures)]
    is_dense = ~np.repeat(is_separate, np.diff([0, *offsets]))
    return DirectionBasis(expressions, statistics, is_dense & (is_dense.sum() <= MAX_DENSE))
