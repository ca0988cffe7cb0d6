"""Warning of a chain that is stuck. To PyMC's own checks a frozen variable looks perfect."""

from collections.abc import Iterator

import numpy as np

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Space

# Before 6.3, PyMC does not say how long a chain is. The verdict then comes after this many draws.
_KEPT_DRAWS = 10
_DRAWS_TO_MOVE = 50


class ChainWatch:
    """Gives each kind of warning at most once."""

    def __init__(self, space: Space, start: Ints, length: int | None) -> None:
        """`length` is the number of draws to come, if it is known."""
        self.start = start.copy()
        self.is_open = True
        self._owners = space.owners
        self._names = np.array([member.name for member in space.members], object)
        self._is_stuck = self._by_variable(space.sites.lower < space.sites.upper)
        self._was_possible = np.zeros(self._names.size, bool)
        self._length = length
        self._draws = self._kept = 0
        self._saw_fault = False

    def _by_variable(self, holds: np.ndarray) -> np.ndarray:
        """Whether it does for any of each variable's sites."""
        return np.bincount(self._owners[holds], minlength=self._names.size) > 0

    def _listed(self, chosen: np.ndarray) -> str:
        return ", ".join(map(repr, self._names[chosen]))

    def of_faults(self, faults: Ints, error: str | None) -> Iterator[str]:
        """`faults` counts, for each variable, the moves whose log ratio was NaN or infinite."""
        if not self._saw_fault:
            self._saw_fault = True
            cause = f"raised an error ({error})" if error else "was NaN or plus infinity"
            yield (
                f"The log density {cause} at some values of {self._listed(faults > 0)}. They are "
                "treated as having probability zero. If that is not intended, correct the model."
            )

    def note_draw(self, state: Ints, possible: Ints, is_tuning: bool) -> np.ndarray:
        """`possible` counts, for each variable, the moves that led to a possible state.

        Returns which variables never moved, once it is time to say so.
        """
        self._was_possible |= possible > 0
        self._is_stuck &= ~self._by_variable(state != self.start)
        self._draws += 1
        self._kept += not is_tuning
        if self._length is None:
            enough = self._draws >= _DRAWS_TO_MOVE or not self._was_possible[self._is_stuck].any()
            is_time = self._kept >= _KEPT_DRAWS and enough
        else:
            is_time = self._draws >= max(self._length, _KEPT_DRAWS)
        self.is_open = bool(self._is_stuck.any()) and not is_time
        return self._is_stuck & is_time

    def of_stuck(self, stuck: np.ndarray) -> Iterator[str]:
        if (is_walled_in := stuck & ~self._was_possible).any():
            yield (
                f"{self._listed(is_walled_in)} never moved in {self._draws} draws: no neighbouring "
                "state was ever possible. If a constraint allows other states, reaching them takes "
                "a change of more than two sites, and these draws are not the posterior. Rewrite "
                "the variable so that the constraint always holds."
            )
        if (could_move := stuck & self._was_possible).any():
            yield (
                f"{self._listed(could_move)} never moved in {self._draws} draws. Either "
                "the posterior is all but certain of it, or the chain is stuck. Compare chains "
                "from different `initvals`."
            )
