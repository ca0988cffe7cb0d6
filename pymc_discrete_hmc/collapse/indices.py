"""Proving that two indices are equal in every state, whatever the other variables are.

Trials cannot show that: `t >= a` and `t >= b` agree for as long as `a` and `b` stay close.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.collapse.picks import is_binary, moved_inputs
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.compat import READS, indices_of
from pymc_discrete_hmc.model.graphs import like
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind, rebuild, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.spans import SEVERAL, element_read

_MAX_CASES = 10_000


def are_always_equal(a: Variable, b: Variable, view: ModelView) -> bool:
    """For cells, as `pick_of` gives them. False means only that there is no proof.

    Both are fixed tables, read through some unknowns. If each pair of elements reads one element
    of each unknown, it is enough to give all elements of an unknown each value in turn.
    """
    if equal_computations([a], [b]):
        return True
    differs = pt.neq(a, b)
    if _is_never_true(differs, _twins(_unknowns([a, b], view.facts)), view):
        return True
    # Two conditions, such as `t < k` and `t >= k`, may agree through the sites behind them.
    roots = [x for x in ancestors([differs]) if x.owner is None and x not in view.facts]
    bounds = [view.bounds.get(x, (0, _MAX_CASES)) for x in roots]
    are_narrow = all(high - low < _MAX_CASES for low, high in bounds)
    return are_narrow and _is_never_true(differs, {x: x for x in roots}, view)


def _is_never_true(differs: Variable, twins: dict[Variable, Variable], view: ModelView) -> bool:
    facts = view.facts
    (differs,) = rebuild([differs], {x: like(twin, x) for x, twin in twins.items()})
    unknowns = list(dict.fromkeys(twins.values()))
    if any(np.any(element_read(differs, x, facts, unknowns) == SEVERAL) for x in unknowns):
        return False
    differs, longest = _wrapped(differs, unknowns, facts)
    choices = [_values(x, longest, view) for x in unknowns]
    if math.prod(map(len, choices)) > _MAX_CASES:
        return False
    program = Program(unknowns, [differs], facts)
    fills = (
        [np.full(facts.shape(x), value, x.dtype) for x, value in zip(unknowns, case, strict=True)]
        for case in itertools.product(*choices)
    )
    return not any(np.any(program(*fill)[0]) for fill in fills)


def _unknowns(cells: Sequence[Variable], facts: Facts) -> list[Variable]:
    """The indices and conditions, as they are before anything moves their elements about."""

    def is_end(x: Variable) -> bool:
        if x.owner is None or x in facts:
            return True
        is_widening = scalar_name(x.owner.op) == "Cast" and x.dtype == "int64"
        is_whole = is_widening and np.dtype(x.owner.inputs[0].dtype).kind in "bi"
        return not (is_whole or moved_inputs(x.owner))

    read = [v for node in nodes_behind(cells, is_end) for v in node.inputs]
    return [x for x in dict.fromkeys([*cells, *read]) if is_end(x) and x not in facts]


def _twins(unknowns: Sequence[Variable]) -> dict[Variable, Variable]:
    """For each, the first that is computed in the same way."""
    return {x: next(y for y in unknowns if equal_computations([x], [y])) for x in unknowns}


def _wrapped(x: Variable, unknowns: Sequence[Variable], facts: Facts) -> tuple[Variable, int]:
    """With indices that wrap around, so that a case out of range in one element still counts for
    the others. Also the length of the longest axis that is read."""
    lengths = [1]

    def rewrite(node: Apply, inputs: list[Variable]) -> Variable | None:
        if not isinstance(node.op, READS) or all(v in facts for v in node.inputs[1:]):
            return None
        new = dict(zip(node.inputs, inputs, strict=True))
        entries = []
        axes = iter(facts.shape(node.inputs[0]))
        for index in indices_of(node):
            length = 1 if index is None else next(axes)
            if isinstance(index, Variable) and index not in facts:
                lengths.append(length)
                index = pt.as_tensor(new[index]).astype("int64") % length
            entries.append(index)
        return like(inputs[0][tuple(entries)], node.outputs[0])

    return rebuild([x], {v: v for v in unknowns}, rewrite)[0], max(lengths)


def _values(unknown: Variable, longest: int, view: ModelView) -> range:
    """Those that can be told apart. Anything but an integer is a condition."""
    if np.dtype(unknown.dtype).kind not in "iu" or is_binary(unknown, view):
        return range(2)
    limits = np.iinfo(unknown.dtype)
    anywhere = max(-longest, limits.min), min(longest, limits.max)
    low, high = view.bounds.get(unknown, anywhere)
    return range(low, high + 1) if high - low < _MAX_CASES else range(anywhere[0], anywhere[1] + 1)
