"""Reading with slices, integers and index arrays, by NumPy's rules."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph import Apply, Variable

from pymc_discrete_hmc.compat import READS, indices_of
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.gather import Steps, arrange, gather
from pymc_discrete_hmc.ratios.ir.paths import Shape
from pymc_discrete_hmc.ratios.ir.tensors import Places, Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for

Entry: TypeAlias = slice | Variable | np.ndarray | None


@rule_for(*READS)
def lower_read(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    source = variable.owner.inputs[0]
    facts = lowering.facts
    if (found := picks_of(variable.owner, lowering)) is None:
        return None
    x = None
    if source.owner and isinstance(source.owner.op, READS) and not facts.is_dependent(source):
        # Read `theta[doc][i, z]` from `theta` itself, which is a smaller table to work on.
        is_plain = facts.is_fixed(source.owner.inputs[0]) and _has_static_index(source.owner, facts)
        x = lower_read(source.owner.op, source, lowering) if is_plain else None
    return gather(x or lowering.spread(source, facts.size(variable)), *found)


def _has_static_index(node: Apply, facts: Facts) -> bool:
    return all(v in facts for v in node.inputs[1:])


def picks_of(node: Apply, lowering: Lowering) -> tuple[list[Tensor], Shape] | None:
    """The place read on each axis of the node's first input, and the shape of what is read."""
    lengths = lowering.facts.shape(node.inputs[0])
    if (entries := _entries(node, len(lengths), lowering.facts)) is None:
        return None
    arrays = [k for k, entry in enumerate(entries) if isinstance(entry, Variable | np.ndarray)]
    joint = np.broadcast_shapes(*(_shape_of(entries[k], lowering.facts) for k in arrays))
    # The axes of the index arrays stand where the arrays do, or first if a slice parts them.
    first = arrays[0] if arrays and arrays[-1] - arrays[0] == len(arrays) - 1 else 0
    plain = [k for k in range(len(entries)) if k not in arrays]
    axis_of = {k: place + len(joint) * (place >= first) for place, k in enumerate(plain)}
    ndim = len(plain) + len(joint)
    remaining = iter(lengths)
    picks: list[Tensor] = []
    for k, entry in enumerate(entries):
        if isinstance(entry, slice):
            picks.append(Steps(range(*entry.indices(next(remaining))), axis_of[k], ndim))
        elif entry is not None:
            shape = _shape_of(entry, lowering.facts)
            shape = (1,) * (first + len(joint) - len(shape)) + shape
            shape += (1,) * (ndim - len(shape))
            picks.append(_pick(entry, next(remaining), shape, first + len(joint), joint, lowering))
    return picks, np.broadcast_shapes((1,) * ndim, *(pick.shape for pick in picks))


def _shape_of(entry: Any, facts: Facts) -> Shape:
    return facts.shape(entry) if isinstance(entry, Variable) else entry.shape


def _entries(node: Apply, ndim: int, facts: Facts) -> list[Entry] | None:
    """An entry for every axis, with static parts evaluated. None if a slice or mask can change."""
    entries: list[Entry] = []
    for index in indices_of(node):
        if isinstance(index, slice):
            ends = (index.start, index.stop, index.step)
            if any(isinstance(end, Variable) and end not in facts for end in ends):
                return None
            entries.append(slice(*(int(facts[e]) if isinstance(e, Variable) else e for e in ends)))
        elif index is None or index not in facts:
            if index is not None and index.type.dtype == "bool":
                return None
            entries.append(index)
        else:
            values = np.asarray(facts[index])
            entries += values.nonzero() if values.dtype == bool else [values]
    return entries + [slice(None)] * (ndim - sum(entry is not None for entry in entries))


def _pick(
    entry: Any, length: int, shape: Shape, end: int, joint: Sequence[int], lowering: Lowering
) -> Tensor:
    """An index array, in range and laid out as `shape`, in which its own axes stop at `end`."""
    if isinstance(entry, np.ndarray):
        return _static_pick(entry.reshape(shape), length, lowering)
    index = lowering.spread(entry, int(np.prod(joint)))
    return arrange(_in_range(index, length, lowering), range(end - len(index.shape), end), shape)


def _static_pick(values: np.ndarray, length: int, lowering: Lowering) -> Tensor:
    values = values.astype(np.int64)
    if np.any((values < -length) | (values >= length)):
        raise IndexError(f"a fixed index is out of range for an axis of length {length}")
    values = np.where(values < 0, values + length, values)
    if values.size == 1 or (values.size and values.size in values.shape):
        run = range(int(values.flat[0]), int(values.flat[0]) + values.size)
        if np.array_equal(values.ravel(), np.arange(run.start, run.stop)):
            return Steps(run, int(np.argmax((*values.shape, 0))), values.ndim)
    return Places(lowering.layout, values, length)


def _in_range(index: Tensor, length: int, lowering: Lowering) -> Tensor:
    """A bad index makes the state impossible. It is also clamped, since it may be read first."""
    if index.generic.within(0, length - 1):
        return index
    if length == 0 and index.size:
        raise IndexError("an axis of length 0 is indexed")
    lowering.require(elementwise(lambda i: ex.between(i, -length, length - 1), index))
    return elementwise(
        lambda i: ex.clamp(ex.select(ex.compare("lt", i, 0), i + length, i), 0, length - 1), index
    )
