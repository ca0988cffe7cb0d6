"""The two-variance spike and slab, in which no column is ever wholly out of the model.

The variance that a coefficient has in every state is counted as noise. One fixed rotation makes
that noise independent again, and only the columns with a greater variance then cost anything.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.graphs import constant, like, mentioned, rebuild
from pymc_discrete_hmc.collapse.view import View
from pymc_discrete_hmc.compat import READS
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name

_MOST_LEVELS = 16
_ROUNDING = 1e-12


class Spike(NamedTuple):
    """The variances are `scale * pattern + excess`, and no excess is negative."""

    scale: Variable
    pattern: np.ndarray
    excess: list[Variable]  # for each group of columns


def spike_of(view: View, variances: Sequence[Variable]) -> Spike | None:
    """None if every variance can be zero, or if nothing is known of how low they go."""
    floors = [_floor(view, x) if view.facts.is_dependent(x) else None for x in variances]
    patterns = [
        np.zeros(view.facts.size(x)) if floor is None else np.nan_to_num(view.example(floor))
        for x, floor in zip(variances, floors, strict=True)
    ]
    if not any(pattern.any() for pattern in patterns):
        return None
    scales = [
        (floor[pattern.nonzero()[0]] / constant(pattern[pattern > 0])).min()
        for floor, pattern in zip(floors, patterns, strict=True)
        if floor is not None and pattern.any()
    ]
    scale, excess = functools.reduce(pt.minimum, scales), []
    for x, pattern in zip(variances, patterns, strict=True):
        spike = scale * constant(pattern)
        excess.append(pt.switch(abs(x - spike) > np.float64(_ROUNDING) * spike, x - spike, 0.0))
    return Spike(scale, np.concatenate(patterns), excess)


def _floor(view: View, variance: Variable) -> Variable | None:
    """The least value of each element, where it depends on one site of each variable."""
    leaves = _leaves(variance, view)
    sampled = mentioned([variance], view.bounds)
    if leaves is None or len(leaves) != len(sampled):
        return None
    levels = [range(view.bounds[x][0], view.bounds[x][1] + 1) for x in sampled]
    if math.prod(map(len, levels)) > _MOST_LEVELS:
        return None

    def at(state: Sequence[int]) -> Variable:
        pairs = zip(sampled, state, strict=True)
        return rebuild([variance], {x: like(np.full(view.facts.shape(x), k), x) for x, k in pairs})[
            0
        ]

    return functools.reduce(pt.minimum, map(at, itertools.product(*levels)))


def _leaves(x: Variable, view: View) -> set[Variable] | None:
    """The arrangements of sites of which `x` is an elementwise function."""
    facts = view.facts
    if not facts.is_dependent(x):
        return set()
    if x.owner is None:
        return {x} if x in view.bounds else None
    op, moving = x.owner.op, list(filter(facts.is_dependent, x.owner.inputs))
    if isinstance(op, READS) and moving[0] is x.owner.inputs[0]:
        is_one_way = len(moving) == 1 and len(_leaves(moving[0], view) or ()) == 1
        return {x} if is_one_way else None
    keeps_order = isinstance(op, DimShuffle | Reshape | SpecifyShape | Alloc) and all(
        sum(length != 1 for length in facts.shape(v)) <= 1 for v in (x, *moving)
    )
    if not (keeps_order or scalar_name(op) or isinstance(op, READS)):
        return None
    found = [_leaves(v, view) for v in moving]
    return None if None in found else set().union(*filter(None, found))


def absorb_spike(
    spike: Spike, X: np.ndarray, y: Variable, noise: Variable
) -> tuple[np.ndarray, Variable, Variable, list[Variable]]:
    """The rotated design, response and precisions, and the terms that the rotation leaves over."""
    rows, width = X.shape
    span, X = np.linalg.qr(X) if rows > width else (None, X)
    stretches, rotation = np.linalg.eigh((X * spike.pattern) @ X.T)
    basis = constant(rotation if span is None else span @ rotation)
    rotated, variance = pt.dot(y, basis), pt.sqr(noise)
    added = spike.scale * constant(np.maximum(stretches, 0.0))
    terms = [np.float64(-0.5) * pt.log1p(added / variance)]
    if span is not None:
        terms.append(np.float64(-0.5) * pt.sqr(y - pt.dot(basis, rotated)).sum() / variance)
    return rotation.T @ X, rotated, 1 / (variance + added), terms
