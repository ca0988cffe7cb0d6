"""The values that a law can take."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import INTEGERS
from pymc_discrete_hmc.limits import MAX_VALUE
from pymc_discrete_hmc.ratios.graph.facts import Facts


class Support(NamedTuple):
    """The bounds are inclusive, and broadcast to the variable's shape.

    They may be too wide, since the log density rules out the rest. They may never be too narrow.
    """

    kind: int = INTEGERS
    lower: Any = -MAX_VALUE
    upper: Any = MAX_VALUE
    # Expressions for values near which separate modes may lie, such as a mixture's components.
    landmarks: tuple[Variable, ...] = ()


@functools.singledispatch
def _support(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support()


def support_of(variable: Variable, facts: Facts) -> Support:
    return _support(variable.owner.op, variable, facts) if variable.owner else Support()


def support_for(*op_types: type) -> Callable[[Callable], Callable]:
    """Register a function of the Op, its random variable and the facts of the model's graph."""

    def register(function: Callable) -> Callable:
        for op_type in op_types:
            _support.register(op_type, function)
        return function

    return register


def parameters(variable: Variable) -> list[Variable]:
    return list(variable.owner.op.dist_params(variable.owner))


def lower_bound(bound: Variable, facts: Facts) -> Any:
    """A bound that other variables move is no bound here."""
    return _as_integers(facts[bound], np.floor) if bound in facts else -MAX_VALUE


def upper_bound(bound: Variable, facts: Facts) -> Any:
    return _as_integers(facts[bound], np.ceil) if bound in facts else MAX_VALUE


def _as_integers(values: Any, outward: Callable) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype.kind == "f":
        values = np.clip(outward(np.nan_to_num(values.astype(np.float64))), -MAX_VALUE, MAX_VALUE)
    return np.clip(values.astype(np.int64), -MAX_VALUE, MAX_VALUE)
