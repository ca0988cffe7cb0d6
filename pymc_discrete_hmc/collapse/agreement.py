"""Refusing a collapse that could hang on the last bits of a comparison or a rounding.

The marginal, the conditional and the model are three graphs, which must break each tie alike.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind
from pymc_discrete_hmc.ratios.graph.ties import Ties
from pymc_discrete_hmc.ratios.tape import taped

_MAX_STATES = 4096


def check_ties(view: ModelView, block: Block) -> None:
    ties = Ties(view.value_facts, view.value_ranges)
    for law in (*block.priors, *(child.law for child in block.children)):
        for node in nodes_behind(view.in_values(law.parameters), view.value_facts.__contains__):
            result = node.outputs[0]
            if ties.hides_tie(node) or (
                ties.is_fragile(result) and not _is_safe(view, ties, result)
            ):
                raise NoMatch(
                    f"a parameter of {law.label} compares or rounds floats that may be tied. Use "
                    "whole numbers there"
                )


def _is_safe(view: ModelView, ties: Ties, result: Variable) -> bool:
    """Whether it has few states, and comes out as in PyTensor at each that is near a tie."""
    facts = view.value_facts
    inputs = mentioned([result], view.inputs)
    if (states := _all_states(view, inputs)) is None:
        return False
    nearness = Program(inputs, [ties.nearness(result)], facts)
    if not (near := [state for state in states if np.any(nearness(*state)[0])]):
        return True
    if ties.drift_into(result.owner).is_summed:  # its order depends on the rest of the graph
        return False
    ours = taped(inputs, [result], facts)
    theirs = compile_part(inputs, [result], facts, {}, False)
    return all(np.array_equal(ours(*state)[0], theirs(*state)[0]) for state in near)


def _all_states(view: ModelView, inputs: Sequence[Variable]) -> list[list[np.ndarray]] | None:
    """None unless the inputs are sampled, and have few."""
    domains = {domain.variable: domain for domain in view.space.domains}
    if not domains.keys() >= set(inputs):
        return None
    sizes = [(domains[v].bounds, math.prod(domains[v].shape)) for v in inputs]
    if sum(size * math.log(high - low + 1) for (low, high), size in sizes) > math.log(_MAX_STATES):
        return None
    choices = [
        [
            np.array(values, v.dtype).reshape(domains[v].shape)
            for values in itertools.product(range(low, high + 1), repeat=size)
        ]
        for v, ((low, high), size) in zip(inputs, sizes, strict=True)
    ]
    return list(map(list, itertools.product(*choices)))
