"""Work that a circuit hands to other code: large products with data, and Ops without a rule."""

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.op import Scan

from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.native.intrinsics import multiply_add, pointer_to, shifted
from pymc_discrete_hmc.native.vector_math import dot
from pymc_discrete_hmc.ratios.graph.compiled import Deferred
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind, rebuild
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.tuning import costs

Shape = tuple[int, ...]

_STEP = 1e-5  # of a finite difference, as a share of the argument


class Sides(NamedTuple):
    """A row for each use of a block."""

    arguments: Floats
    results: Floats


class Block(ABC):
    """A function from a row of numbers to another."""

    name: str | None = None  # of an Op that is run from Python
    arguments: int
    results: int

    @abstractmethod
    def forward(self, values: Sides) -> Call:
        """It fills in the results."""

    @abstractmethod
    def backward(self, values: Sides, slopes: Sides) -> Call:
        """It fills in the slopes in the arguments, from those in the results."""

    @abstractmethod
    def cost(self, rows: int) -> float:
        """Of either call."""


class DataProduct(Block):
    """`matrix @ vector`. It skips the zeros of a sparse vector.

    If it `is_gated`, the vector is followed by its gates. No slope is wanted where those are 0.
    """

    def __init__(self, matrix: Floats, is_gated: bool = False) -> None:
        self._columns = np.array(matrix.T, np.float64, order="C")
        width, self.results = self._columns.shape
        self.arguments = width * (1 + is_gated)

    def share(self, columns: Floats) -> None:
        """Give up its own copy of the columns, if these end with the same."""
        last = columns[-len(self._columns) :]
        if np.array_equal(last, self._columns):
            self._columns = last

    def forward(self, values: Sides) -> Call:
        return Call(_multiply, self._columns, *values)

    def backward(self, values: Sides, slopes: Sides) -> Call:
        return Call(_multiply_back, self._columns, values.arguments, *slopes)

    def cost(self, rows: int) -> float:
        return costs.PRODUCT * rows * self._columns.size


@routine
def _multiply(columns: Floats, vectors: Floats, products: Floats) -> None:
    length = columns.shape[1]
    for row in range(len(vectors)):
        product = shifted(pointer_to(products), row * length)
        for i in range(length):
            product[i] = 0.0
        for j in range(len(columns)):
            column, weight = shifted(pointer_to(columns), j * length), vectors[row, j]
            for i in range(length if weight else 0):
                product[i] = multiply_add(weight, column[i], product[i])


@routine
def _multiply_back(columns: Floats, arguments: Floats, vectors: Floats, products: Floats) -> None:
    width, length = columns.shape
    for row in range(len(vectors)):
        product = shifted(pointer_to(products), row * length)
        for j in range(width):
            is_open = arguments.shape[1] == width or arguments[row, width + j] != 0
            column = shifted(pointer_to(columns), j * length)
            vectors[row, j] = dot(column, product, length) if is_open else 0.0


