"""Normal means picked by a label: given their scales, or together with conjugate variances."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import LOG, REAL
from pymc_discrete_hmc.collapse.gamma import GAMMA_LAWS, GammaPrior
from pymc_discrete_hmc.collapse.indices import are_always_equal
from pymc_discrete_hmc.collapse.moments import Moments, plain_moments, pooled, running_moments
from pymc_discrete_hmc.collapse.picks import Pick, pick_of
from pymc_discrete_hmc.collapse.readings import Readings, merged
from pymc_discrete_hmc.collapse.statistics import Tally, add, must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.scalars import normal, normal_gamma
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.model.graphs import constant, doubles, equals, flat, mentioned, spread

# A smaller factor on a mean counts as zero. The square of a much smaller one would be subnormal.
_NEGLIGIBLE = 1e-100


class _Means(NamedTuple):
    """The marginal is `exp(terms - Σ running.squares / 2)`. Both moments include the prior."""

    children: list[Child]
    picks: list[Pick]
    terms: list[Variable]
    running: Moments  # for the marginal
    plain: Moments  # for the conditional


def match_normal(view: ModelView, law: Factor) -> Block | None:
    return _normal_block(view, law) if isinstance(law.op, NormalRV) else None


def _normal_block(view: ModelView, law: Factor) -> Block:
    parent = as_parent(view, law, REAL)
    children = _children(view, law)
    sigmas = [x.parameters[1] for x in (law, *children)]
    means = _integrate(view, law, children, sigmas, floor=constant(1.0))
    terms = [*means.terms, np.float64(-0.5) * means.running.squares]
    arguments = [means.plain.mean, means.plain.weight]
    return Block("Normal mean", [law], [parent], means.children, terms, normal, arguments)


def match_normal_gamma(view: ModelView, law: Factor) -> Block | None:
    """The prior's variance and those of the observations are multiples of one conjugate variable,
    and each observation has the variance of its own mean."""
    if not isinstance(law.op, NormalRV):
        return None
    for scales in map(view.law_of.get, mentioned([law.parameters[1]], view.law_of)):
        if scales is not None and isinstance(scales.op, GAMMA_LAWS):
            try:
                return _with_variances(view, law, GammaPrior.of(view, scales))
            except NoMatch:  # the means may still go alone
                continue
    return None


def _with_variances(view: ModelView, law: Factor, prior: GammaPrior) -> Block:
    parents = [as_parent(view, law, REAL), as_parent(view, prior.law, LOG)]
    facts = view.facts
    children = _children(view, law)
    own, *picks = [prior.power_in(x, -0.5) for x in (law, *children)]
    sigmas = [constant(1.0) if pick.scale is None else pick.scale for pick in (own, *picks)]
    means = _integrate(view, law, children, sigmas, floor=prior.rate.min())
    is_whole = all(pick.mask is None for pick in (own, *picks, *means.picks))
    is_fixed = own.cell is None or own.cell in facts
    if not (is_whole and is_fixed and len(view.users(prior.law)) == 1 + len(children)):
        raise NoMatch
    shape = parents[0].shape
    cells = facts.size(prior.law.outcome)
    group = constant(facts[spread(_cell(own), shape, facts).flatten()])
    for of_mean, of_variance in zip(means.picks, picks, strict=True):
        if cells > 1 and not _is_own_variance(view, group, _cell(of_mean), _cell(of_variance)):
            raise NoMatch
    by_group = Tally(facts, (math.prod(shape),), None if own.cell is None else group, cells)
    shapes = list(map(view.batch_shape, children))
    counts = add([Tally(facts, x, p.cell, cells)() for x, p in zip(shapes, picks, strict=True)])

    def updated(moments: Moments) -> tuple[list[Variable], list[Variable]]:
        exposure = np.float64(0.5) * by_group(moments.squares)
        return prior.updated(counts, sum(map(math.prod, shapes)), 0.5, exposure)

    return Block(
        "Normal mean and variance",
        [law, prior.law],
        parents,
        means.children,
        [*means.terms, *updated(means.running)[0]],
        normal_gamma,
        [means.plain.mean, means.plain.weight, group, *updated(means.plain)[1]],
        math.prod(shape),
    )


def _cell(pick: Pick) -> Variable:
    return constant(0) if pick.cell is None else pick.cell


def _is_own_variance(view: ModelView, group: Variable, mean: Variable, variance: Variable) -> bool:
    """`group` has the variance in each mean's prior."""
    is_identity = np.array_equal(view.facts[group], np.arange(view.facts.size(group)))
    return are_always_equal(mean if is_identity else group[mean], variance, view)


def _children(view: ModelView, law: Factor) -> list[Factor]:
    return children_of(view, law, NormalRV, "the mean of Normal or MvNormal laws")


def _integrate(
    view: ModelView,
    law: Factor,
    children: Sequence[Factor],
    sigmas: Sequence[Variable],
    floor: Variable,
) -> _Means:
    """`sigmas` has that of the prior, and then one for each child. The squares need to be accurate
    only in comparison with `floor`."""
    facts = view.facts
    shape = view.facts.shape(law.outcome)
    picks = [pick_of(view, law, child, 0) for child in children]
    prior_precision = 1 / pt.sqr(flat(sigmas[0], shape, facts))
    running = plain = Moments(prior_precision, flat(law.parameters[0], shape, facts), constant(0.0))
    terms = must_be_positive(view, *sigmas)
    readings = [
        Readings(view.batch_shape(child), pick, residual(child, pick), doubles(sigma))
        for child, pick, sigma in zip(children, picks, sigmas[1:], strict=True)
    ]
    for batch, pick, residuals, sigma in merged(readings, facts):
        tally = Tally(facts, batch, pick.cell, math.prod(shape), pick.mask)
        observed = functools.partial(_observed, tally, pick, residuals, sigma)
        running = pooled(running, observed(functools.partial(running_moments, floor=floor)))
        plain = pooled(plain, observed(plain_moments))
        terms.append(-tally.total(pt.log(sigma) + np.float64(HALF_LOG_TWO_PI)))
    terms.append(np.float64(0.5) * (pt.log(prior_precision) - pt.log(running.weight)))
    absorbed = [Child(x, p.mask, x.parameters[0]) for x, p in zip(children, picks, strict=True)]
    return _Means(absorbed, picks, terms, running, plain)


def _observed(
    tally: Tally, pick: Pick, y: Variable, sigma: Variable, moments_of: Callable[..., Moments]
) -> Moments:
    """What `y ~ Normal(pick.scale * mean, sigma)` says of each mean."""
    precision = 1 / pt.sqr(sigma)
    if pick.scale is None:
        return moments_of(tally, precision, y)
    # With a factor of zero an observation says nothing of the mean, but still has its square.
    is_silent = abs(pick.scale) < np.float64(_NEGLIGIBLE)
    weights = precision * pt.switch(is_silent, np.float64(0), pt.sqr(pick.scale))
    moments = moments_of(tally, weights, pt.switch(is_silent, np.float64(0), y / pick.scale))
    if equals(is_silent, 0, tally.facts):
        return moments
    return moments._replace(squares=moments.squares + tally(precision, is_silent * pt.sqr(y)))


def residual(child: Factor, pick: Pick) -> Variable:
    """What is left of the observations if every mean is zero."""
    return doubles(child.outcome) if pick.offset is None else child.outcome - pick.offset
