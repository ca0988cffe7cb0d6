"""The gradient of a log density with respect to its discrete variables.

PyTensor calls the gradient through an integer zero, so the graph is copied with real numbers in
their place. Where a 0-or-1 value acts as a condition or an index, the copy interpolates between
the two outcomes. Any other such use has no gradient, and is refused rather than taken as flat.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Prod, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.xtensor.basic import TensorFromXTensor

from pymc_discrete_hmc.compat import READS, WRITES, indices_of
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.drift import STEPWISE
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors, stabilised

_STEEPEST = 700.0  # stands for the slope to an impossible state: infinity times 0 would be NaN
_STEPS = (*STEPWISE, "Mod", "AND", "OR", "XOR", "Invert", "Cast")
_REARRANGING = (DimShuffle, Reshape, SpecifyShape, *READS)
_KEEPING_VALUES = (*_REARRANGING, CheckAndRaise, ScalarFromTensor, TensorFromXTensor)


class LogpGradient:
    """A function from the sites, and the values of the other inputs, to a slope for each site."""

    def __init__(self, density: Density, term_names: Sequence[str]) -> None:
        self._density = density
        names = ", ".join(repr(domain.variable.name) for domain in density.domains)
        try:
            slopes = _slopes(density, term_names)
        except _NoGradientError as error:
            raise ValueError(
                f"The log density has no gradient with respect to {names}: {error}. Pass "
                "gradient=False to use the true ratios."
            ) from error.__cause__
        facts = density.facts()
        options = density.compile_kwargs
        self._function = compile_part(density.inputs, slopes, facts, options, widen=False)

    def __call__(self, state: Ints, others: Sequence[np.ndarray]) -> Floats:
        with np.errstate(all="ignore"):
            slopes = self._function(*self._density.split(state), *others)
        return np.concatenate([np.ravel(slope) for slope in slopes])


class _NoGradientError(Exception):
    """An Op has no derivative by the discrete variables."""


def _slopes(density: Density, term_names: Sequence[str]) -> list[Variable]:
    for domain in density.domains:
        if domain.is_permutation:
            raise _NoGradientError(f"{domain.variable.name!r} is a permutation")
    copy = _RealCopy(density)
    terms = stabilised(density.terms)
    for node in nodes_behind(terms, lambda v: not copy.facts.is_dependent(v)):
        copy.add(node)
    leaves = [copy.real[domain.variable] for domain in density.domains]
    slopes = [pt.zeros_like(leaf) for leaf in leaves]
    for name, term in zip(term_names, terms, strict=True):
        if term in copy.obstacles:
            raise _NoGradientError(f"the term {name!r} {copy.obstacles[term]}")
        if term in copy.real:
            parts = _gradient_of(name, copy.real[term].sum(), leaves)
            slopes = [total + part for total, part in zip(slopes, parts, strict=True)]
    return slopes


def _gradient_of(name: str, total: Variable, leaves: list[Variable]) -> list[Variable]:
    try:
        return pytensor.grad(total, leaves, disconnected_inputs="ignore")
    except Exception as error:  # Ops have many ways to say that they have no gradient
        raise _NoGradientError(f"PyTensor cannot differentiate the term {name!r}") from error


class _Line(NamedTuple):
    """Each element of a variable is `low` or `high`, as one bit is 0 or 1."""

    bit: Variable  # the real copy
    low: Variable
    high: Variable

    def tilt(self) -> Variable:
        """Zero, but with the gradient of the line through the two outcomes."""
        slope = self.high.astype("float64") - self.low.astype("float64")
        slope = pt.switch(pt.isinf(slope), pt.sign(slope) * _STEEPEST, slope)
        slope = pt.switch(pt.isnan(slope), 0.0, slope)
        return (self.bit - disconnected_grad(self.bit)) * disconnected_grad(slope)


class _RealCopy:
    """A variable of the graph is in `real`, in `obstacles`, or flat wherever it is finite."""

    def __init__(self, density: Density) -> None:
        self.facts = density.facts()
        self.real = {
            d.variable: pt.identity(plain_tensors([d.variable])[0].astype("float64"))
            for d in density.domains
        }
        self.obstacles: dict[Variable, str] = {}
        self._lines: dict[Variable, _Line] = {}
        self._binary = {
            d.variable for d in density.domains if d.bounds[0] >= 0 and d.bounds[1] <= 1
        }

    def add(self, node: Apply) -> None:
        if not any(v in self.real or v in self.obstacles for v in node.inputs):
            return
        try:
            copies = self._copy(node)
        except _NoGradientError as error:
            self.obstacles.update(dict.fromkeys(node.outputs, str(error)))
            return
        if not copies:
            return
        self.real.update(zip(node.outputs, copies, strict=True))
        keeps_values = isinstance(node.op, _KEEPING_VALUES)
        keeps_values |= scalar_name(node.op) == "Cast" or self._clips_to_binary(node)
        if (keeps_values and node.inputs[0] in self._binary) or _dtype(node.outputs[0]) == "bool":
            self._binary.update(node.outputs)

    def _clips_to_binary(self, node: Apply) -> bool:
        return scalar_name(node.op) == "Clip" and all(
            v in self.facts and np.all(np.isin(self.facts[v], (0, 1))) for v in node.inputs[1:]
        )

    def _of(self, variable: Variable) -> Variable:
        if variable in self.obstacles:
            raise _NoGradientError(self.obstacles[variable])
        return self.real.get(variable, variable)

    def _varies(self, variable: Variable) -> bool:
        return variable in self.real or variable in self.obstacles

    def _copy(self, node: Apply) -> list[Variable]:
        """The copies of the node's outputs. There are none if they are flat."""
        op = node.op
        name = scalar_name(node.op)
        first = node.inputs[0]
        if (line := self._continued_line(node)) is not None:
            self._lines[node.outputs[0]] = line
            return [disconnected_grad(node.outputs[0].astype("float64")) + line.tilt()]
        if isinstance(op, CheckAndRaise | TensorFromXTensor):
            return [self._of(first)] if self._varies(first) else []
        if name == "Second":
            value = node.inputs[1]
            return [pt.second(first, self._of(value))] if self._varies(value) else []
        if name == "Switch":
            return self._switch(node)
        if isinstance(op, READS) and any(map(self._varies, node.inputs[1:])):
            return [self._lookup(node)]
        if isinstance(op, WRITES) and any(map(self._varies, node.inputs[2:])):
            raise _NoGradientError("uses a value as an index")
        inputs = [self._of(v) for v in node.inputs]
        dtype = _dtype(node.outputs[0])
        if name == "Cast" and (
            dtype.kind == "f" or (dtype != "bool" and _dtype(first).kind != "f")
        ):
            return inputs
        if isinstance(op, Elemwise) and (dtype == "bool" or name in _STEPS):
            return [self._stepwise(node)]
        return _remade(node, inputs)

    def _stepwise(self, node: Apply) -> Variable:
        varying = [k for k, v in enumerate(node.inputs) if self._varies(v)]
        if not all(node.inputs[k] in self._binary for k in varying):
            raise _NoGradientError(f"compares or rounds a value that is not 0 or 1 ({node.op})")
        slopes = [_line_through(node, k, self.real[node.inputs[k]]).tilt() for k in varying]
        return pt.add(disconnected_grad(node.outputs[0].astype("float64")), *slopes)

    def _switch(self, node: Apply) -> list[Variable]:
        condition, *branches = node.inputs
        chosen = pt.switch(condition, *map(self._of, branches))
        if condition in self._binary:
            return [chosen + _line_through(node, 0, self.real[condition]).tilt()]
        if any(map(self._varies, branches)):
            return [chosen]  # smooth in pieces, as the edge cases of PyMC's laws are
        if any(v in self.facts and np.all(self.facts[v] == -np.inf) for v in branches):
            return []  # a constraint
        raise _NoGradientError("switches between constants on a value that is not 0 or 1")

    def _lookup(self, node: Apply) -> Variable:
        varying = [k for k, v in enumerate(node.inputs) if k and self._varies(v)]
        index = node.inputs[varying[0]]
        indices = indices_of(node)
        has_slices = not all(isinstance(entry, Variable) for entry in indices)
        if len(varying) > 1 or index not in self._binary or has_slices or _dtype(index) == "bool":
            raise _NoGradientError("uses a value as an index")
        chosen = node.op(self._of(node.inputs[0]), *node.inputs[1:])
        bit = pt.shape_padright(self.real[index], node.inputs[0].ndim - len(indices))
        line = _line_through(node, varying[0], bit)
        if not self._varies(node.inputs[0]):
            self._lines[node.outputs[0]] = line
        return chosen + line.tilt()

    def _continued_line(self, node: Apply) -> _Line | None:
        """Interpolate as late as possible. For `log(p[z])` that gives the true log ratio, where
        the log of a line between the probabilities would be far off."""
        varying = [k for k, v in enumerate(node.inputs) if self._varies(v)]
        if len(varying) > 1 or (line := self._lines.get(node.inputs[varying[0]])) is None:
            return None
        position = varying[0]
        bit = line.bit
        if isinstance(node.op, _REARRANGING) and position == 0:
            bit = _output_with(node, 0, pt.broadcast_to(bit, node.inputs[0].shape))
        elif not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
            return None
        return _Line(bit, *(_output_with(node, position, end) for end in line[1:]))


