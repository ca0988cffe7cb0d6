"""The rewrites that a graph gets before it is lowered."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.compat import XTensorType, inlined_outputs, slogdet_specialization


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
    terms = plain_tensors(model.logp([*model.basic_RVs, *model.potentials], sum=False))
    return terms if model.check_bounds else without_checks(terms)


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """PyTensor's simplifications and numerical safeguards, without those tied to a backend."""
    graph = _copy(outputs)
    # Subclasses stay closed until lowering: some exist to hide their body from these rewrites.
    while closed := [node for node in graph.toposort() if type(node.op) is OpFromGraph]:
        for node in closed:
            pairs = list(zip(node.outputs, inlined_outputs(node), strict=True))
            graph.replace_all(pairs, import_missing=True)
    # Merging two slices of an unknown length builds a very large graph of their ends.
    rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=("local_subtensor_merge",))
    in2out(slogdet_specialization).rewrite(graph)  # log(abs(det)) would overflow
    return list(graph.outputs)
