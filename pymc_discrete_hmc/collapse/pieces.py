"""Proving that an array holds the pieces of a stick, however their product is spelt.

Each element is followed as a product of breaks `v` and rests `1 - v`: along a last axis, it has
the power of every break and then of every rest.
"""

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.picks import moved_inputs
from pymc_discrete_hmc.model.graphs import equals
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name, step_for
from pymc_discrete_hmc.ratios.graph.facts import Facts

_MOST_BREAKS = 2048  # the powers take memory for their square
_OTHER = 2  # no piece has this power, so it marks an element that is of no use, as `1 - 1` is


def find_pieces(breaks: Variable, weights: Variable, facts: Facts) -> Variable | None:
    """The last array on the way to `weights` whose rows are the whole sticks, in their order."""
    if not breaks.ndim or not 0 < facts.size(breaks) <= _MOST_BREAKS:
        return None
    products = _Products(breaks, facts)
    for node in nodes_behind([weights], facts.__contains__):
        products.follow(node)
    if whole := [x for x in products.powers if products.is_whole(x)]:
        return whole[-1]
    if any(map(products.is_open, products.powers)):
        raise NoMatch(
            "its pieces leave a part of the stick over, and scaling them to a sum of 1 is not "
            "conjugate. It mixes better if you break it once less, and give the last piece the "
            "rest: `concatenate([v, [1]]) * concatenate([[1], cumprod(1 - v)])`"
        )
    return None


class _Products:
    def __init__(self, breaks: Variable, facts: Facts) -> None:
        self._facts = facts
        self._size = size = facts.size(breaks)
        self._length = facts.shape(breaks)[-1]
        own = np.eye(size, 2 * size, dtype=np.int16)
        self.powers = {breaks: own.reshape(*facts.shape(breaks), -1)}

    def follow(self, node: Apply) -> None:
        output, facts = node.outputs[0], self._facts
        if not any(x in self.powers for x in node.inputs) or not facts.is_fixed(output):
            return
        if not output.dtype.startswith("float"):
            return
        if 0 < facts.size(output) <= 2 * self._size and (found := self._after(node)) is not None:
            self.powers[output] = np.broadcast_to(np.minimum(found, _OTHER), self._shape(output))

    def is_whole(self, x: Variable) -> bool:
        """With as many pieces as breaks, the last break goes unused."""
        return any(self._has_pieces(x, self._length + extra, True) for extra in (0, 1))

    def is_open(self, x: Variable) -> bool:
        return self._has_pieces(x, self._length, False)

    def _has_pieces(self, x: Variable, count: int, last_is_rest: bool) -> bool:
        rows = self._size // self._length
        if self._facts.shape(x)[-1:] != (count,) or self._facts.size(x) != rows * count:
            return False
        own, earlier = np.eye(count, self._length), np.tri(count, self._length, -1)
        own[-1] *= not last_is_rest
        wanted = np.hstack([np.kron(np.eye(rows), part) for part in (own, earlier)])
        return np.array_equal(self.powers[x].reshape(wanted.shape), wanted)

    def _shape(self, x: Variable) -> tuple[int, ...]:
        return *self._facts.shape(x), 2 * self._size

    def _of(self, inputs: list[Variable]) -> list[np.ndarray] | None:
        """None unless each is such a product. That of nothing is 1."""
        if not all(x in self.powers or equals(x, 1, self._facts) for x in inputs):
            return None
        return [self.powers.get(x, np.zeros(self._shape(x), np.int16)) for x in inputs]

    def _after(self, node: Apply) -> np.ndarray | None:
        op, name, first = node.op, scalar_name(node.op), node.inputs[0]
        if data := moved_inputs(node):
            return self._moved(node, data)
        if name == "TrueDiv" and self._is_total(node.inputs[1]):
            return self.powers.get(first)
        if (parts := self._of(node.inputs)) is None:
            return None
        if name in ("Mul", "Cast"):
            return np.stack(np.broadcast_arrays(*parts)).sum(axis=0, dtype=np.int16)
        if name == "Sub" and not parts[0].any():
            is_single = parts[1].sum(axis=-1, keepdims=True) == 1
            return np.where(is_single, np.roll(parts[1], self._size, axis=-1), _OTHER)
        if isinstance(op, CumOp) and op.mode == "mul":
            rows = parts[0].reshape(self._shape(node.outputs[0]))  # without an axis, it flattens
            return rows.cumsum((op.axis or 0) % (rows.ndim - 1), np.int16)
        return None

    def _is_total(self, x: Variable) -> bool:
        """Whether it is the sum of whole sticks, each by itself, and so is 1."""
        while x.owner and isinstance(x.owner.op, DimShuffle):
            x = x.owner.inputs[0]
        if not (x.owner and isinstance(x.owner.op, Sum)):
            return False
        (pieces,), axes = x.owner.inputs, x.owner.op.axis
        is_along_rows = axes is None or pieces.ndim - 1 in [axis % pieces.ndim for axis in axes]
        keeps_rows = self._facts.size(x) * self._length == self._size
        return pieces in self.powers and self.is_whole(pieces) and is_along_rows and keeps_rows

    def _moved(self, node: Apply, data: list[int]) -> np.ndarray | None:
        """The operation is run on the elements' numbers."""
        facts, parts = self._facts, self._of([node.inputs[k] for k in data])
        if parts is None or any(x not in facts for k, x in enumerate(node.inputs) if k not in data):
            return None
        values, first = [facts.get(x) for x in node.inputs], 0
        for k in data:
            shape, size = facts.shape(node.inputs[k]), facts.size(node.inputs[k])
            values[k] = np.arange(first, first + size, dtype=node.outputs[0].dtype).reshape(shape)
            first += size
        numbers = np.asarray(step_for(node)(*values)[0], np.int64)
        return np.concatenate([x.reshape(-1, 2 * self._size) for x in parts])[numbers]
