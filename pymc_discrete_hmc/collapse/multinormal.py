"""Vector means picked by a label, for MvNormal observations, given their covariance."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Apply, Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    Conditional,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.draws import mirrored
from pymc_discrete_hmc.collapse.graphs import constant, doubles, flat, mentioned, rebuild, spread
from pymc_discrete_hmc.collapse.picks import Pick, pick_of
from pymc_discrete_hmc.collapse.statistics import HALF_LOG_TWO_PI, Tally, must_be_positive
from pymc_discrete_hmc.collapse.view import Law, View


class MvNormalConditional(Conditional):
    def __init__(self, centre: np.ndarray, precision: np.ndarray, moment: np.ndarray) -> None:
        self.upper = np.linalg.cholesky(precision).swapaxes(1, 2)
        self.mean = centre + np.linalg.solve(precision, moment[..., None])[..., 0]

    def draw(self, rng: Generator) -> list[np.ndarray]:
        noise = np.linalg.solve(self.upper, rng.standard_normal((*self.mean.shape, 1)))
        return [self.mean + noise[..., 0]]

    def relax(self, parents: Sequence[np.ndarray], rng: Generator) -> list[np.ndarray]:
        old, fresh = parents[0].reshape(self.mean.shape), self.draw(rng)[0]
        return [self.mean + mirrored(old - self.mean, fresh - self.mean)]

    def log_density(self, u: np.ndarray) -> float:
        standard = self.upper @ (u.reshape(self.mean.shape) - self.mean)[..., None]
        log_root = np.log(self.upper.diagonal(axis1=1, axis2=2)).sum()
        return log_root - 0.5 * np.sum(standard**2) - HALF_LOG_TWO_PI * u.size


def match_multinormal(view: View, law: Law) -> Block | None:
    is_used_so = any(isinstance(user.op, MvNormalRV) for user in view.users(law))
    if not isinstance(law.op, MvNormalRV) and not (isinstance(law.op, NormalRV) and is_used_so):
        return None
    facts, parent = view.facts, as_parent(view, law, REAL)
    children = children_of(view, law, MvNormalRV, "the mean of MvNormal laws")
    picks = [pick_of(view, law, child, 0, rows=True) for child in children]
    rows, width = math.prod(parent.shape[:-1]), parent.shape[-1]
    if facts.shape(children[0].parameters[0])[-1:] != (width,):
        raise NoMatch("its last axis is not that of the observations")
    centre = constant(view.example(doubles(children[0].outcome)).reshape(-1, width).mean(axis=0))
    prior_mean = flat(law.parameters[0], parent.shape, facts).reshape((rows, width)) - centre
    precision, terms = _prior_precision(view, law, parent.shape)
    moment = (precision * prior_mean[:, None, :]).sum(axis=-1)
    terms.append(np.float64(-0.5) * moment * prior_mean)
    for child, pick in zip(children, picks, strict=True):
        more_precision, more_moment, term = _evidence(view, child, pick, centre, rows)
        precision, moment = precision + more_precision, moment + more_moment
        terms.append(term)
    factor = pt.linalg.cholesky(precision)
    solved = pt.linalg.solve_triangular(factor, moment, lower=True, b_ndim=1)
    terms += [np.float64(0.5) * pt.sqr(solved), -pt.log(pt.diagonal(factor, axis1=1, axis2=2))]
    absorbed = [Child(x, p.mask, x.parameters[0]) for x, p in zip(children, picks, strict=True)]
    arguments = [centre, precision, moment]
    return Block("MvNormal mean", [law], [parent], absorbed, terms, MvNormalConditional, arguments)


def _inverse(covariance: Variable) -> tuple[Variable, Variable]:
    """The precision, and half the log of its determinant."""
    factor = pt.linalg.cholesky(doubles(covariance))
    log_root = -pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
    return pt.linalg.inv(doubles(covariance)), log_root


def _evidence(
    view: View, child: Law, pick: Pick, centre: Variable, rows: int
) -> tuple[Variable, Variable, Variable]:
    """What the observations add to each precision and moment, and their density at `centre`."""
    facts, shape, width = view.facts, view.batch_shape(child), view.facts.size(centre)
    cell, mask = (None if x is None else pt.shape_padright(x) for x in pick[:2])
    cell = constant(np.arange(width)) + (0 if cell is None else cell * np.int64(width))
    by_row = Tally(facts, shape, pick.cell, rows, pick.mask)
    by_element = Tally(facts, (*shape, width), cell, rows * width, mask)
    residual, covariance = doubles(child.outcome) - centre, child.parameters[1]
    if not facts.is_dependent(covariance) and facts.size(covariance) == width**2:
        precision, log_root = _inverse(covariance.reshape((width, width)))
        weighted = pt.dot(residual, precision)
        moment = by_element(weighted).reshape((rows, width))
        densities = log_root - (residual * weighted).sum(axis=-1) / 2
    else:
        labels, covariances = _by_label(view, child, rows)
        precision, log_root = _inverse(covariances)
        moment = (precision * by_element(residual).reshape((rows, 1, width))).sum(axis=-1)
        table = log_root[:, None] - (pt.matmul(residual, precision) * residual).sum(axis=-1) / 2
        densities = table[labels, constant(np.arange(shape[0]))]
    term = by_row.total(densities - np.float64(width * HALF_LOG_TWO_PI))
    return by_row()[:, None, None] * precision, moment, term


def _by_label(view: View, child: Law, rows: int) -> tuple[Variable, Variable]:
    """The labels, and the covariance of each. The checks see whether they also pick the mean."""
    facts, covariance = view.facts, child.parameters[1]
    sampled = mentioned([covariance], view.bounds)
    if len(sampled) == 1 and facts.shape(sampled[0]) == view.batch_shape(child):
        (labels,) = sampled
        if labels.ndim == 1 and view.bounds[labels] == (0, rows - 1):
            (table,) = rebuild([covariance], {labels: constant(np.arange(rows))}, _resized)
            if table.ndim == 3 and facts.shape(table)[0] == rows:
                return labels, table
    raise NoMatch(
        f"the covariance of {child.label} is neither shared nor picked by the label of the mean"
    )


def _resized(node: Apply, inputs: list[Variable]) -> Variable | None:
    """A copy of the node would insist on the old lengths."""
    is_changed = any(a is not b for a, b in zip(inputs, node.inputs, strict=True))
    return node.op(*inputs) if is_changed and len(node.outputs) == 1 else None


def _prior_precision(
    view: View, law: Law, shape: tuple[int, ...]
) -> tuple[Variable, list[Variable]]:
    """A matrix for each row, and the terms for their determinants."""
    facts, spreads, width = view.facts, law.parameters[1], shape[-1]
    if isinstance(law.op, NormalRV):
        sigma = flat(spreads, shape, facts).reshape((-1, width))
        precision = constant(np.eye(width)) / pt.sqr(sigma)[:, None, :]
        return precision, [-pt.log(sigma), *must_be_positive(view, spreads)]
    if facts.is_dependent(spreads):
        raise NoMatch("its prior covariance depends on the discrete variables")
    precision, log_root = _inverse(spreads)
    precision = spread(precision, (*shape, width), facts).reshape((-1, width, width))
    return precision, [spread(log_root, shape[:-1], facts)]
