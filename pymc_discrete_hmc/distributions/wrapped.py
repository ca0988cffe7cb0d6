"""The laws of orderings inside other laws: recognising them, and where they start."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, _support_point, support_point
from pymc.distributions.mixture import MixtureRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS
from pymc_discrete_hmc.distributions.orderings import OrderingRV


def is_made_of_orderings(law: Variable) -> bool:
    """Whether the law is one of ours, or wraps one. An ordering among its parameters is not it."""
    if law.owner is None or np.dtype(law.type.dtype).kind not in "iu":
        return False
    op, inputs = law.owner.op, law.owner.inputs
    if isinstance(op, MixtureRV):
        return any(map(is_made_of_orderings, inputs[2:]))
    if isinstance(op, (PartialObservedRV, DimShuffle, *DIMS_CONVERSIONS)):
        return is_made_of_orderings(inputs[0])
    return _draws_orderings(op)


def _draws_orderings(op: Any) -> bool:
    """A `CustomDist` has its law in an inner graph, and its parameters outside."""
    inner = op.fgraph.toposort() if isinstance(op, OpFromGraph) else []
    return isinstance(op, OrderingRV) or any(_draws_orderings(node.op) for node in inner)


_mean_of_components = _support_point.dispatch(MixtureRV)


@_support_point.register(MixtureRV)
def _mixture_start(op: Any, law: Variable, rng: Any, weights: Any, *components: Any) -> Variable:
    """PyMC starts a mixture at a mean, and a mean of orderings is none. Others are left to PyMC."""
    mean = _mean_of_components(op, law, rng, weights, *components)
    ours = next(filter(is_made_of_orderings, components), None)
    if ours is None or op.ndim_supp != 1:
        return mean
    start = support_point(ours)
    if len(components) == 1:  # they lie along an axis of one law
        start = start[..., 0, :]
    return pt.broadcast_to(start, mean.shape).astype(law.dtype)
