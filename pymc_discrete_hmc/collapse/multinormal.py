"""Vector means picked by a label, for MvNormal observations that share one covariance."""

import math

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_discrete_hmc.collapse.block import Block, Child, NoMatch, as_parent, children_of
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.graphs import constant, doubles, flat, spread
from pymc_discrete_hmc.collapse.picks import pick_of
from pymc_discrete_hmc.collapse.statistics import HALF_LOG_TWO_PI, Tally, must_be_positive
from pymc_discrete_hmc.collapse.view import Law, View
from pymc_discrete_hmc.ratios.graph.facts import Facts


class MvNormalConditional:
    def __init__(self, centre: np.ndarray, precision: np.ndarray, moment: np.ndarray) -> None:
        self.upper = np.linalg.cholesky(precision).swapaxes(1, 2)
        self.mean = centre + np.linalg.solve(precision, moment[..., None])[..., 0]

    def draw(self, rng: Generator) -> list[np.ndarray]:
        noise = np.linalg.solve(self.upper, rng.standard_normal((*self.mean.shape, 1)))
        return [self.mean + noise[..., 0]]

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
        shape, (shared, log_root) = view.batch_shape(child), _shared_precision(child, facts)
        residual = doubles(child.outcome) - centre
        weighted = pt.dot(residual, shared)
        by_row = Tally(facts, shape, pick.cell, rows, pick.mask)
        cell, mask = (None if x is None else pt.shape_padright(x) for x in pick[:2])
        cell = constant(np.arange(width)) + (0 if cell is None else cell * np.int64(width))
        by_element = Tally(facts, (*shape, width), cell, rows * width, mask)
        precision += by_row()[:, None, None] * shared
        moment += by_element(weighted).reshape((rows, width))
        terms.append(by_row.total(log_root - np.float64(width * HALF_LOG_TWO_PI)))
        terms.append(np.float64(-0.5) * by_row.total((residual * weighted).sum(axis=-1)))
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


def _shared_precision(child: Law, facts: Facts) -> tuple[Variable, Variable]:
    covariance = child.parameters[1]
    shape = facts.shape(covariance)
    if facts.is_dependent(covariance) or math.prod(shape[:-2]) > 1:
        raise NoMatch(
            f"the observations of {child.label} do not share one covariance. Share it, or use a "
            "Normal with a `sigma` for each label and coordinate"
        )
    return _inverse(covariance.reshape(shape[-2:]))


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
