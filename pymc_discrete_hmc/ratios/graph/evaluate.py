"""Running graph nodes with NumPy.

This compiles nothing, whereas PyTensor takes seconds for the continuous part of a model. It is
also several times quicker than PyTensor's Python linker, which loops over elements for some Ops.
"""

import functools
import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Max, Sum
from pytensor.tensor.math import Any as AnyOp

from pymc_discrete_hmc.compat import inlined_outputs, with_own_body
from pymc_discrete_hmc.ratios.graph.batched import batched_function

Step = Callable[..., Sequence[Any]]

_SCALAR_FUNCTIONS: dict[str, Any] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda shape, x: np.broadcast_arrays(shape, x)[1],
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
_REDUCTIONS = {Sum: np.add, All: np.logical_and, AnyOp: np.logical_or, Max: np.maximum}


def nodes_behind(
    outputs: Iterable[Variable], is_known: Callable[[Variable], bool]
) -> Iterator[Apply]:
    """The nodes between known variables and the outputs, each after those that it reads."""
    done: set[Apply] = set()
    waiting = [(v.owner, False) for v in outputs if v.owner and not is_known(v)]
    while waiting:
        node, is_ready = waiting.pop()
        if node in done:
            continue
        if is_ready:
            done.add(node)
            yield node
        else:
            waiting.append((node, True))
            waiting += [(v.owner, False) for v in node.inputs if v.owner and not is_known(v)]


def rebuild(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    rewrite: Callable[[Apply, list[Variable]], Variable | None] = lambda node, inputs: None,
) -> list[Variable]:
    """The outputs after the replacements. Nodes that these do not reach stay the same objects.

    `rewrite` gets each node with its new inputs, and may give a stand-in for its one output.
    """
    new = dict(replacements)
    for node in nodes_behind(outputs, replacements.__contains__):
        inputs = [new.get(v, v) for v in node.inputs]
        if (stand_in := rewrite(node, inputs)) is not None:
            new[node.outputs[0]] = stand_in
        elif any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            for old, copy in zip(
                node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True
            ):
                new.setdefault(old, copy)
    return [new.get(v, v) for v in outputs]


def scalar_name(op: Any) -> str | None:
    """The name of an elementwise operation, if it is one of PyTensor's own."""
    if not isinstance(op, Elemwise):
        return None
    kind = type(op.scalar_op)
    return kind.__name__ if kind.__module__.startswith("pytensor.") else None


def array_function(op: Any) -> Callable[..., Any] | None:
    """NumPy's or SciPy's version of an elementwise operation."""
    if (name := scalar_name(op)) is None:
        return None
    if name in _SCALAR_FUNCTIONS or not getattr(op.scalar_op, "nfunc_spec", None):
        return _SCALAR_FUNCTIONS.get(name)
    module, _, function = op.scalar_op.nfunc_spec[0].rpartition(".")
    return getattr(scipy.special if module == "scipy.special" else np, function, None)


def step_for(node: Apply) -> Step:
    """A function from the values of the node's inputs to those of its outputs."""
    op = node.op
    dtype = getattr(node.outputs[0].type, "dtype", None)
    if function := array_function(op):
        return _elementwise_step(function, node)
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        index = (*(None if a == "x" else slice(None) for a in op.new_order), *(0,) * len(op.drop))
        return lambda x: [np.asarray(x).transpose(order)[(*index, ...)]]
    if reduction := _REDUCTIONS.get(type(op)):
        wide = op.acc_dtype or dtype
        return lambda x: [np.asarray(reduction.reduce(x, axis=op.axis, dtype=wide), dtype)]
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda x, *conditions: [x if all(conditions) else np.full(np.shape(x), -np.inf)]
    if isinstance(op, OpFromGraph):
        return Program(node.inputs, inlined_outputs(node))
    if function := batched_function(op):
        return _batched_step(function, node)
    return _thunk_step(node)


def _batched_step(function: Callable[..., Any], node: Apply) -> Step:
    def step(*values: Any) -> Sequence[Any]:
        try:
            return [np.asarray(function(*values), node.outputs[0].dtype)]
        except np.linalg.LinAlgError:
            return one_by_one()(*values)

    one_by_one = functools.cache(lambda: _thunk_step(node))
    return step


def _elementwise_step(function: Callable[..., Any], node: Apply) -> Step:
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype.kind == "b" or all(x.dtype == dtype for x in node.inputs):
        return lambda *values: [np.asarray(function(*values), dtype)]
    # NumPy would take the log of an int8 in half precision, and add two booleans with `or`.
    kept = int(scalar_name(node.op) in ("Switch", "Second"))
    return lambda *values: [
        np.asarray(function(*values[:kept], *[np.asarray(x, dtype) for x in values[kept:]]), dtype)
    ]


def _thunk_step(node: Apply) -> Step:
    node = with_own_body(node)
    cells: dict[Variable, list[Any]] = {v: [None] for v in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {v: [True] for v in cells}, [], impl="py")

    def step(*values: Any) -> list[Any]:
        for variable, value in zip(node.inputs, values, strict=True):
            cells[variable][0] = value
        thunk()
        results = [cells[variable][0] for variable in node.outputs]
        for cell in cells.values():  # or the Op would write its next result over this one
            cell[0] = None
        return results

    return step


def value_of_root(variable: Variable) -> Any:
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


class Program:
    """A function from the values of `inputs` to those of `outputs`.

    The walk back from the outputs also stops at the variables of `known`, and at constants.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        known: Mapping[Variable, Any] | None = None,
    ) -> None:
        given: Container[Variable] = set(inputs)
        known = {} if known is None else known
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.nodes = list(nodes_behind(outputs, lambda v: v in given or v in known))
        computed = {v for node in self.nodes for v in node.outputs}
        used = [*(v for node in self.nodes for v in node.inputs), *outputs]
        self.constants = {
            v: known[v] if v in known else value_of_root(v)
            for v in used
            if v not in given and v not in computed
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "steps"}

    @functools.cached_property
    def steps(self) -> list[tuple[Step, list[Variable], list[Variable]]]:
        return [(step_for(node), node.inputs, node.outputs) for node in self.nodes]

    def __call__(self, *arguments: Any) -> list[Any]:
        values = self.constants.copy()
        values.update(zip(self.inputs, arguments, strict=True))
        with np.errstate(all="ignore"):
            for step, inputs, outputs in self.steps:
                values.update(zip(outputs, step(*[values[v] for v in inputs]), strict=False))
        return [values[v] for v in self.outputs]
