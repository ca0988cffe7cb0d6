"""Noticing the continuous values that a user holds fixed, although another step has them."""

from collections.abc import Iterable

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.state import State


class Stillness:
    """It goes by single elements, and by their first values. So a value that is put back after
    each draw does not pass for one that moves."""

    def __init__(self, variables: Iterable[Variable], state: State) -> None:
        self._first = {v.name: state.values[v].copy() for v in variables}
        self._is_still = {name: np.ones(x.shape, bool) for name, x in self._first.items()}

    def has_ended(self, state: State) -> bool:
        """Whether every element has by now been seen at another value."""
        values = {v.name: x for v, x in state.values.items()}
        for name, first in self._first.items():
            self._is_still[name] &= values[name] == first
        return not any(x.any() for x in self._is_still.values())
