"""Which element of a source each element of an array is computed from.

The answer comes from the graph and the shapes, never from a value that may change. So it can
carry a proof: what holds for each value of that one element holds in every state.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.compat import READS, indices_of, inlined_outputs
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, step_for
from pymc_discrete_hmc.ratios.graph.facts import Facts

NONE, SEVERAL = -1, -2


def element_read(
    x: Variable, source: Variable, facts: Facts, stops: Collection[Variable] = ()
) -> Ints:
    """For each element of `x`: its one element of the flattened source, `NONE` or `SEVERAL`.

    Whatever lies behind the `stops` does not count.
    """
    found = {source: np.arange(facts.size(source)).reshape(facts.shape(source))}
    _follow([x], found, facts, stops)
    return np.broadcast_to(found.get(x, NONE), facts.shape(x))


def _follow(
    outputs: Sequence[Variable],
    found: dict[Variable, Ints],
    facts: Facts,
    stops: Collection[Variable],
) -> None:
    def is_known(v: Variable) -> bool:
        return v in found or v in stops or v in facts

    for node in nodes_behind(outputs, is_known):
        if not any(v in found for v in node.inputs):
            continue
        if isinstance(node.op, OpFromGraph):
            _follow(inner := inlined_outputs(node), found, facts, stops)
            pairs = zip(node.outputs, inner, strict=True)
            found.update((v, found[x]) for v, x in pairs if x in found)
            continue
        read = _through(node, found, facts)
        if read is None:  # any element may read any other
            read = _merged(*(_reduced(found[v], None) for v in node.inputs if v in found))
        found.update(dict.fromkeys(node.outputs, read))


def _through(node: Apply, found: dict[Variable, Ints], facts: Facts) -> Ints | None:
    op = node.op
    data = node.inputs[0]
    if isinstance(op, Elemwise | CheckAndRaise):
        return _merged(*(found[v] for v in node.inputs if v in found))
    if not (facts.is_fixed(data) and facts.is_fixed(node.outputs[0])):
        return None

    def whole(v: Variable) -> Ints:
        return np.broadcast_to(found.get(v, NONE), facts.shape(v))

    if isinstance(op, READS):
        return _indexed(node, whole, facts)
    if isinstance(op, CAReduce):
        return _reduced(whole(data), op.axis)
    if isinstance(op, DimShuffle):
        return step_for(node)(whole(data))[0]
    if isinstance(op, Alloc | SpecifyShape):
        return whole(data)
    if isinstance(op, Reshape):
        return whole(data).reshape(facts.shape(node.outputs[0]))
    if isinstance(op, MakeVector):
        return np.array(list(map(whole, node.inputs)))
    if isinstance(op, Join) and (data.ndim or data in facts):  # PyTensor 2 has the axis first
        axis, parts = (op.axis, node.inputs) if data.ndim else (int(facts[data]), node.inputs[1:])
        return np.concatenate(list(map(whole, parts)), axis)
    return None


def _indexed(node: Apply, whole: Any, facts: Facts) -> Ints | None:
    """An index that may change reads its own element, and any element along its axis."""
    table = whole(node.inputs[0])
    axis = 0
    entries: list[Any] = []
    moving = []
    for index in indices_of(node):
        if isinstance(index, slice):
            ends = [_fixed(end, facts) for end in (index.start, index.stop, index.step)]
            if any(isinstance(end, Variable) for end in ends):
                return None
            index = slice(*ends)
        elif isinstance(index := _fixed(index, facts), Variable):
            if index.dtype == "bool" or not facts.is_fixed(index):
                return None
            moving.append((len(entries), axis, whole(index)))
            table = np.expand_dims(_reduced(table, axis), axis)
            index = np.zeros(facts.shape(index), np.int64)
        entries.append(index)
        axis += np.ndim(index) if np.asarray(index).dtype == bool else index is not None
    parts = [table[tuple(entries)]]
    for place, axis, read in moving:
        # A table that holds, along this axis, what each element of the index reads.
        along = np.moveaxis(read.reshape(-1, *[1] * (table.ndim - 1)), 0, axis)
        numbered = [*entries[:place], np.arange(read.size).reshape(read.shape)]
        parts.append(np.broadcast_arrays(along, table)[0][(*numbered, *entries[place + 1 :])])
    return _merged(*parts)


def _fixed(entry: Any, facts: Facts) -> Any:
    return np.asarray(facts[entry]) if isinstance(entry, Variable) and entry in facts else entry


def _merged(*reads: Ints) -> Ints:
    def both(a: Ints, b: Ints) -> Ints:
        return np.where(a == NONE, b, np.where((b == NONE) | (a == b), a, SEVERAL))

    return functools.reduce(both, reads)


def _reduced(read: Ints, axis: Any) -> Ints:
    last = np.max(read, axis, initial=NONE, keepdims=True)
    is_single = np.all((read == last) | (read == NONE), axis, keepdims=True)
    return np.where(is_single, last, SEVERAL).squeeze(axis)
