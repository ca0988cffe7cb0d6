"""What NUTS needs of a log density."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call, copying
from pymc_discrete_hmc.updates.context import Context


class Linked(NamedTuple):
    """A smooth density in one chain. Its arrays are contiguous, and `evaluate` only reads
    `position`."""

    position: Floats  # the value variables of `moves`, in that order, each raveled in C order
    gradient: Floats
    logp: Floats  # one number
    prepare: Call  # once before each trajectory: takes in all else that the state holds
    evaluate: Call  # from `position` to `logp` and `gradient`
    cost: Floats  # one number: the nanoseconds of one `evaluate`. It may change during warm-up
    # Only for a position in coordinates of its own. `prepare` then sets it, and this takes it back.
    store: Call | None = None


class SmoothDensity(ABC):
    """A log density and its gradient in `moves`, with `integrates` summed out, given all else.

    It never changes, pickles, and serves any number of chains.
    """

    moves: Sequence[Variable]
    integrates: frozenset[Variable] = frozenset()

    @abstractmethod
    def link(self, context: Context) -> Linked:
        """The state holds the chain's start, but nothing may run yet."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines for `explain`."""


def loading(variables: Sequence[Variable], state: State, position: Floats) -> Call:
    return copying(*_paired(variables, state, position))


def storing(variables: Sequence[Variable], state: State, position: Floats) -> Call:
    values, pieces = _paired(variables, state, position)
    return state.writing(variables, copying(pieces, values))


def _paired(
    variables: Sequence[Variable], state: State, position: Floats
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    values = [state.values[variable] for variable in variables]
    return values, np.split(position, np.cumsum([x.size for x in values])[:-1])
