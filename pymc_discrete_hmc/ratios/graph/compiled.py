"""Compiling part of a graph with PyTensor, for where NumPy or our own rules will not do."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Nonzero
from pytensor.tensor.shape import Shape, Shape_i

from pymc_discrete_hmc.compat import (
    ADVANCED_READS,
    ADVANCED_WRITES,
    as_xtensor,
    indices_of,
    without_traces,
)
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.ties import may_jump

in_range = CheckAndRaise(IndexError, "an index is out of range")


def compile_part(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    facts: Facts,
    options: Mapping[str, Any],
    widen: bool = True,
) -> Callable[..., list[np.ndarray]]:
    """A function of `inputs`, which may lie inside the graph. It does not check its arguments.

    With `widen` it takes them as the buffer holds them, in float64 and int64.
    """
    arguments = [_argument_for(v, facts, widen) for v in inputs]
    copies = {v: _converted(argument, v) for v, argument in zip(inputs, arguments, strict=True)}
    data = _data_before_jumps(inputs, outputs, facts)

    def is_folded(variable: Variable) -> bool:
        return variable in facts and variable not in data

    def copy_of(variable: Variable) -> Variable:
        if variable not in copies and variable.owner and is_folded(variable):
            # A static value may come from the shape of something that is not an input here.
            copies[variable] = variable.type.make_constant(facts[variable])
        return copies.get(variable, variable)

    for node in nodes_behind(outputs, lambda v: v in copies or is_folded(v)):
        copy = node.clone_with_new_inputs([copy_of(v) for v in node.inputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    results = _with_checked_indices([pt.as_tensor(copy_of(v)) for v in outputs])
    # With no model in context the checks become minus infinity, whichever model is being built.
    with pm.Model(model=None), without_traces(results):
        function = pm.compile(arguments, results, **{**options, "on_unused_input": "ignore"})
    function.trust_input = True
    return function


class Deferred:
    """`compile_part`, at the first call: most models never make one. It takes any numeric types."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        facts: Facts,
        options: Mapping[str, Any],
    ) -> None:
        self._dtypes = [v.type.dtype for v in inputs]
        self._compile = functools.partial(
            compile_part, inputs, outputs, facts, options, widen=False
        )
        self._function: Callable[..., list[np.ndarray]] | None = None

    def __call__(self, *values: Any) -> list[np.ndarray]:
        self._function = self._function or self._compile()
        return self._function(*map(np.asarray, values, self._dtypes))


def _data_before_jumps(
    inputs: Sequence[Variable], outputs: Sequence[Variable], facts: Facts
) -> set[Variable]:
    """What must not become a constant: PyTensor rounds `z / 49` unlike `z / data`."""
    given = set(inputs)
    jumps = [
        node.outputs[0] for node in nodes_behind(outputs, given.__contains__) if may_jump(node)
    ]
    behind = set(ancestors(jumps, blockers=given))
    found = {v for v in behind if isinstance(v, SharedVariable) and v in facts}
    for node in nodes_behind(jumps, given.__contains__):
        is_data = node.outputs[0] in facts and not isinstance(node.op, Shape | Shape_i)
        if is_data and found.intersection(node.inputs):
            found.update(node.outputs)
    return found


def _argument_for(variable: Variable, facts: Facts, widen: bool) -> Variable:
    dtype = variable.type.dtype
    if widen:
        dtype = "float64" if np.dtype(dtype).kind == "f" else "int64"
    declared = getattr(variable.type, "shape", ())
    # Declaring a length of 1 would change how the graph broadcasts.
    shape = [d if n == 1 else n for n, d in zip(facts.shape(variable), declared, strict=True)]
    return pt.tensor(dtype=dtype, shape=shape)


def _converted(argument: Variable, like: Variable) -> Variable:
    if like.type.dtype == "uint64" != argument.dtype:  # PyTensor 2 may refuse to cast a negative
        low, top = (x.astype("uint64") for x in (argument & (2**63 - 1), argument < 0))
        argument = low | top * np.uint64(2**63)
    argument = argument.astype(like.type.dtype)
    if hasattr(like.type, "dims"):
        return as_xtensor(argument, dims=like.type.dims)
    return argument if isinstance(like.type, pt.TensorType) else pt.scalar_from_tensor(argument)


def _with_checked_indices(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor's Numba backend does not check index arrays, and a bad one would crash Python."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(node.op, ADVANCED_READS + ADVANCED_WRITES):
            for index, length in _computed_indices(node):
                checked = in_range(index, pt.all((index >= -length) & (index < length)))
                graph.change_node_input(
                    node, node.inputs.index(index), checked, import_missing=True
                )
    return list(graph.outputs)


def _computed_indices(node: Apply) -> list[tuple[Variable, Variable]]:
    """The integer indices that could be out of range, each with the length of its axis."""
    return [
        (index, node.inputs[0].shape[axis])
        for index, axis in integer_indices(node)
        if not isinstance(index, Constant)
    ]


def integer_indices(node: Apply) -> list[tuple[Variable, int]]:
    """Those of a read or a write, each with its axis. The places of a mask are left out."""
    found = []
    axis = 0
    for index in indices_of(node):
        is_tensor = isinstance(index, Variable) and is_array(index)
        if is_tensor and index.dtype == "bool":
            axis += index.ndim
        elif index is not None:
            if is_tensor and not (index.owner and isinstance(index.owner.op, Nonzero)):
                found.append((index, axis))
            axis += 1
    return found
