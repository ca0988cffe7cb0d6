"""Gaussian observations by cell, as a weight, a mean and the squares about that mean.

The usual sums of powers lose two digits for each power of ten by which a cell's distance from
their origin exceeds its spread. These lose one, as the model's own log density does.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.statistics import Tally
from pymc_discrete_hmc.model.graphs import constant, doubles, spread, squeezed
from pymc_discrete_hmc.ops.moments import CellMoments


class Moments(NamedTuple):
    """`Σ weight * (value - x)²` is `weight * (mean - x)² + squares`, for each cell and any `x`."""

    weight: Variable
    mean: Variable
    squares: Variable


def pooled(a: Moments, b: Moments) -> Moments:
    """The weight of `a` must be positive."""
    weight = a.weight + b.weight
    share = b.weight / weight
    mean = (a.weight * a.mean + b.weight * b.mean) / weight
    return Moments(weight, mean, a.squares + b.squares + a.weight * share * pt.sqr(b.mean - a.mean))


def plain_moments(tally: Tally, weights: Variable, values: Variable) -> Moments:
    """In two passes, for a graph that is evaluated afresh."""
    centre = _centre(tally, values)
    weight = doubles(tally(weights))
    mean = centre + tally(weights, values - centre) / _divisor(weight)
    gaps = values - mean[0 if tally.cell is None else tally.cell]
    squares = tally(weights, pt.sqr(gaps)) - pt.sqr(tally(weights, gaps)) / _divisor(weight)
    return Moments(weight, mean, pt.maximum(squares, np.float64(0)))


def running_moments(tally: Tally, weights: Variable, values: Variable, floor: Variable) -> Moments:
    """The same for a term, in which moves update them. `CellMoments` describes `floor`."""
    facts, shape = tally.facts, tally.shape
    common, own = tally.split([weights])
    cell = pt.atleast_Nd(constant(0) if tally.cell is None else tally.cell, n=len(shape))
    if not any(map(facts.is_dependent, (cell, own, values))):
        return plain_moments(tally, weights, values)
    own = doubles(own)
    values = spread(values, shape, facts)
    inner = constant(0.0)
    axes = [k for k, n in enumerate(facts.shape(cell)) if n < shape[k]]
    if axes and not (facts.is_dependent(own) or facts.is_dependent(values)):
        # Observations that always share a cell move as one.
        own, values, within = _along(axes, spread(own, shape, facts), values)
        inner = Tally(facts, facts.shape(cell), cell, tally.cells)(within)
    factor = doubles(pt.mul(constant(1.0), *common))
    floor = constant(0.0) if facts.is_dependent(floor / factor) else squeezed(floor / factor, facts)
    rows = CellMoments(tally.cells)(cell, own, values, floor, _middle(tally, values))
    return Moments(factor * rows[0], rows[1], factor * (rows[2] + inner))


def _along(axes: list[int], weights: Variable, values: Variable) -> Moments:
    weight = weights.sum(axes, keepdims=True)
    mean = (weights * values).sum(axes, keepdims=True) / _divisor(weight)
    return Moments(weight, mean, (weights * pt.sqr(values - mean)).sum(axes, keepdims=True))


def _divisor(weight: Variable) -> Variable:
    return weight + np.finfo(np.float64).tiny


def _centre(tally: Tally, values: Variable) -> Variable:
    """The number nearest to zero among the data's range, which no value is farther from."""
    known = tally.facts.get(values, 0.0)
    return constant(np.nan_to_num(np.clip(0.0, np.min(known), np.max(known)), posinf=0, neginf=0))


def _middle(tally: Tally, values: Variable) -> Variable:
    """About this, a cell's sum says something that its count does not."""
    return constant(np.nan_to_num(np.median(tally.facts.get(values, 0.0)), posinf=0, neginf=0))
