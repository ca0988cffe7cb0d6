"""Which element of a parent each element of a parameter is made from.

The operations that only move elements about are run again on the elements' numbers. So every
spelling of an index is understood without a rule of its own.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import BernoulliRV, CategoricalRV
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.compat import READS, WRITES, indices_of
from pymc_discrete_hmc.model.graphs import constant, doubles, equals, mentioned, spread, squeezed
from pymc_discrete_hmc.ratios.graph.compiled import in_range
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.lowering import operation_name

_POWERS = {"Sqrt": 0.5, "Sqr": 2.0, "Reciprocal": -1.0}


class Pick(NamedTuple):
    """Where `mask` holds, `offset + scale * parent.ravel()[cell] ** power`.

    Each tensor broadcasts against the parameter, and None stands for the one that does nothing.
    Where `mask` does not hold, the parameter is free of the parent, and zero if `is_bare`.
    """

    cell: Variable | None
    mask: Variable | None = None
    scale: Variable | None = None
    offset: Variable | None = None
    power: float = 1.0
    is_bare: bool = True

    @property
    def is_plain(self) -> bool:
        return self.scale is None and self.offset is None and self.power == 1


class Untraceable(Exception):
    """Its message names the operation."""


def pick_of(
    view: ModelView,
    parent: Factor,
    child: Factor,
    slot: int,
    *,
    rows: bool = False,
    positive: bool = False,
) -> Pick:
    """How the parent enters one parameter of a law, which must be its only way in.

    With `rows`, the cells are whole rows along the last axis, and the pick lacks that axis.
    """
    others = [x for k, x in enumerate(child.parameters) if k != slot]
    if mentioned(others, [parent.outcome]) or not mentioned(child.parameters, [parent.outcome]):
        raise NoMatch(f"{child.label} uses it in a parameter to which it is not conjugate")
    try:
        pick = Tracer(view, [parent.outcome], rows, positive)(child.parameters[slot])
    except Untraceable as error:
        raise NoMatch(
            f"it reaches {child.label} through {error}, which is not conjugate. Only indexing, "
            "switches and known factors may come between"
        ) from None
    if rows and not pick.is_plain:
        raise NoMatch(f"it is scaled or shifted on its way to {child.label}")
    cell, mask = (x[..., 0] if rows and x is not None and x.ndim else x for x in pick[:2])
    scale, offset = (_where_used(x, mask, view) for x in (pick.scale, pick.offset))
    return Pick(cell, mask, scale, offset, pick.power, pick.is_bare)


def _where_used(x: Variable | None, mask: Variable | None, view: ModelView) -> Variable | None:
    """Behind a switch, a factor may be infinite or negative without harm to the model."""
    if x is None or mask is None or (view.facts.size(x) == 1 and not view.facts.is_dependent(x)):
        return x
    return pt.switch(mask, x, np.float64(1))


class Tracer:
    """Several parents count as one, with their cells numbered end to end."""

    def __init__(
        self,
        view: ModelView,
        parents: Sequence[Variable],
        rows: bool = False,
        positive: bool = False,
    ) -> None:
        self.view = view
        self.facts = view.facts
        self.parents = parents
        self.rows = rows
        self.positive = positive
        self._picks: dict[Variable, Pick] = {}

    def __call__(self, x: Variable) -> Pick:
        if x not in self._picks:
            self._picks[x] = self._start(x) if x in self.parents else self._follow(x.owner)
        return self._picks[x]

    def involves(self, x: Variable) -> bool:
        return bool(mentioned([x], self.parents))

    def _shape(self, x: Variable) -> tuple[int, ...]:
        shape = self.facts.shape(x)
        return (*shape[:-1], 1) if self.rows else shape

    def _start(self, parent: Variable) -> Pick:
        shape = self._shape(parent)
        if math.prod(shape) == len(self.parents) == 1:
            return Pick(None)
        first = sum(math.prod(self._shape(x)) for x in self.parents[: self.parents.index(parent)])
        return Pick(constant(first + np.arange(math.prod(shape)).reshape(shape)))

    def _follow(self, node: Apply) -> Pick:
        data = moved_inputs(node)
        name = scalar_name(node.op)
        if not self.facts.is_fixed(node.outputs[0]):
            raise Untraceable("an array whose shape changes")
        if node.op is in_range:
            raise Untraceable("an index that may be out of range behind a switch")
        if data and not any(self.involves(x) for k, x in enumerate(node.inputs) if k not in data):
            return self._move(node, data)
        if name == "Cast" and node.outputs[0].dtype.startswith("float"):
            return self(node.inputs[0])
        if name and not self.rows and (pick := self._arithmetic(name, node.inputs)):
            return pick
        raise Untraceable(f"the operation {operation_name(node.op)}")

    def _move(self, node: Apply, data: Sequence[int]) -> Pick:
        if self.rows and not self._keeps_rows(node, data):
            raise Untraceable("an operation along its last axis")
        picks = {k: self(node.inputs[k]) for k in data if self.involves(node.inputs[k])}
        if len(powers := {pick.power for pick in picks.values()}) > 1:
            raise Untraceable("different powers of it")

        def channel(name: str, neutral: np.generic, elsewhere: np.generic) -> Variable | None:
            parts = {k: getattr(pick, name) for k, pick in picks.items()}
            is_needed = len(picks) < len(data) and neutral != elsewhere
            if not is_needed and all(x is None for x in parts.values()):
                return None
            if not is_needed and len(parts) == 1:  # what it is elsewhere does not matter
                (only,) = parts.values()
                if self.facts.size(only) == 1 or scalar_name(node.op) == "Switch":
                    return squeezed(only, self.facts)
            filled = {k: parts.get(k, constant(elsewhere)) for k in data}
            return self.replay(
                node, {k: constant(neutral) if x is None else x for k, x in filled.items()}
            )

        zero, one = np.float64(0), np.float64(1)
        return Pick(
            cell=channel("cell", np.int64(0), np.int64(0)),
            mask=channel("mask", np.True_, np.False_),
            scale=channel("scale", one, one),
            offset=channel("offset", zero, zero),
            power=powers.pop(),
            is_bare=all(
                picks[k].is_bare if k in picks else equals(node.inputs[k], 0, self.facts)
                for k in data
            ),
        )

    def replay(self, node: Apply, parts: dict[int, Variable]) -> Variable:
        """A node that only moves elements, on these inputs instead of its own."""
        op = node.op
        inputs = list(node.inputs)
        shape = self._shape(node.outputs[0])
        if scalar_name(op) == "Switch":
            return pt.switch(inputs[0], parts[1], parts[2])
        if isinstance(op, SpecifyShape | Alloc):
            return parts[0]
        for k, x in parts.items():
            inputs[k] = spread(x, self._shape(inputs[k]), self.facts)
        if isinstance(op, Reshape):
            return inputs[0].reshape(shape)
        if isinstance(op, DimShuffle):
            return pt.specify_broadcastable(inputs[0], *op.drop).dimshuffle(op.new_order)
        if isinstance(op, READS) and (labels := self._labels(node, inputs[0])) is not None:
            return labels.astype("int64").reshape(shape) if self.rows else labels.astype("int64")
        return pt.stack(inputs) if isinstance(op, MakeVector) else op(*inputs)

    def _labels(self, node: Apply, table: Variable) -> Variable | None:
        """`arange(K)[z]` is `z`, where that is certain to be a label from 0 to K - 1."""
        index, *others = indices_of(node)
        if others or not isinstance(index, Variable) or index not in self.view.bounds:
            return None
        if table not in self.facts or table.dtype != "int64" or table.ndim != 1 + self.rows:
            return None
        low, high = self.view.bounds[index]
        numbers = self.facts[table].ravel()
        is_identity = np.array_equal(numbers, np.arange(numbers.size))
        return index if is_identity and 0 <= low <= high < numbers.size else None

    def _keeps_rows(self, node: Apply, data: Sequence[int]) -> bool:
        op = node.op
        shapes = [self.facts.shape(node.inputs[k]) for k in data]
        ends = self.facts.shape(node.outputs[0])[-1:]
        if any(shape[-1:] != ends for shape in shapes):
            return False
        if isinstance(op, DimShuffle):
            return op.new_order[-1] == len(shapes[0]) - 1
        if scalar_name(op) == "Switch":
            return self.facts.shape(node.inputs[0])[-1] == 1
        if isinstance(op, READS + WRITES):
            entries = indices_of(node)
            used = sum(x.ndim if _is_mask(x) else x is not None for x in entries)
            return used < len(shapes[0]) or is_whole_slice(entries[-1])
        return True

    def _arithmetic(self, name: str, inputs: Sequence[Variable]) -> Pick | None:
        picks = [self(x) for x in inputs if self.involves(x)]
        known = [x for x in inputs if not self.involves(x)]
        pick = picks[0]
        is_first = self.involves(inputs[0])
        if name == "Mul" and len(picks) > 1:
            product = self._product(picks)
            return product and functools.reduce(self._times, known, product)
        if len(picks) > 1:
            return None
        if name == "Mul":
            return functools.reduce(self._times, known, pick)
        if name == "Neg":
            return self._times(pick, constant(-1.0))
        if name == "TrueDiv" and is_first:
            return self._times(pick, 1 / doubles(known[0]))
        if name == "TrueDiv":
            inverse = self._raised(pick, -1.0, pt.reciprocal)
            return inverse and self._times(inverse, known[0])
        if name in ("Add", "Sub"):
            shift = functools.reduce(operator.add, map(doubles, known))
            if name == "Sub":
                pick, shift = (
                    (pick, -shift) if is_first else (self._times(pick, constant(-1.0)), shift)
                )
            offset = shift if pick.offset is None else pick.offset + shift
            return pick._replace(offset=offset, is_bare=pick.mask is None)
        return self._nonlinear(name, pick, known if is_first else None)

    def _nonlinear(self, name: str, pick: Pick, known: Sequence[Variable] | None) -> Pick | None:
        """PyMC turns a precision into `abs(tau) ** -0.5 * sign(tau)`."""
        exponent = _POWERS.get(name)
        if name == "Pow" and known and known[0] in self.facts and self.facts.size(known[0]) == 1:
            exponent = float(np.ravel(self.facts[known[0]])[0])
        if exponent is not None:
            return self._raised(pick, exponent, lambda x: x ** np.float64(exponent))
        if name in ("Abs", "Sign"):
            return self._raised(pick, float(name == "Abs"), pt.abs if name == "Abs" else pt.sign)
        return None

    def _raised(
        self, pick: Pick, exponent: float, function: Callable[[Variable], Variable]
    ) -> Pick | None:
        if not self.positive or pick.offset is not None:
            return None
        scale = None if pick.scale is None else function(pick.scale)
        return pick._replace(scale=scale, power=pick.power * exponent, is_bare=pick.mask is None)

    def _product(self, picks: Sequence[Pick]) -> Pick | None:
        first = picks[0]
        is_alike = all(p.cell is first.cell and p.mask is first.mask for p in picks)
        if not (self.positive and is_alike and all(p.offset is None for p in picks)):
            return None
        scales = [p.scale for p in picks if p.scale is not None]
        scale = functools.reduce(operator.mul, scales) if scales else None
        return first._replace(scale=scale, power=sum(p.power for p in picks))

    def _times(self, pick: Pick, factor: Variable) -> Pick:
        if equals(factor, 1, self.facts):
            return pick
        if is_binary(factor, self.view):
            is_on = pt.neq(factor, 0)
            return pick._replace(mask=is_on if pick.mask is None else pick.mask & is_on)
        factor = doubles(factor)
        scale = factor if pick.scale is None else pick.scale * factor
        return pick._replace(
            scale=scale, offset=None if pick.offset is None else pick.offset * factor
        )


def moved_inputs(node: Apply) -> list[int]:
    """The inputs whose elements the node copies, if that is all it does."""
    op = node.op
    if isinstance(op, (*READS, DimShuffle, Reshape, SpecifyShape, Alloc)):
        return [0]
    if isinstance(op, WRITES) and node.op.set_instead_of_inc:
        return [0, 1]
    if isinstance(op, Join | MakeVector):
        return [k for k, x in enumerate(node.inputs) if x.ndim or isinstance(op, MakeVector)]
    return [1, 2] if scalar_name(op) == "Switch" else []


def is_binary(x: Variable, view: ModelView) -> bool:
    """Whether it is certain to hold only zeros and ones."""
    if x in view.facts:
        return bool(np.isin(view.facts[x], (0, 1)).all())
    if x.dtype == "bool":
        return True
    if x.owner is None:
        op = view.law_of[x].op if x in view.law_of else None
        has_two_labels = isinstance(op, CategoricalRV) and view.bounds.get(x) == (0, 1)
        return isinstance(op, BernoulliRV) or has_two_labels
    name = scalar_name(x.owner.op)
    inputs = x.owner.inputs
    if name in ("Mul", "Cast") or (name == "Sub" and equals(inputs[0], 1, view.facts)):
        return all(is_binary(v, view) for v in inputs)
    data = moved_inputs(x.owner)
    return bool(data) and all(is_binary(inputs[k], view) for k in data)


def _is_mask(index: object) -> bool:
    return getattr(index, "dtype", None) == "bool"


def is_whole_slice(index: object) -> bool:
    return isinstance(index, slice) and all(
        x is None for x in (index.start, index.stop, index.step)
    )
