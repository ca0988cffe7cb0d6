"""Rates and variances: a Gamma on Poisson and Exponential rates, and on Normal precisions.

An Exponential is a Gamma, and an InverseGamma is the reciprocal of one.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import ExponentialRV, GammaRV, InvGammaRV, NormalRV, PoissonRV

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import LOG
from pymc_discrete_hmc.collapse.picks import Pick, pick_of
from pymc_discrete_hmc.collapse.statistics import (
    Tally,
    add,
    log_rising,
    most_of,
    must_be_positive,
    must_hold,
    must_lie_within,
)
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.scalars import gamma
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.model.graphs import constant, doubles, flat

GAMMA_LAWS = (GammaRV, ExponentialRV, InvGammaRV)


class GammaPrior(NamedTuple):
    """The law of `x = parent ** exponent`, for each element of the parent."""

    view: ModelView
    law: Factor
    shape: Variable
    rate: Variable
    exponent: float

    @staticmethod
    def of(view: ModelView, law: Factor) -> "GammaPrior":
        shape, scale = (
            law.parameters if len(law.parameters) == 2 else (constant(1), *law.parameters)
        )
        is_inverse = isinstance(law.op, InvGammaRV)
        size = view.facts.shape(law.outcome)
        rate = scale if is_inverse else 1 / doubles(scale)
        shape, rate = (flat(x, size, view.facts) for x in (shape, rate))
        return GammaPrior(view, law, shape, rate, exponent=-1.0 if is_inverse else 1.0)

    def power_in(self, child: Factor, power: float) -> Pick:
        """The child's last parameter, which must be a multiple of `x ** power`."""
        pick = pick_of(self.view, self.law, child, len(child.parameters) - 1, positive=True)
        if pick.offset is not None:
            raise NoMatch(f"something is added to it on its way to {child.label}")
        if pick.power != power * self.exponent:
            raise NoMatch(
                f"{child.label} uses a power of it that is not conjugate. Put a Gamma on a rate or "
                "on `tau`, or an InverseGamma on a variance, with its root as `sigma`"
            )
        return pick

    def updated(
        self, counts: Variable, most: float, step: float, exposure: Variable
    ) -> tuple[list[Variable], list[Variable]]:
        """For the likelihood `x ** (step * counts) * exp(-x * exposure)`: the marginal's terms, and
        the arguments of the conditional."""
        shape, rate = self.shape + np.float64(step) * doubles(counts), self.rate + exposure
        terms = [
            log_rising(self.shape, counts, most, self.view.facts, step) - shape * pt.log(rate),
            self.shape * pt.log(self.rate),
            *must_be_positive(self.view, *self.law.parameters),
        ]
        return terms, [shape, rate, constant(self.exponent)]


class _Evidence(NamedTuple):
    """A likelihood `exp(terms) * x ** (step * counts) * exp(-x * exposure)`."""

    child: Child
    terms: list[Variable]
    counts: Variable
    most: float
    step: float
    exposure: Variable


def match_gamma(view: ModelView, law: Factor) -> Block | None:
    return _gamma_block(GammaPrior.of(view, law)) if isinstance(law.op, GAMMA_LAWS) else None


def _gamma_block(prior: GammaPrior) -> Block:
    view, law = prior.view, prior.law
    parent = as_parent(view, law, LOG)
    hint = "the rate of a Poisson or an Exponential, or the precision or variance of a Normal"
    children = children_of(view, law, (PoissonRV, ExponentialRV, NormalRV), hint)
    parts = [(_poisson if isinstance(x.op, PoissonRV) else _scaled)(prior, x) for x in children]
    step = min(part.step for part in parts)
    terms, arguments = prior.updated(
        add([x.counts if x.step == step else 2 * x.counts for x in parts]),
        sum(x.most * x.step / step for x in parts),
        step,
        add([x.exposure for x in parts]),
    )
    terms += [term for part in parts for term in part.terms]
    children_absorbed = [part.child for part in parts]
    return Block("Gamma", [law], [parent], children_absorbed, terms, gamma, arguments)


def _tally(prior: GammaPrior, child: Factor, pick: Pick) -> Tally:
    view = prior.view
    cells = view.facts.size(prior.law.outcome)
    return Tally(view.facts, view.batch_shape(child), pick.cell, cells, pick.mask)


def _poisson(prior: GammaPrior, child: Factor) -> _Evidence:
    pick = prior.power_in(child, 1.0)
    facts = prior.view.facts
    y = child.outcome.astype("int64")
    tally = _tally(prior, child, pick)
    terms = [-tally.total(pt.gammaln(doubles(y) + 1))]
    terms += must_lie_within(prior.view, child.outcome, 0, math.inf)
    if pick.scale is not None:
        logs = pt.switch(y > 0, y * pt.log(pick.scale), 0.0)
        is_valid = pick.scale >= 0
        if pick.mask is not None:
            logs = pt.switch(pick.mask, logs, 0.0)
            is_valid = is_valid | ~pick.mask
        terms += [Tally(facts, tally.shape, None, 1).total(logs), must_hold(is_valid)]
    absorbed = Child(child, pick.mask, child.parameters[0])
    most = most_of(y, tally.shape, facts)
    return _Evidence(absorbed, terms, tally(y), most, 1.0, tally(pick.scale))


def _scaled(prior: GammaPrior, child: Factor) -> _Evidence:
    """A law whose last parameter is a scale: Normal or Exponential."""
    is_normal = isinstance(child.op, NormalRV)
    step = 0.5 if is_normal else 1.0
    pick = prior.power_in(child, -step)
    y = doubles(child.outcome)
    tally = _tally(prior, child, pick)
    scale = constant(1.0) if pick.scale is None else pick.scale
    if is_normal:
        exposure = tally(constant(0.5), pt.sqr(y - child.parameters[0]), 1 / pt.sqr(scale))
    else:
        exposure = tally(y, 1 / scale)
    terms = [-tally.total(pt.log(scale) + np.float64(is_normal * HALF_LOG_TWO_PI))]
    terms += must_be_positive(prior.view, scale)
    terms += [] if is_normal else must_lie_within(prior.view, child.outcome, 0, math.inf)
    absorbed = Child(child, pick.mask, child.parameters[-1])
    return _Evidence(absorbed, terms, tally(), math.prod(tally.shape), step, exposure)