class PyTensorBlock(Block):
    """Part of the model's graph, run from Python. Where it raises an error, it gives NaN."""

    def __init__(
        self,
        name: str,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        facts: Facts,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.name = name
        self.argument_shapes = list(map(facts.shape, inputs))
        self.result_shapes = list(map(facts.shape, outputs))
        self.arguments = sum(map(math.prod, self.argument_shapes))
        self.results = sum(map(math.prod, self.result_shapes))
        # Inputs of its own, since one of the given ones may be made from another.
        self._inputs = [v.type() for v in inputs]
        self._outputs = rebuild(outputs, dict(zip(inputs, self._inputs, strict=True)))
        program = Program(self._inputs, self._outputs, facts)
        self._data = program.constants
        self._compile_kwargs = compile_kwargs
        self._is_batched = False
        self._needs_slope = [v.dtype[0] == "f" for v in inputs]
        # PyTensor 2 rewrites a Scan's body when it first runs, and then cannot derive it.
        has_scan = any(isinstance(node.op, Scan) for node in program.nodes)
        self._early_slopes = self._derive() if has_scan else None

    @classmethod
    def of_batch(
        cls,
        name: str,
        function: Callable[..., Variable],
        cores: Sequence[tuple[Shape, str]],
        are_data: Sequence[bool],
        compile_kwargs: Mapping[str, Any],
    ) -> "PyTensorBlock":
        """It takes all its rows in one call. Each of its shapes starts with a 1 for them."""
        inputs = [pt.tensor(dtype=dtype, shape=(None, *shape)) for shape, dtype in cores]
        example = {v: np.ones((1, *v.type.shape[1:]), v.dtype) for v in inputs}
        block = cls(name, inputs, [function(*inputs)], Facts(example), compile_kwargs)
        block._data = {}  # which would hold a batch's length
        block._is_batched = True
        block._needs_slope = list(np.greater(block._needs_slope, are_data))
        return block

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_values", "_slopes")}

    def _function(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable:
        program = Program(inputs, outputs, self._data)
        ops = (getattr(node.op, "core_op", node.op) for node in program.nodes)
        if self._is_batched or not any(isinstance(op, HasInnerGraph) for op in ops):
            return program
        # A loop of PyTensor's is far quicker compiled.
        shapes = [*self.argument_shapes, *self.result_shapes]
        example = {v: np.ones(shape, v.dtype) for v, shape in zip(inputs, shapes, strict=False)}
        known = {v: v.type.make_constant(x) for v, x in self._data.items() if v.owner}
        return Deferred(inputs, rebuild(outputs, known), Facts(example), self._compile_kwargs)

    @functools.cached_property
    def _values(self) -> Callable:
        return self._function(self._inputs, self._outputs)

    @functools.cached_property
    def _slopes(self) -> Callable:
        return self._function(*(self._early_slopes or self._derive()))

    def _derive(self) -> tuple[list[Variable], list[Variable]]:
        """An input without a gradient gets zero. If it needed one, the build's check will tell."""
        seeds = [v.type() for v in self._outputs]
        known = {v: x for v, x in zip(self._outputs, seeds, strict=True) if v.dtype[0] == "f"}
        slopes = [pt.zeros_like(v, "float64") for v in self._inputs]
        for k, v in enumerate(self._inputs):
            if self._needs_slope[k] and known:
                slope = _gradient(v, known)
                if self._is_elementwise and (slope is None or _has_series(slope)):
                    slope = seeds[0] * _difference(self._outputs[0], v)
                slopes[k] = slopes[k] if slope is None else slope
        return [*self._inputs, *seeds], slopes

    @property
    def _is_elementwise(self) -> bool:
        return self._is_batched and {*self.argument_shapes, *self.result_shapes} == {(1,)}

    def _parts(self, rows: Floats, shapes: Sequence[Shape]) -> Iterator[list[Floats]]:
        """For each call, a view for each variable."""
        parts = np.split(rows, np.cumsum(list(map(math.prod, shapes)))[:-1], axis=1)
        pairs = list(zip(parts, shapes, strict=True))
        if self._is_batched:
            yield [x.reshape(len(rows), *shape[1:]) for x, shape in pairs]
        else:
            yield from ([x[k].reshape(shape) for x, shape in pairs] for k in range(len(rows)))

    def forward(self, values: Sides) -> Call:
        sources = self._parts(values.arguments, self.argument_shapes)
        calls = zip(sources, self._parts(values.results, self.result_shapes), strict=True)
        return Call(self._run, self._values, self._inputs, list(calls))

    def backward(self, values: Sides, slopes: Sides) -> Call:
        arguments = self._parts(values.arguments, self.argument_shapes)
        seeds = self._parts(slopes.results, self.result_shapes)
        sources = (a + b for a, b in zip(arguments, seeds, strict=True))
        calls = list(zip(sources, self._parts(slopes.arguments, self.argument_shapes), strict=True))

        def run() -> None:
            self._run(self._slopes, [*self._inputs, *self._outputs], calls)
            slopes.arguments[~slopes.results.any(axis=1)] = 0.0  # an unused row may have NaN

        return Call(run)

    def _run(self, function: Callable, like: Sequence[Variable], calls: Sequence[tuple]) -> None:
        """In a batch, an error spoils only its own row: the others may belong to other labels."""
        for sources, views in calls:
            if not _try(function, like, sources, views) and self._is_batched:
                for k in range(len(views[0])):
                    _try(function, like, *([x[k : k + 1] for x in xs] for xs in (sources, views)))

    def cost(self, rows: int) -> float:
        calls = 1 if self._is_batched else rows
        return costs.numpy_function(10 * calls, 10 * rows * (self.arguments + self.results))


def _try(function: Callable, like: Sequence[Variable], sources: list, views: list) -> bool:
    """It fills the views, with NaN if it fails."""
    results = None
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        results = function(*(x.astype(v.dtype) for x, v in zip(sources, like, strict=True)))
    for view, result in zip(views, results or [np.nan] * len(views), strict=True):
        view[...] = result
    return results is not None


def _gradient(x: Variable, seeds: Mapping[Variable, Variable]) -> Variable | None:
    with contextlib.suppress(Exception):
        known = {_differentiable(y): seed for y, seed in seeds.items()}
        return pt.grad(None, x, known_grads=known, disconnected_inputs="ignore")
    return None


def _differentiable(y: Variable) -> Variable:
    """One with the same slopes, for the Ops that PyTensor's rewrites make and cannot derive."""
    op = getattr(y.owner.op, "core_op", y.owner.op)
    if type(op).__name__ == "SLogDet":  # its sign comes first
        (a,) = y.owner.inputs
        return y.index * (a * disconnected_grad(pt.linalg.inv(a).mT)).sum(axis=(-2, -1))
    if type(op).__name__ == "CholeskySolve":
        a, b = y.owner.inputs
        solve = functools.partial(pt.linalg.solve_triangular, b_ndim=op.b_ndim)
        a = a if op.lower else a.mT
        return solve(a.mT, solve(a, b, lower=True), lower=False)
    return y


def _has_series(x: Variable) -> bool:
    """Uncompiled, one takes milliseconds for each element."""
    nodes = nodes_behind([x], lambda v: False)
    return any(isinstance(getattr(node.op, "scalar_op", None), ScalarLoop) for node in nodes)


def _difference(y: Variable, x: Variable) -> Variable:
    """An elementwise slope. NUTS stays exact with any that is a function of the position."""
    step = (_STEP * pt.switch(pt.eq(x, 0), 1, x)).astype(x.dtype)
    (after,), (before,) = (rebuild([y], {x: x + shift}) for shift in (step, -step))
    return (after - before) / (2 * step)
