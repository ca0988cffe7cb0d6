"""A selection together with its noise variance, where that scales every coefficient's prior."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import Block, NoMatch, as_parent
from pymc_discrete_hmc.collapse.coordinates import LOG
from pymc_discrete_hmc.collapse.gamma import GAMMA_LAWS, GammaPrior
from pymc_discrete_hmc.collapse.regression import Regression, find_regression, regression_block
from pymc_discrete_hmc.collapse.statistics import add
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.scaled_regression import extra_work, scaled_regression
from pymc_discrete_hmc.model.graphs import constant, like
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild


def match_scaled_regression(view: ModelView, law: Factor) -> Block | None:
    if not isinstance(law.op, GAMMA_LAWS) or view.facts.size(law.outcome) != 1:
        return None
    prior, users = GammaPrior.of(view, law), view.users(law)
    if len(users) < 2 or not all(isinstance(x.op, NormalRV) for x in users):
        return None
    try:
        if any(prior.power_in(x, -0.5).mask is not None for x in users):
            return None
        fixed = {law.outcome: _typical_value(prior, users)}
        view = view.respelled(lambda _, x: x._replace(parameters=rebuild(x.parameters, fixed)))
        found = _regression_of(view, users)
    except NoMatch:  # the families for one parent have said why
        return None
    unit = float(view.facts[fixed[law.outcome]].item()) ** prior.exponent
    return found and _block(view, prior, found, unit)


def _typical_value(prior: GammaPrior, users: Sequence[Factor]) -> Variable:
    """Any is exact. Near the data's variance, their squares are not lost beside the other terms."""
    view, symbol = prior.view, prior.law.outcome
    variances = [np.var(view.example(x.outcome)) for x in users if x.value is None]
    variance = variances[0] if variances and 1e-30 < variances[0] < 1e30 else 1.0
    return like(np.full(view.facts.shape(symbol), variance**-prior.exponent), symbol)


def _regression_of(view: ModelView, laws: Sequence[Factor]) -> Regression | None:
    """One that consists of exactly these laws."""
    for law in laws:
        if law.value is not None and (found := find_regression(view, view.law_of[law.outcome])):
            names = {found.child.name, *(x.law.name for x in found.coefficients)}
            return found if names == {x.name for x in laws} else None
    return None


def _block(view: ModelView, prior: GammaPrior, found: Regression, unit: float) -> Block:
    """With every precision times `r`, the marginal is `c * r ** (rows / 2) * exp(-r * squares)`.

    The regression is at `r = 1`, where the Gamma variable is `unit`. With no response it gives `c`.
    """
    rows = view.facts.size(found.response)
    base = regression_block(view, found)
    silent = regression_block(view, found._replace(response=constant(np.zeros(rows))))
    log_c, log_marginal = (add([term.sum() for term in x.terms]) for x in (silent, base))
    exposure = (log_c - log_marginal) / np.float64(unit)
    terms, arguments = prior.updated(constant([rows]), rows, 0.5, exposure)
    width = sum(view.facts.size(law.outcome) for law in base.priors)
    return Block(
        "regression coefficients and variance",
        [*base.priors, prior.law],
        [*base.parents, as_parent(view, prior.law, LOG)],
        base.children,
        [*silent.terms, constant(-0.5 * rows * np.log(unit)), *terms],
        scaled_regression,
        [*base.arguments, *arguments, constant(unit)],
        base.work_size + extra_work(rows, width),
        is_selection=True,
    )
