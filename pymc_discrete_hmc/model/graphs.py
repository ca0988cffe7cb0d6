"""Small operations on PyTensor graphs."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_discrete_hmc.ratios.graph.evaluate import rebuild, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts


def simplified(outputs: Sequence[Variable], facts: Facts) -> list[Variable]:
    """Without the copies that name a Deterministic, and without uses of a mere shape."""

    def rewrite(node: Apply, inputs: list[Variable]) -> Variable | None:
        output = node.outputs[0]
        name = scalar_name(node.op)
        if type(node.op) is ViewOp or name == "Identity":
            return inputs[0]
        if isinstance(node.op, Shape | Shape_i) and output in facts:
            return output.type.make_constant(facts[output])
        if name == "Second" and facts.is_fixed(output):
            return like(pt.broadcast_to(inputs[1], facts.shape(output)), output)
        return None

    return rebuild(outputs, {}, rewrite)


def like(x: Variable | np.ndarray, original: Variable) -> Variable:
    """`x` in a type that can stand in for `original`."""
    if isinstance(x, np.ndarray):
        return original.type.make_constant(x.astype(original.type.dtype))
    return original.type.filter_variable(x.astype(original.type.dtype), allow_convert=True)


def mentioned(outputs: Iterable[Variable], among: Collection[Variable]) -> list[Variable]:
    """Those of `among` that the outputs are computed from."""
    found = set(ancestors(outputs))
    return [v for v in among if v in found]


def constant(values: ArrayLike) -> Variable:
    """In the dtype that NumPy gives it. PyTensor would choose the narrowest that holds it."""
    values = np.asarray(values)
    return pt.constant(values, dtype=values.dtype.name)


def doubles(x: Variable) -> Variable:
    return x.astype("float64")


def spread(x: Variable, shape: tuple[int, ...], facts: Facts) -> Variable:
    """Broadcast to `shape`, if it has another."""
    if x in facts:
        return constant(np.ascontiguousarray(np.broadcast_to(facts[x], shape)).reshape(shape))
    return x if facts.shape(x) == shape else pt.broadcast_to(x, shape)


def flat(x: Variable, shape: tuple[int, ...], facts: Facts) -> Variable:
    """A parameter as doubles, with one for each element of a variable of this shape."""
    return spread(doubles(x), shape, facts).flatten()


def squeezed(x: Variable, facts: Facts) -> Variable:
    """A scalar, if it has one element."""
    if x.ndim == 0 or facts.size(x) != 1:
        return x
    return pt.specify_broadcastable(x, *range(x.ndim)).dimshuffle(())


def equals(x: Variable, number: float, facts: Facts) -> bool:
    """Whether it is data, and this number throughout."""
    return x in facts and bool(np.all(facts[x] == number))