def _dtype(variable: Variable) -> np.dtype:
    return np.dtype(getattr(variable.type, "dtype", object))


def _output_with(node: Apply, position: int, value: Variable) -> Variable:
    return node.op(*node.inputs[:position], value, *node.inputs[position + 1 :])


def _line_through(node: Apply, position: int, bit: Variable) -> _Line:
    """The node's outcomes for the two values of one input."""
    kind = node.inputs[position].type
    if isinstance(kind, pt.TensorType):
        ends = [pt.full_like(node.inputs[position], end, dtype=kind.dtype) for end in (0, 1)]
    else:
        ends = [pt.scalar_from_tensor(pt.constant(end, dtype=kind.dtype)) for end in (0, 1)]
    return _Line(bit, *(_output_with(node, position, end) for end in ends))


def _remade(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """The same operation on real inputs. Some Ops have an integer type built in."""
    op = node.op
    if isinstance(op, Sum | Prod):
        return [(pt.sum if isinstance(op, Sum) else pt.prod)(inputs[0], axis=op.axis)]
    if isinstance(op, MakeVector):
        return [pt.stack(inputs)]
    if isinstance(op, WRITES):
        inputs = [inputs[0].astype("float64"), *inputs[1:]]
    if isinstance(op, ScalarFromTensor):  # on its way to be an index
        return inputs
    try:
        outputs = op.make_node(*inputs).outputs
    except Exception:
        outputs = []
    if not outputs or any(_dtype(v).kind != "f" for v in outputs):
        raise _NoGradientError(f"uses {op}, which is not defined between whole numbers")
    return outputs
