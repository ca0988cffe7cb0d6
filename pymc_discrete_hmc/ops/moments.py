"""Weighted moments by cell. The ratio compiler has a rule that updates them instead."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op


class CellMoments(Op):
    """Three rows: each cell's total weight, its mean, and its weighted squares about that mean.

    The first three inputs broadcast together. Errors in the squares that are tiny beside `floor`
    do not matter. `centre` is any number near the values.
    """

    __props__ = ("cells",)

    def __init__(self, cells: int) -> None:
        self.cells = cells

    def make_node(self, cell: Any, weights: Any, values: Any, floor: Any, centre: Any) -> Apply:
        numbers = [pt.as_tensor(x).astype("float64") for x in (weights, values, floor, centre)]
        result = pt.tensor(dtype="float64", shape=(3, self.cells))
        return Apply(self, [pt.as_tensor(cell), *numbers], [result])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        cell, weights, values = (x.ravel() for x in np.broadcast_arrays(*inputs[:3]))

        def tally(x: np.ndarray) -> np.ndarray:
            return np.bincount(cell, x, self.cells)

        total = tally(weights)
        divisor = np.where(total == 0, 1.0, total)
        rough = tally(weights * values) / divisor
        gaps = values - rough[cell]
        shift = tally(weights * gaps) / divisor
        squares = tally(weights * gaps * gaps) - total * shift * shift
        outputs[0][0] = np.array([total, rough + shift, np.maximum(squares, 0.0)])

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        return [(3, self.cells)]
