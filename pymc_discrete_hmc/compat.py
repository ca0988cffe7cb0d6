"""What differs between PyMC 5 with PyTensor 2 and PyMC 6 with PyTensor 3."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pymc as pm
import pymc.step_methods
from pytensor import config
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType

try:
    from pytensor.conditional.op import IfElse
except ImportError:
    from pytensor.ifelse import IfElse

try:
    from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
    from pytensor.tensor.linalg.inverse import MatrixInverse
    from pytensor.tensor.linalg.solvers.general import Solve
    from pytensor.tensor.linalg.solvers.psd import CholeskySolve
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
    from pytensor.tensor.linalg.summary import Det, SLogDet
    from pytensor.tensor.rewriting.linalg.summary import slogdet_specialization
except ImportError:
    from pytensor.tensor.nlinalg import Det, MatrixInverse, SLogDet
    from pytensor.tensor.rewriting.linalg import slogdet_specialization
    from pytensor.tensor.slinalg import Cholesky, CholeskySolve, Solve, SolveTriangular

with warnings.catch_warnings():  # PyTensor 2 warns on import, also users who never use dims
    warnings.filterwarnings("ignore", "xtensor module is experimental")
    from pytensor.xtensor import as_xtensor
    from pytensor.xtensor.basic import TensorFromXTensor, XTensorFromTensor
    from pytensor.xtensor.type import XTensorType

__all__ = [
    "Cholesky",
    "CholeskySolve",
    "Det",
    "IfElse",
    "MatrixInverse",
    "SLogDet",
    "Solve",
    "SolveTriangular",
    "XTensorType",
    "as_xtensor",
    "slogdet_specialization",
]

DIMS_CONVERSIONS = (TensorFromXTensor, XTensorFromTensor)


def _subtensor_ops(*names: str) -> tuple[type, ...]:
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


ADVANCED_READS = _subtensor_ops("AdvancedSubtensor", "AdvancedSubtensor1")
ADVANCED_WRITES = _subtensor_ops("AdvancedIncSubtensor", "AdvancedIncSubtensor1")
READS = (subtensor.Subtensor, *ADVANCED_READS)
WRITES = (subtensor.IncSubtensor, *ADVANCED_WRITES)


def indices_of(node: Apply) -> list[Any]:
    """The index of a read or write: a variable, a slice of variables or None for each entry."""
    inputs = node.inputs[2 if isinstance(node.op, WRITES) else 1 :]
    if not hasattr(node.op, "idx_list"):
        return [_index_from_input(variable) for variable in inputs]
    remaining = iter(inputs)

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        return None if entry is None else next(remaining)

    return [fill(entry) for entry in node.op.idx_list]


def _index_from_input(variable: Variable) -> Any:
    """In PyTensor 2, the slices and new axes of an advanced index are inputs of the node."""
    if isinstance(variable.type, NoneTypeT):
        return None
    if not isinstance(variable.type, SliceType):
        return variable
    if isinstance(variable, Constant):
        return variable.data
    return slice(*map(_index_from_input, variable.owner.inputs))


def inlined_outputs(node: Apply) -> list[Variable]:
    """The outputs of an `OpFromGraph` node, as a graph on the node's very own inputs."""
    inner = node.op.fgraph
    copies = dict(zip(inner.inputs, node.inputs, strict=True))
    if hasattr(inner, "bind"):  # a frozen graph
        return list(inner.bind(copies))
    for part in inner.toposort():
        copy = part.clone_with_new_inputs([copies.get(v, v) for v in part.inputs])
        copies.update(zip(part.outputs, copy.outputs, strict=True))
    return [copies.get(v, v) for v in inner.outputs]


def with_own_body(node: Apply) -> Apply:
    """To be run. PyTensor 2 then rewrites a loop's body in place, so it must not be the user's."""
    is_open = isinstance(node.op, HasInnerGraph) and not hasattr(node.op.fgraph, "bind")
    return node.clone(clone_inner_graph=True) if is_open else node


def infer_shapes(node: Apply, input_shapes: Sequence[Any]) -> Sequence[Any]:
    """The symbolic shape of each output."""
    if len(inspect.signature(node.op.infer_shape).parameters) == 3:
        return node.op.infer_shape(None, node, input_shapes)
    return node.op.infer_shape(node, input_shapes)


@contextlib.contextmanager
def without_traces(outputs: Sequence[Variable]) -> Iterator[None]:
    """For rewriting. PyTensor doubles a constant's record of its origins for each `switch` that it
    drops, so that a few dozen terms can fill all memory."""
    tags = [variable.tag for variable in ancestors(outputs)]
    traces = [vars(tag).pop("trace", []) for tag in tags]
    try:
        with config.change_flags(traceback__limit=0):
            yield
    finally:
        for tag, trace in zip(tags, traces, strict=True):
            tag.trace = trace


def register_step(step: type) -> None:
    """Let `pm.sample` consider a step. It goes last, so that it wins no ties."""
    # PyMC 5 reads `pm.STEP_METHODS`, which another package may have rebound.
    for methods in (pymc.step_methods.STEP_METHODS, vars(pm).get("STEP_METHODS")):
        if isinstance(methods, list) and step not in methods:
            methods.append(step)
