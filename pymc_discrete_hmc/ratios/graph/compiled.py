"""Compiling part of a graph with PyTensor, for where NumPy or our own rules will not do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Nonzero

from pymc_discrete_hmc.compat import ADVANCED_READS, ADVANCED_WRITES, as_xtensor, indices_of
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array

_in_range = CheckAndRaise(IndexError, "an index is out of range")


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

    def copy_of(variable: Variable) -> Variable:
        if variable not in copies and variable.owner and variable in facts:
            # A static value may come from the shape of something that is not an input here.
            copies[variable] = variable.type.make_constant(facts[variable])
        return copies.get(variable, variable)

    for node in nodes_behind(outputs, lambda v: v in copies or v in facts):
        copy = node.clone_with_new_inputs([copy_of(v) for v in node.inputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    results = _with_checked_indices([pt.as_tensor(copy_of(v)) for v in outputs])
    # With no model in context the checks become minus infinity, whichever model is being built.
    with pm.Model(model=None):
        function = pm.compile(arguments, results, **{**options, "on_unused_input": "ignore"})
    function.trust_input = True
    return function


def _argument_for(variable: Variable, facts: Facts, widen: bool) -> Variable:
    dtype = variable.type.dtype
    if widen:
        dtype = "float64" if np.dtype(dtype).kind == "f" else "int64"
    declared = getattr(variable.type, "shape", ())
    # Declaring a length of 1 would change how the graph broadcasts.
    shape = [d if n == 1 else n for n, d in zip(facts.shape(variable), declared, strict=True)]
    return pt.tensor(dtype=dtype, shape=shape)


def _converted(argument: Variable, like: Variable) -> Variable:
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
                checked = _in_range(index, pt.all((index >= -length) & (index < length)))
                graph.change_node_input(
                    node, node.inputs.index(index), checked, import_missing=True
                )
    return list(graph.outputs)


def _computed_indices(node: Apply) -> list[tuple[Variable, Variable]]:
    """The integer indices that could be out of range, each with the length of its axis."""
    found, axis = [], 0
    for index in indices_of(node):
        is_tensor = isinstance(index, Variable) and is_array(index)
        if is_tensor and index.dtype == "bool":
            axis += index.ndim
        elif index is not None:
            is_fixed = not is_tensor or isinstance(index, Constant)
            if not is_fixed and not (index.owner and isinstance(index.owner.op, Nonzero)):
                found.append((index, node.inputs[0].shape[axis]))
            axis += 1
    return found
