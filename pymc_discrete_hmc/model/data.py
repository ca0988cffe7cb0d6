"""Noticing `pm.set_data`. A target has the data compiled in, so it must then be built again.

Data that change in the middle of a chain will probably do so at every draw. They become "live":
inputs of the target, like the variables of other steps.
"""

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_discrete_hmc.ratios.graph.facts import is_array


def value_of_data(variable: Variable) -> Any:
    return variable.container.storage[0]


def is_data(variable: Variable) -> bool:
    return hasattr(variable, "container")  # several times quicker than `isinstance`


def read(variable: Variable, point: Mapping[str, np.ndarray]) -> np.ndarray:
    """The value of a value variable, or the present one of live data."""
    return value_of_data(variable) if is_data(variable) else point[variable.name]


class DataWatch:
    """Remembers the data behind some graphs. Live data may change, but not their shapes."""

    def __init__(self, outputs: Sequence[Variable], live: Sequence[Variable]) -> None:
        self._live = {variable: np.shape(value_of_data(variable)) for variable in live}
        self._seen = {
            v: (value_of_data(v), _digest(value_of_data(v)))
            for v in ancestors(outputs)
            if isinstance(v, SharedVariable)
            and not isinstance(v.type, RandomType)
            and v not in live
        }

    def changed(self, thorough: bool) -> list[Variable]:
        """Only a `thorough` look reads the arrays, and so sees a change made in place."""
        found = [v for v, shape in self._live.items() if np.shape(value_of_data(v)) != shape]
        for variable, (seen, digest) in self._seen.items():
            value = value_of_data(variable)
            if thorough or value is not seen:
                if _digest(value) == digest:
                    self._seen[variable] = value, digest
                else:
                    found.append(variable)
        return found


def can_be_live(data: Sequence[Variable], laws: Sequence[Variable]) -> list[Variable]:
    """Not those that could set the shape or the support of a sampled variable."""
    excluded = set(ancestors(laws))
    return [variable for variable in data if is_array(variable) and variable not in excluded]


def _digest(value: Any) -> tuple[Any, bytes]:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, hashlib.sha256(np.ravel(value).view(np.uint8).data).digest()
    return None, hashlib.sha256(pickle.dumps(value)).digest()
