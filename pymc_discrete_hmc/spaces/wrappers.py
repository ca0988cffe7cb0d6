"""Laws that are built from other laws."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS, inlined_outputs
from pymc_discrete_hmc.dynamics.sites import COMPOSITION, INTEGERS, LABELS
from pymc_discrete_hmc.limits import MAX_VALUE
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.labels import labels_of
from pymc_discrete_hmc.spaces.support import (
    Support,
    lower_bound,
    support_for,
    support_of,
    upper_bound,
)

_MAX_LANDMARKS = 32


def base_of(variable: Variable) -> Variable | None:
    """The law that a truncated or censored variable restricts."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, TruncatedRV):
        return op.base_rv_op.make_node(*inputs[:-2]).default_output()
    return inputs[0] if isinstance(op, CensoredRV) else None


@support_for(TruncatedRV)
def truncated(op: Any, variable: Variable, facts: Facts) -> Support:
    base = support_of(base_of(variable), facts)
    lower, upper = variable.owner.inputs[-2:]
    return base._replace(
        lower=np.maximum(base.lower, lower_bound(lower, facts)),
        upper=np.minimum(base.upper, upper_bound(upper, facts)),
    )


@support_for(CensoredRV)
def censored(op: Any, variable: Variable, facts: Facts) -> Support:
    inner, lower, upper = variable.owner.inputs
    base = support_of(inner, facts)
    # Unlike truncation, a bound beyond the base's support moves the values there.
    least = np.minimum(np.maximum(base.lower, lower_bound(lower, facts)), lower_bound(upper, facts))
    most = np.maximum(np.minimum(base.upper, upper_bound(upper, facts)), upper_bound(lower, facts))
    return Support(
        INTEGERS, least, most, (*(base.landmarks or [support_point(inner)]), lower, upper)
    )


@support_for(_BaseMixtureRV)
def mixture(op: Any, variable: Variable, facts: Facts) -> Support:
    components = variable.owner.inputs[2:]
    parts = [support_of(component, facts) for component in components]
    kinds = {part.kind for part in parts}
    kind = kinds.pop() if len(kinds) == 1 else INTEGERS
    if kind == COMPOSITION:
        return _mixed_compositions(parts)
    landmarks = [
        landmark
        for part, component in zip(parts, components, strict=True)
        for landmark in part.landmarks or [support_point(component)]
    ]
    if len(parts) > 1:
        lower = functools.reduce(np.minimum, [part.lower for part in parts])
        upper = functools.reduce(np.maximum, [part.upper for part in parts])
    else:  # the components lie along an axis of one law
        axis = -1 - op.ndim_supp
        shape = facts.shape(components[0])
        lower = np.min(parts[0].lower)
        upper = np.max(parts[0].upper)
        stacks = [pt.moveaxis(pt.broadcast_to(landmark, shape), axis, 0) for landmark in landmarks]
        landmarks = [stack[k] for stack in stacks for k in range(min(shape[axis], _MAX_LANDMARKS))]
    return Support(kind, lower, upper, tuple(landmarks[:_MAX_LANDMARKS]))


def _mixed_compositions(parts: list[Support]) -> Support:
    """Transfers keep the sum, so they suffice only if all components are known to share it."""
    totals = np.unique(np.concatenate([np.ravel(part.upper) for part in parts]))
    is_shared = totals.size == 1 and totals[0] < MAX_VALUE
    return Support(COMPOSITION if is_shared else INTEGERS, 0, totals.max(initial=0))


@support_for(PartialObservedRV)
def imputed(op: Any, variable: Variable, facts: Facts) -> Support:
    whole, mask = variable.owner.inputs
    base = support_of(whole, facts)
    shape = facts.shape(whole)
    lower, upper = (
        np.broadcast_to(bound, shape)[facts[mask]] for bound in (base.lower, base.upper)
    )
    landmarks = tuple(pt.broadcast_to(landmark, shape)[mask] for landmark in base.landmarks)
    # The missing parts of orderings or compositions form no rows. Paired moves explore them.
    return Support(LABELS if base.kind == LABELS else INTEGERS, lower, upper, landmarks)


@support_for(OpFromGraph)
def symbolic(op: Any, variable: Variable, facts: Facts) -> Support:
    """A `CustomDist` that returns a law has that law's support."""
    if type(op).__name__ == "DiscreteMarkovChainRV":  # by name, as pymc-extras is optional
        return labels_of(variable.owner.inputs[0], facts)
    if isinstance(op, CustomSymbolicDistRV) and type(op) in _logprob.registry:
        return Support()  # the user's own logp has the last word
    return support_of(inlined_outputs(variable.owner)[variable.index], facts)


@support_for(*DIMS_CONVERSIONS)
def renamed(op: Any, variable: Variable, facts: Facts) -> Support:
    return support_of(variable.owner.inputs[0], facts)


@support_for(DimShuffle)
def transposed(op: Any, variable: Variable, facts: Facts) -> Support:
    base = support_of(variable.owner.inputs[0], facts)
    kind = LABELS if base.kind == LABELS else INTEGERS
    return Support(kind, np.min(base.lower), np.max(base.upper))
