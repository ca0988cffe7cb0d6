"""What can be known of a graph before sampling: what each variable depends on, and its shape."""

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.basic import Nonzero
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from pymc_discrete_hmc.compat import DIMS_CONVERSIONS, infer_shapes
from pymc_discrete_hmc.ratios.graph.evaluate import Program, nodes_behind, step_for, value_of_root

PartialShape = tuple[int | None, ...]


class Role(IntEnum):
    """When a variable's value can change."""

    STATIC = 0  # constants and data
    VARYING = 1  # changes between draws, with the variables of other steps
    DEPENDENT = 2  # changes with a move


def is_array(variable: Variable) -> bool:
    """Whether it is a dense array or a scalar, of real numbers."""
    dtype = getattr(variable.type, "dtype", None)
    is_sparse = hasattr(variable.type, "format")
    return dtype is not None and not is_sparse and np.dtype(dtype).kind in "biuf"


class Facts(Mapping[Variable, Any]):
    """Facts about any variable, also one made later. As a mapping, it gives the static values.

    `example` has a value for each input. Only the values of inputs that are not `dependent` are
    ever used, so the state need not be a possible one.
    """

    def __init__(
        self, example: Mapping[Variable, np.ndarray], dependent: Collection[Variable] = ()
    ) -> None:
        self._example = example
        self._roles = {v: Role.DEPENDENT if v in dependent else Role.VARYING for v in example}
        self._shapes: dict[Variable, PartialShape] = {v: np.shape(x) for v, x in example.items()}
        self._values: dict[Variable, Any] = {}

    def role(self, variable: Variable) -> Role:
        if variable not in self._roles:
            if variable.owner is None:
                self._learn_root(variable)
            for node in nodes_behind([variable], self._roles.__contains__):
                self._learn(node)
        return self._roles[variable]

    def is_dependent(self, variable: Variable) -> bool:
        return self.role(variable) is Role.DEPENDENT

    def partial_shape(self, variable: Variable) -> PartialShape:
        """None stands for a length that is not the same in every state."""
        self.role(variable)
        return self._shapes[variable]

    def is_fixed(self, variable: Variable) -> bool:
        """Whether it is an array that always has the same shape."""
        return is_array(variable) and None not in self.partial_shape(variable)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        shape = self.partial_shape(variable)
        if None in shape:
            raise ValueError(f"the shape of {variable} is not fixed")
        return tuple(int(length or 0) for length in shape)

    def size(self, variable: Variable) -> int:
        return math.prod(self.shape(variable))

    def __contains__(self, variable: Any) -> bool:
        return self.role(variable) is Role.STATIC

    def __getitem__(self, variable: Variable) -> Any:
        if variable not in self:
            raise KeyError(variable)
        with np.errstate(all="ignore"):
            for node in nodes_behind([variable], self._values.__contains__):
                results = step_for(node)(*(self._values[v] for v in node.inputs))
                self._values.update(zip(node.outputs, results, strict=True))
        return self._values[variable]

    def correct(self, variable: Variable, value: Any) -> None:
        """Set a static value, before any that follows from it is asked for."""
        self._values[variable] = value

    def __iter__(self) -> Iterator[Variable]:
        return (variable for variable, role in self._roles.items() if role is Role.STATIC)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _learn_root(self, variable: Variable) -> None:
        has_value = isinstance(variable, Constant | SharedVariable)
        if has_value and not isinstance(variable.type, RandomType):
            value = self._values[variable] = value_of_root(variable)
            self._roles[variable], self._shapes[variable] = Role.STATIC, getattr(value, "shape", ())
        else:
            self._roles[variable], self._shapes[variable] = Role.VARYING, _declared_shape(variable)

    def _learn(self, node: Apply) -> None:
        role = max(map(self.role, node.inputs), default=Role.STATIC)
        if isinstance(node.op, ShapeOp | Shape_i):
            shape = self._shapes[node.inputs[0]]
            lengths = shape[node.op.i] if isinstance(node.op, Shape_i) else shape
            if None not in np.atleast_1d(np.array(lengths, dtype=object)):
                role = Role.STATIC
                self._values[node.outputs[0]] = np.array(lengths, np.int64)
        for output in node.outputs:
            self._roles[output], self._shapes[output] = role, _declared_shape(output)
        if any(None in self._shapes[output] for output in node.outputs):
            # Where this fails the shapes stay unknown, which is slower but never wrong.
            with contextlib.suppress(Exception):
                self._shapes.update(zip(node.outputs, self._output_shapes(node), strict=True))

    def _output_shapes(self, node: Apply) -> Sequence[PartialShape]:
        shapes = [self._shapes[v] for v in node.inputs]
        if isinstance(node.op, DIMS_CONVERSIONS):
            return shapes
        if isinstance(node.op, Elemwise):
            return [tuple(map(_broadcast_length, zip(*shapes, strict=True)))] * len(node.outputs)
        try:
            symbolic = infer_shapes(node, [self._symbolic_shape(v) for v in node.inputs])
        except Exception:
            return self._example_shapes(node)
        inferred = [tuple(self._length(length) for length in lengths or ()) for lengths in symbolic]
        return [
            tuple(a if b is None else b for a, b in zip(found, self._shapes[output], strict=True))
            for found, output in zip(inferred, node.outputs, strict=True)
        ]

    def _symbolic_shape(self, variable: Variable) -> tuple[Variable, ...] | None:
        if not hasattr(variable.type, "ndim"):
            return None
        shape = self._shapes[variable]
        return tuple(pt.lscalar() if n is None else pt.constant(n, dtype="int64") for n in shape)

    def _length(self, length: Any) -> int | None:
        length = pt.as_tensor(length)
        return int(self[length]) if length in self else None

    def _example_shapes(self, node: Apply) -> Sequence[PartialShape]:
        """For an Op that does not say: trust one run, unless the shape is likely to vary."""
        role = self._roles[node.outputs[0]]
        if role is Role.STATIC:
            return [np.shape(self[output]) for output in node.outputs]
        is_steady = all(None not in self._shapes[v] for v in node.inputs)
        if role is Role.DEPENDENT or not is_steady or isinstance(node.op, Nonzero | Unique):
            return [self._shapes[output] for output in node.outputs]
        program = Program(list(self._example), node.outputs, self)
        return [np.shape(value) for value in program(*self._example.values())]


def _declared_shape(variable: Variable) -> PartialShape:
    return tuple(getattr(variable.type, "shape", ()))


def _broadcast_length(lengths: Sequence[int | None]) -> int | None:
    known = [length for length in lengths if length not in (1, None)]
    return known[0] if known else None if None in lengths else 1
