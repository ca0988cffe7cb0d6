"""The smooth density that serves any model: PyTensor's own gradient, called through Python."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace

from pymc_discrete_hmc.compat import XTensorType, as_xtensor, without_traces
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.smooth import Linked, SmoothDensity

_CALL, _ELEMENT = 2e4, 40.0  # nanoseconds


class PyTensorDensity(SmoothDensity):
    """It has only the terms that its variables enter, and is compiled when a chain first links it.

    The other terms may not be finite where a collapsed parent has rounded to 0 or 1.
    """

    def __init__(self, graph: Density, moves: Sequence[Variable]) -> None:
        self.moves = list(moves)
        self._graph = graph
        self._terms = [term for term in graph.terms if mentioned([term], moves)]
        self._given = [v for v in mentioned(self._terms, graph.inputs) if v not in self.moves]
        self._size = sum(graph.others[v].size for v in moves)

    def link(self, context: Context) -> Linked:
        function, values = self._function, context.state.values
        position, gradient, logp = np.zeros(self._size), np.zeros(self._size), np.zeros(1)
        given: list[np.ndarray] = []

        def prepare() -> None:
            given[:] = [values[v].astype(v.type.dtype) for v in self._given]

        def evaluate() -> None:
            try:
                with np.errstate(all="ignore"):
                    logp[0], gradient[:] = function(position, *given)
            except (ArithmeticError, IndexError, ValueError):  # such as a singular matrix
                logp[0] = math.nan

        return Linked(position, gradient, logp, Call(prepare), Call(evaluate), self._cost())

    def describe(self) -> list[str]:
        return ["The gradient is PyTensor's, called through Python."]

    def _cost(self) -> np.ndarray:
        shapes = map(self._graph.facts().partial_shape, self._terms)
        elements = sum(math.prod(length or 1 for length in shape) for shape in shapes)
        return np.array([_CALL + _ELEMENT * elements])

    @functools.cached_property
    def _function(self) -> Callable[..., list[np.ndarray]]:
        graph = self._graph
        position, logp = _of_one_vector(self._terms, self.moves, graph)
        with without_traces([logp]):
            logp = rewrite_pregrad(logp)
            outputs = [logp, grad(logp, position, disconnected_inputs="ignore")]
        sites = {d.variable: np.broadcast_to(0, d.shape) for d in graph.domains}
        facts = Facts({position: np.zeros(self._size), **sites, **graph.others})
        inputs = [position, *self._given]
        return compile_part(inputs, outputs, facts, graph.compile_kwargs, widen=False)


def without_gradient(graph: Density, variables: Sequence[Variable]) -> list[Variable]:
    """Those in which PyTensor cannot differentiate the log density."""
    if not variables:
        return []
    position, logp = _of_one_vector(graph.terms, variables, graph)
    try:
        grad(logp, position, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        if len(variables) == 1:
            return list(variables)
        return [v for v in variables if without_gradient(graph, [v])]
    return []


def _of_one_vector(
    terms: Sequence[Variable], variables: Sequence[Variable], graph: Density
) -> tuple[Variable, Variable]:
    """A vector that stands for the variables, and a copy of the terms' sum as a function of it."""
    examples = [graph.others[v] for v in variables]
    position = pt.tensor(dtype="float64", shape=(sum(x.size for x in examples),))
    pieces, first = {}, 0
    for variable, x in zip(variables, examples, strict=True):
        piece = position[first : first + x.size].reshape(x.shape).astype(variable.type.dtype)
        has_dims = isinstance(variable.type, XTensorType)
        pieces[variable] = as_xtensor(piece, dims=variable.type.dims) if has_dims else piece
        first += x.size
    total = pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms))
    return position, clone_replace(total, pieces)
