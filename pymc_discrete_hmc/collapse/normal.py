"""Normal means picked by a label: given their scales, or together with conjugate variances."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    Conditional,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import LOG, REAL
from pymc_discrete_hmc.collapse.draws import relaxed_normals
from pymc_discrete_hmc.collapse.gamma import GAMMA_LAWS, GammaConditional, GammaPrior
from pymc_discrete_hmc.collapse.graphs import constant, doubles, flat, mentioned, spread
from pymc_discrete_hmc.collapse.picks import Pick, pick_of
from pymc_discrete_hmc.collapse.statistics import HALF_LOG_TWO_PI, Tally, add, must_be_positive
from pymc_discrete_hmc.collapse.view import Law, View


class NormalConditional(Conditional):
    def __init__(self, mean: np.ndarray, precision: np.ndarray) -> None:
        self.mean, self.precision = mean, precision

    def draw(self, rng: Generator) -> list[np.ndarray]:
        return [self.mean + rng.standard_normal(self.mean.shape) / np.sqrt(self.precision)]

    def relax(self, parents: Sequence[np.ndarray], rng: Generator) -> list[np.ndarray]:
        return [relaxed_normals(parents[0], self.mean, self.precision, rng)]

    def log_density(self, u: np.ndarray) -> float:
        squares = self.precision * (u.ravel() - self.mean) ** 2
        return 0.5 * (np.log(self.precision) - squares).sum() - HALF_LOG_TWO_PI * u.size


class NormalGammaConditional(Conditional):
    """Mean `j` has the precision `precision[j]` times that of variance `group[j]`."""

    def __init__(
        self, mean: np.ndarray, precision: np.ndarray, group: np.ndarray, *gamma: np.ndarray
    ) -> None:
        self.mean, self.precision, self.group = mean, precision, group
        self.scales = GammaConditional(gamma[0], gamma[1], float(gamma[2]))

    def _means(self, u: np.ndarray) -> NormalConditional:
        # An empty cell under a vague prior may draw a variance that no double can hold.
        logs = np.clip(self.scales.exponent * u.ravel(), -700.0, 700.0)
        return NormalConditional(self.mean, self.precision * np.exp(logs)[self.group])

    def draw(self, rng: Generator) -> list[np.ndarray]:
        (u,) = self.scales.draw(rng)
        return [*self._means(u).draw(rng), u]

    def relax(self, parents: Sequence[np.ndarray], rng: Generator) -> list[np.ndarray]:
        """The standardised means are independent of the variances."""
        (means, old), (u,) = parents, self.scales.relax(parents[1:], rng)
        before, after = self._means(old), self._means(u)
        shifts = (means.ravel() - self.mean) * np.sqrt(before.precision / after.precision)
        return [*after.relax([self.mean + shifts], rng), u]

    def log_density(self, means: np.ndarray, u: np.ndarray) -> float:
        return self.scales.log_density(u) + self._means(u).log_density(means)


class _Means(NamedTuple):
    """The marginal is `exp(terms - (Σ precision * residual² + Σ shortfall) / 2)`."""

    children: list[Child]
    terms: list[Variable]
    residuals: list[tuple[Tally, Variable, Variable]]  # with the precision and the squares
    shortfall: Variable  # for each cell
    arguments: list[Variable]


def match_normal(view: View, law: Law) -> Block | None:
    return normal_block(view, law) if isinstance(law.op, NormalRV) else None


def normal_block(view: View, law: Law) -> Block:
    parent, children = as_parent(view, law, REAL), _children(view, law)
    means = _integrate(view, law, children, [x.parameters[1] for x in (law, *children)])
    half = np.float64(-0.5)
    terms = [*means.terms, half * means.shortfall]
    terms += [half * tally.total(*factors) for tally, *factors in means.residuals]
    return Block(
        "Normal mean", [law], [parent], means.children, terms, NormalConditional, means.arguments
    )


def match_normal_gamma(view: View, law: Law) -> Block | None:
    """The prior's variance and those of the observations are multiples of one conjugate variable.

    That an observation's variance is the one of its mean is left to the checks.
    """
    if not isinstance(law.op, NormalRV):
        return None
    for scales in map(view.law_of.get, mentioned([law.parameters[1]], view.law_of)):
        if scales is not None and isinstance(scales.op, GAMMA_LAWS):
            try:
                return _with_variances(view, law, GammaPrior.of(view, scales))
            except NoMatch:  # the means may still go alone
                continue
    return None


def _with_variances(view: View, law: Law, prior: GammaPrior) -> Block:
    parents = [as_parent(view, law, REAL), as_parent(view, prior.law, LOG)]
    facts, children = view.facts, _children(view, law)
    own, *picks = [prior.power_in(x, -0.5) for x in (law, *children)]
    sigmas = [constant(1.0) if pick.scale is None else pick.scale for pick in (own, *picks)]
    means = _integrate(view, law, children, sigmas)
    masks = [x.mask for x in (own, *picks)] + [x.mask for x in means.children]
    is_whole = all(mask is None for mask in masks)
    is_fixed = own.cell is None or own.cell in facts
    if not (is_whole and is_fixed and len(view.users(prior.law)) == 1 + len(children)):
        raise NoMatch
    shape, cells = parents[0].shape, facts.size(prior.law.outcome)
    group = spread(constant(0) if own.cell is None else own.cell, shape, facts).flatten()
    by_group = Tally(facts, (math.prod(shape),), None if own.cell is None else group, cells)
    counts, squares, most = [], [by_group(means.shortfall)], 0
    for pick, (by_mean, *factors) in zip(picks, means.residuals, strict=True):
        tally = Tally(facts, by_mean.shape, pick.cell, cells)
        counts.append(tally())
        squares.append(tally(*factors))
        most += math.prod(tally.shape)
    exposure = np.float64(0.5) * pt.maximum(add(squares), 0.0)
    terms, arguments = prior.updated(add(counts), most, 0.5, exposure)
    return Block(
        "Normal mean and variance",
        [law, prior.law],
        parents,
        means.children,
        [*means.terms, *terms],
        NormalGammaConditional,
        [*means.arguments, group, *arguments],
    )


def _children(view: View, law: Law) -> list[Law]:
    return children_of(view, law, NormalRV, "the mean of Normal or MvNormal laws")


def _integrate(view: View, law: Law, children: Sequence[Law], sigmas: Sequence[Variable]) -> _Means:
    """`sigmas` has that of the prior, and then one for each child."""
    facts, shape = view.facts, view.facts.shape(law.outcome)
    picks = [pick_of(view, law, child, 0) for child in children]
    centre = _centre(view, children[0], picks[0])
    prior_mean = flat(law.parameters[0], shape, facts) - centre
    prior_precision = 1 / pt.sqr(flat(sigmas[0], shape, facts))
    precisions, moments = [prior_precision], [prior_precision * prior_mean]
    terms, residuals = must_be_positive(view, *sigmas), []
    for child, pick, sigma in zip(children, picks, map(doubles, sigmas[1:]), strict=True):
        tally = Tally(facts, view.batch_shape(child), pick.cell, math.prod(shape), pick.mask)
        precision, residual = 1 / pt.sqr(sigma), _residual(child, pick, centre)
        precisions.append(tally(precision, pick.scale, pick.scale))
        moments.append(tally(precision, pick.scale, residual))
        terms.append(-tally.total(pt.log(sigma) + np.float64(HALF_LOG_TWO_PI)))
        residuals.append((tally, precision, pt.sqr(residual)))
    precision, moment = add(precisions), add(moments)
    terms.append(np.float64(0.5) * (pt.log(prior_precision) - pt.log(precision)))
    shortfall = prior_precision * pt.sqr(prior_mean) - pt.sqr(moment) / precision
    absorbed = [Child(x, p.mask, x.parameters[0]) for x, p in zip(children, picks, strict=True)]
    return _Means(absorbed, terms, residuals, shortfall, [centre + moment / precision, precision])


def _residual(child: Law, pick: Pick, centre: Variable) -> Variable:
    """What is left of the observations if every mean is at `centre`."""
    y = doubles(child.outcome) if pick.offset is None else child.outcome - pick.offset
    return y - (centre if pick.scale is None else pick.scale * centre)


def _centre(view: View, child: Law, pick: Pick) -> Variable:
    """The one mean that fits best. Sums of squares about zero could cancel to nothing."""
    scale = 1.0 if pick.scale is None else view.example(pick.scale)
    y, scale = np.broadcast_arrays(view.example(_residual(child, pick, constant(0.0))), scale)
    with np.errstate(all="ignore"):
        centre = np.sum(y * scale) / np.sum(scale * scale)
    return constant(centre if np.isfinite(centre) else 0.0)
