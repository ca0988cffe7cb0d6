"""The rewrites that a graph gets before it is lowered."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Max, Min

from pymc_discrete_hmc.compat import (
    XTensorType,
    inlined_outputs,
    slogdet_specialization,
    without_traces,
)
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.pieces import logp_terms


def _copy(outputs: Sequence[Variable]) -> FunctionGraph:
    """A graph that may be rewritten, on the same inputs."""
    return FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)


def plain_tensors(outputs: Sequence[Variable]) -> list[Variable]:
    """The same values, with the operations of `pymc.dims` turned into ordinary ones."""
    outputs = [v.values if isinstance(v.type, XTensorType) else pt.as_tensor(v) for v in outputs]
    if not any(isinstance(v.type, XTensorType) for v in ancestors(outputs)):
        return list(outputs)
    return list(rewrite_graph(_copy(outputs), include=("lower_xtensor",)).outputs)


def without_checks(outputs: Sequence[Variable]) -> list[Variable]:
    """What a model with `check_bounds=False` computes."""
    graph = _copy(outputs)
    in2out(local_remove_check_parameter).rewrite(graph)
    return list(graph.outputs)


def model_terms(model: Any) -> list[Variable]:
    """The log density of each random variable, and then each Potential."""
    variables = [*model.basic_RVs, *model.potentials]
    try:
        terms = logp_terms(model)
    except Exception as error:
        names = ", ".join(repr(v.name) for v in model.basic_RVs if _fails_with(error, v))
        names = names or "one of " + ", ".join(repr(v.name) for v in variables)
        raise ValueError(
            f"The model's log density cannot be built: PyMC fails on {names} with "
            f"{type(error).__name__}: {error}. `model.logp()` fails in the same way."
        ) from error
    terms = plain_tensors(terms)
    return terms if model.check_bounds else without_checks(terms)


def _fails_with(error: Exception, law: Variable) -> bool:
    """`model.logp` cannot tell, since it builds every term whichever is asked for."""
    try:
        pm.logp(law, law.type(), warn_rvs=False)
    except Exception as own:
        return type(own) is type(error)
    return False


def with_plain_counts(outputs: Sequence[Variable], options: Mapping[str, Any]) -> list[Variable]:
    """Cumulative sums of booleans and narrow integers, in the type that PyTensor really gives.

    It declares the input's type, which some backends keep and others widen.
    """
    copies: dict[Variable, Variable] = {}
    for node in nodes_behind(outputs, lambda v: False):
        inputs = [copies.get(v, v) for v in node.inputs]
        dtype = np.dtype(inputs[0].dtype if isinstance(node.op, CumOp) else float)
        if dtype.kind in "biu" and dtype.itemsize < 8:
            wide = node.op(inputs[0].astype("int64"))
            is_kept = _keeps_type(node.op, inputs[0], options)
            copies[node.outputs[0]] = wide.astype(dtype.name) if is_kept else wide
        elif inputs != node.inputs:
            op = type(node.op)(axis=node.op.axis) if type(node.op) in (Max, Min) else node.op
            copies.update(zip(node.outputs, op.make_node(*inputs).outputs, strict=True))
    return [copies.get(v, v) for v in outputs]


def _keeps_type(op: Any, like: Variable, options: Mapping[str, Any]) -> bool:
    x = pt.tensor(dtype=like.dtype, shape=(None,) * like.ndim)
    (result,) = pm.compile([x], [op(x)], **options)(np.ones((2,) * like.ndim, like.dtype))
    return bool(result.dtype == like.dtype)


@node_rewriter([pt.log1p])
def _log_of_complement(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """`log1p(-sigmoid(x))` is not finite from 37 on. PyTensor mends that only among its
    specialisations, since its canonical form has a product with -1."""
    product = node.inputs[0].owner
    if not (product and scalar_name(product.op) == "Mul" and len(product.inputs) == 2):
        return None
    sign, chance = product.inputs
    is_negated = isinstance(sign, Constant) and np.size(sign.data) == 1 and sign.data == -1
    if not (is_negated and chance.owner and scalar_name(chance.owner.op) == "Sigmoid"):
        return None
    result = -pt.softplus(chance.owner.inputs[0].astype(node.outputs[0].dtype))
    return [result] if node.outputs[0].type.in_same_class(result.type) else None


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor's simplifications and numerical safeguards, without those tied to a backend."""
    graph = _copy(outputs)
    # Subclasses stay closed until lowering: some exist to hide their body from these rewrites.
    while closed := [node for node in graph.toposort() if type(node.op) is OpFromGraph]:
        for node in closed:
            pairs = list(zip(node.outputs, inlined_outputs(node), strict=True))
            graph.replace_all(pairs, import_missing=True)
    # Merging two slices of an unknown length builds a very large graph of their ends.
    with without_traces(graph.outputs):
        wanted = "canonicalize", "stabilize"
        rewrite_graph(graph, include=wanted, exclude=("local_subtensor_merge",))
    in2out(slogdet_specialization).rewrite(graph)  # log(abs(det)) would overflow
    in2out(_log_of_complement).rewrite(graph)
    return list(graph.outputs)
