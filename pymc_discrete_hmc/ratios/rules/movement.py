"""Operations that only copy elements. Running one on element numbers shows where each goes."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.basic import Join, MakeVector, Split
from pytensor.tensor.extra_ops import Repeat

from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.nodes.copies import Copies
from pymc_discrete_hmc.ratios.rules.scalars import as_dtype


@rule_for(Join)
def lower_join(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    inputs = variable.owner.inputs
    return copied(variable, inputs if inputs[0].ndim else inputs[1:], lowering, last=True)


@rule_for(MakeVector)
def lower_make_vector(op: Any, variable: Variable, lowering: Lowering) -> Tensor:
    inputs = variable.owner.inputs
    return _copies(variable, inputs, np.arange(len(inputs)), lowering)


@rule_for(Split, Repeat)
def lower_rearrangement(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    return copied(variable, variable.owner.inputs[:1], lowering)


def copied(
    variable: Variable, data: Sequence[Variable], lowering: Lowering, last: bool = False
) -> Tensor | None:
    """For a node whose first inputs (or `last` ones) are `data`. The others must be static."""
    node, facts = variable.owner, lowering.facts
    settings = node.inputs[: -len(data)] if last else node.inputs[len(data) :]
    if not all(v in facts for v in settings):
        return None
    starts = np.cumsum([0, *map(facts.size, data)])
    numbers = [np.arange(a, b) for a, b in itertools.pairwise(starts)]
    places = [pt.tensor(dtype="int64", shape=v.type.shape) for v in data]
    traced = node.op.make_node(*((*settings, *places) if last else (*places, *settings)))
    program = Program(places, [traced.outputs[variable.index]], facts)
    (origins,) = program(*(x.reshape(facts.shape(v)) for x, v in zip(numbers, data, strict=True)))
    return _copies(variable, data, origins, lowering)


def _copies(
    variable: Variable, data: Sequence[Variable], origins: np.ndarray, lowering: Lowering
) -> Tensor:
    parts = [elementwise(lambda x: as_dtype(x, variable.dtype), lowering(v)) for v in data]
    return Copies(lowering.layout, parts, origins)
