"""Comparisons and roundings whose outcome may hang on the last bits of a float.

`0.1 + 0.2 + 0.3 <= 0.6` is true in one order of adding and false in another. The model is what
PyTensor computes, so within rounding distance of such a tie, PyTensor is asked.
"""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.math import All, Any

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.ratios.graph.drift import STEPWISE, Drift, Drifts, is_float, joined
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.linear import data_of

_COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
_WIDEST_TOLERANCE = 1e-4
_TRUSTED = ("pytensor.", "pymc.", "pymc_discrete_hmc.")


def may_jump(node: Apply) -> bool:
    """Whether a tiny change of a float that it reads may change its result by much."""
    op = getattr(node.op, "core_op", node.op)
    name = scalar_name(node.op)
    if not any(map(is_float, node.inputs)) and not isinstance(op, HasInnerGraph):
        return False
    if name:
        is_whole = name not in ("IsNan", "IsInf") and not is_float(node.outputs[0])
        is_test = name == "Switch" and is_float(node.inputs[0])
        return is_whole or is_test or name in (*STEPWISE, "Mod")
    if isinstance(op, HasInnerGraph):
        return any(map(may_jump, op.fgraph.toposort()))
    is_known = type(getattr(op, "scalar_op", op)).__module__.startswith(_TRUSTED)
    is_shape = type(op).__name__.startswith("Shape")
    return not is_known or not (is_shape or all(map(is_float, node.outputs)))


class Ties(Drifts):
    """Finds the comparisons and roundings whose outcome may hang on the last bits."""

    def drift_into(self, node: Apply) -> Drift:
        return joined([self(v) for v in node.inputs])

    def is_fragile(self, variable: Variable) -> bool:
        """Whether it is elementwise, or a test of truth, and may meet a tie."""
        node = variable.owner
        if not node or not (scalar_name(node.op) or isinstance(node.op, All | Any)):
            return False
        if not may_jump(node) or not any(map(self.is_loose, node.inputs)):
            return False
        if (sides := _sides(node)) is None:
            return not self._is_chance(node, shares_source=False)
        a, b = sides
        if self._is_clear(a, b) or self._is_clear(b, a):
            return False
        return not self._is_chance(node, bool(self(a).sources & self(b).sources))

    def hides_tie(self, node: Apply) -> bool:
        """Whether it is another Op that may jump, and reads floats that no chance keeps apart."""
        if scalar_name(node.op) or isinstance(node.op, All | Any | IfElse):
            return False
        if not any(v not in self.facts and self.is_loose(v) for v in node.inputs):
            return False
        return may_jump(node) and not self.drift_into(node).sources

    def _is_chance(self, node: Apply, shares_source: bool) -> bool:
        """Whether a tie would need a continuous variable to hit one value.

        Sums over the sites never count as such, since they also depend on the moves so far.
        """
        drift = self.drift_into(node)
        is_paired = shares_source and self.facts.is_dependent(node.outputs[0])
        return bool(drift.sources) and not drift.is_summed and not is_paired

    def _is_clear(self, x: Variable, threshold: Variable) -> bool:
        """Whether rounding cannot take `x` across the threshold."""
        (low, high), (least, most) = self.ranges(x), self.ranges(threshold)
        if least == most and math.isinf(least):
            return True
        if least == most == 0 and self(x).is_relative:
            return True
        if self._is_closeness(x, threshold):
            return True
        return high < least if self.is_loose(threshold) else high <= least or low >= most

    def _is_closeness(self, x: Variable, threshold: Variable) -> bool:
        """Whether it is `abs(a - b)` against a tolerance, which is how a model avoids a tie."""
        if not x.owner or scalar_name(x.owner.op) != "Abs" or not x.owner.inputs[0].owner:
            return False
        known = [v for v in x.owner.inputs[0].owner.inputs if v in self.facts]
        size = max((max(map(abs, self.ranges(v))) for v in known), default=1.0)
        return self._is_tolerance(threshold, size)

    def _is_tolerance(self, x: Variable, size: float) -> bool:
        if x in self.facts or not x.owner:
            return 0 < self.ranges(x)[1] < _WIDEST_TOLERANCE * size
        if scalar_name(x.owner.op) == "Mul":
            return any(self._is_tolerance(v, 1.0) for v in x.owner.inputs)
        parts = x.owner.inputs if scalar_name(x.owner.op) == "Add" else data_of(x.owner)
        return bool(parts) and all(self._is_tolerance(v, size) for v in parts)

    def doubt_in(self, outputs: Sequence[Variable]) -> Variable | None:
        """Whether anything behind these is near a tie. None if that cannot happen."""
        doubts = []
        for node in nodes_behind(outputs, self.facts.__contains__):
            if self.is_fragile(node.outputs[0]):
                doubts.append(self.nearness(node.outputs[0]).any())
            elif self.hides_tie(node):
                return pt.constant(np.True_)
        return pt.any(doubts) if doubts else None

    def nearness(self, variable: Variable) -> Variable:
        """For a fragile variable: whether each element is within rounding distance of a tie."""
        node = variable.owner
        name = scalar_name(node.op)
        tolerance = self.drift_into(node).tolerance
        if sides := _sides(node):
            a, b = sides
            gap, magnitude = a - b.astype("float64"), self.magnitude(a) + self.magnitude(b)
        else:
            x = pt.true_div(*node.inputs) if name in ("Mod", "IntDiv") else node.inputs[0]
            shifted = x + 0.5 if name and name.startswith("Round") else x
            gap = shifted - pt.round(shifted, "half_to_even")
            magnitude = self.magnitude(x)
        return abs(gap) < tolerance * magnitude


def _sides(node: Apply) -> tuple[Variable, Variable] | None:
    """What is compared with what. None for a rounding."""
    name = scalar_name(node.op)
    if name in _COMPARISONS:
        return node.inputs[0], node.inputs[1]
    if name in ("Sign", "Switch") or node.outputs[0].dtype == "bool":
        return node.inputs[0], pt.constant(0)
    return None
