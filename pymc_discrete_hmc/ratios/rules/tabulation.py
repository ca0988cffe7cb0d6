"""Costly functions of a small whole number, such as `gammaln(count + alpha)`, become tables."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.gather import gather
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering
from pymc_discrete_hmc.ratios.rules.lifting import is_lookup, scalar_of

_COSTLY = ("GammaLn", "Log", "Log1p", "Exp", "Sqrt", "Sigmoid", "Softplus", "Psi")


def tabulated(variable: Variable, lowering: Lowering) -> Tensor | None:
    """For an elementwise formula of scalars and one tensor of bounded whole numbers."""
    facts = lowering.facts
    if scalar_name(variable.owner.op) not in _COSTLY:
        return None

    def is_leaf(v: Variable) -> bool:
        is_formula = v.owner and scalar_name(v.owner.op) and len(v.owner.outputs) == 1
        is_formula = is_formula and not lowering.is_fragile(v)
        return not (
            is_formula and facts.is_dependent(v) and all(map(facts.is_fixed, v.owner.inputs))
        )

    nodes = list(nodes_behind([variable], is_leaf))
    leaves = dict.fromkeys(v for node in nodes for v in node.inputs if is_leaf(v))
    copies = {v: scalar_of(lowering(v)) for v in leaves if not facts.is_dependent(v)}
    moving = [v for v in leaves if v not in copies]
    if len(moving) != 1 or any(scalar is None for scalar in copies.values()):
        return None
    key = lowering(moving[0])
    # A table that is filled at every draw must not cost more than the sweep that it shortens.
    longest = int(lowering.density.starts[-1]) + 1
    if key.bounds is None or is_lookup(key) or key.bounds[1] - key.bounds[0] > longest:
        return None
    low, high = key.bounds
    copies[moving[0]] = pt.constant(np.arange(low, high + 1).astype(moving[0].dtype))
    for node in nodes:
        copies[node.outputs[0]] = node.op(*(copies[v] for v in node.inputs))
    place = elementwise(lambda x: ex.cast(x, ex.Kind.INT) - low, key)
    return gather(lowering(copies[variable]), [place], facts.shape(variable))
