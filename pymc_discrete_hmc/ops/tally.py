"""Sums by cell, as they are computed outside the ratio compiler."""

from typing import Any

import numpy as np
from pytensor.graph import Apply, Op, Variable


class BinCount(Op):
    """`zeros[cell].inc(weights)` by `np.bincount`, which is several times quicker."""

    __props__ = ()

    def make_node(self, zeros: Variable, weights: Variable, cell: Variable) -> Apply:
        return Apply(self, [zeros, weights, cell], [zeros.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        zeros, weights, cell = inputs
        if weights.size == 1:
            sums = np.bincount(cell.ravel(), minlength=zeros.size) * weights.item()
        else:
            sums = np.bincount(cell.ravel(), weights.ravel(), zeros.size)
        outputs[0][0] = sums.astype(zeros.dtype, copy=False)

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        return [arguments[-1][0]]
