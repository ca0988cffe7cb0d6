"""Where the components of a mixed integer law lie, so that a site can leap between them."""

from typing import Any

import numpy as np

from pymc_discrete_hmc.dynamics.sites import INTEGERS
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.space import Space

_FARTHEST = 2.0**55


class Landmarks:
    """They depend on the other variables, so warm-up places them again from time to time."""

    def __init__(self, model: Any, space: Space, point: Point) -> None:
        self._members = space.members
        wanted = [m.support.landmarks if m.support.kind == INTEGERS else () for m in space.members]
        self._counts = np.array([len(landmarks) for landmarks in wanted])
        outputs = [landmark for landmarks in wanted for landmark in landmarks]
        if outputs:
            outputs = plain_tensors(model.replace_rvs_by_values(outputs))
        facts = Facts({v: np.asarray(point[v.name]) for v in model.value_vars})
        self._program = Program(model.value_vars, outputs, facts)

    def tables(self, state: State) -> dict[str, np.ndarray]:
        """The entries of the scan's settings that hold them, as they are at this state."""
        if not self._counts.any():
            return {}
        point = state.to_point(self._program.inputs)
        values = iter(self._program(*(point[v.name] for v in self._program.inputs)))
        tables = [
            np.array(
                [np.broadcast_to(next(values), m.shape).ravel() for _ in range(count)], float
            ).T
            for m, count in zip(self._members, self._counts, strict=True)
        ]
        joined = np.nan_to_num(
            np.concatenate([table.ravel() for table in tables]), posinf=0, neginf=0
        )
        return {
            "first_landmark": np.cumsum([0, *(table.size for table in tables)])[:-1],
            "landmarks_per_site": self._counts,
            "landmarks": np.clip(joined, -_FARTHEST, _FARTHEST).astype(np.int64),
        }
