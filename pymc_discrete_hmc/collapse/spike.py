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

from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.model.graphs import constant, like, mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild
from pymc_discrete_hmc.ratios.graph.spans import SEVERAL, element_read

_MAX_LEVELS = 16
_ROUNDING = 1e-12


class Spike(NamedTuple):
    """The variances are `scale * pattern + excess`, and no excess is negative."""

    scale: Variable
    pattern: np.ndarray
    excess: list[Variable]  # for each group of columns


def spike_of(view: ModelView, variances: Sequence[Variable]) -> Spike | None:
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
    scale = functools.reduce(pt.minimum, scales)
    excess = []
    for x, pattern in zip(variances, patterns, strict=True):
        spike = scale * constant(pattern)
        excess.append(pt.switch(abs(x - spike) > np.float64(_ROUNDING) * spike, x - spike, 0.0))
    return Spike(scale, np.concatenate(patterns), excess)


def _floor(view: ModelView, variance: Variable) -> Variable | None:
    """The least value of each element, where it depends on one site of each variable."""
    sampled = mentioned([variance], view.bounds)
    if any(np.any(element_read(variance, x, view.facts) == SEVERAL) for x in sampled):
        return None
    levels = [range(view.bounds[x][0], view.bounds[x][1] + 1) for x in sampled]
    if math.prod(map(len, levels)) > _MAX_LEVELS:
        return None

    def at(state: Sequence[int]) -> Variable:
        pairs = zip(sampled, state, strict=True)
        return rebuild([variance], {x: like(np.full(view.facts.shape(x), k), x) for x, k in pairs})[
            0
        ]

    return functools.reduce(pt.minimum, map(at, itertools.product(*levels)))


def absorb_spike(
    spike: Spike, X: np.ndarray, y: Variable, noise: Variable
) -> tuple[np.ndarray, Variable, Variable, list[Variable]]:
    """The rotated design, response and precisions, and the terms that the rotation leaves over."""
    rows, width = X.shape
    span, X = np.linalg.qr(X) if rows > width else (None, X)
    # The eigenvalues of the product of these columns with themselves would lose twice the digits.
    upper = np.asarray(np.linalg.qr((X * np.sqrt(spike.pattern)).T, mode="r"))
    rotation, lengths, _ = np.linalg.svd(upper.T)
    basis = constant(rotation if span is None else span @ rotation)
    rotated = pt.dot(y, basis)
    variance = pt.sqr(noise)
    added = spike.scale * constant(lengths**2)
    terms = [np.float64(-0.5) * pt.log1p(added / variance)]
    if span is not None:
        terms.append(np.float64(-0.5) * pt.sqr(y - pt.dot(basis, rotated)).sum() / variance)
    return rotation.T @ X, rotated, 1 / (variance + added), terms
