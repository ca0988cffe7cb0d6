"""Draws from a model's prior, as values of its transformed variables."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import LogOddsTransform, SimplexTransform
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import BetaRV, DirichletRV

from pymc_discrete_hmc.model.variables import Point, point_maker


def prior_sampler(model: Any) -> Callable[[Generator], Point]:
    """An observed variable that a free one depends on keeps its data."""
    behind = set(ancestors(model.free_RVs))
    data = {law: model.rvs_to_values[law] for law in model.observed_RVs if law in behind}
    transforms = {law: _exact(law, x) for law, x in model.rvs_to_transforms.items()}
    return point_maker(model, dict.fromkeys(model.free_RVs, "prior") | data, transforms)


def _exact(law: Variable, transform: Any) -> Any:
    """Under small concentrations NumPy rounds many shares to 0 or 1, which no transform can undo.
    So these transforms draw the law again, in logs."""
    if isinstance(law.owner.op, DirichletRV) and type(transform) is SimplexTransform:
        return _DrawnSimplex()
    if isinstance(law.owner.op, BetaRV) and type(transform) is LogOddsTransform:
        return _DrawnLogOdds()
    return transform


class _DrawnSimplex(SimplexTransform):
    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        logs = _log_gamma_draws(inputs[-1], value)
        return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1].astype(value.dtype)


class _DrawnLogOdds(LogOddsTransform):
    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        a, b = (_log_gamma_draws(shape, value) for shape in inputs[-2:])
        return (a - b).astype(value.dtype)


def _log_gamma_draws(shape: Variable, like: Variable) -> Variable:
    shape = pt.broadcast_arrays(shape, like)[0]
    return pt.log(pm.Gamma.dist(shape + 1, 1.0)) - pm.Exponential.dist(shape)
