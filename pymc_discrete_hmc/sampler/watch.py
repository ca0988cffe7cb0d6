"""Warning of a chain that is stuck. To PyMC's own checks a frozen variable looks perfect."""

from collections.abc import Callable

import numpy as np

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.spaces.space import Space

# Before 6.3, PyMC does not say how long a chain is. The verdict then comes after this many draws.
_KEPT_DRAWS = 10
_DRAWS_TO_MOVE = 50


class ChainWatch:
    """Gives each kind of warning at most once."""

    def __init__(
        self,
        space: Space,
        start: Ints,
        length: int | None,
        report: Callable[[str], None],
        is_settled: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`is_settled` says which of the variables that never moved had no reason to."""
        sites, self._spans, self._start = space.sites, [m.span for m in space.members], start.copy()
        self._names = np.array([member.name for member in space.members], object)
        self._can_vary = np.array(
            [np.any(sites.lower[m.span] < sites.upper[m.span]) for m in space.members]
        )
        self._length, self._report, self._is_settled = length, report, is_settled
        self._was_possible = np.zeros(self._names.size, bool)
        self._has_moved = np.zeros(self._names.size, bool)
        self._draws = self._kept = 0
        self._is_judged = self._saw_fault = False

    def _listed(self, chosen: np.ndarray) -> str:
        return ", ".join(map(repr, self._names[chosen]))

    def note_faults(self, faults: Ints, take_error: Callable[[], str | None]) -> None:
        """`faults` counts, for each variable, the moves whose log ratio was NaN or infinite."""
        if not self._saw_fault and faults.any():
            self._saw_fault = True
            error = take_error()
            cause = f"raised an error ({error})" if error else "was NaN or plus infinity"
            self._report(
                f"The log density {cause} at some values of {self._listed(faults > 0)}. They are "
                "treated as having probability zero. If that is not intended, correct the model."
            )

    def note_draw(self, state: Ints, possible: Ints, is_tuning: bool) -> None:
        """`possible` counts, for each variable, the moves that led to a possible state."""
        if self._is_judged:
            return
        self._was_possible |= possible > 0
        self._has_moved |= [np.any(state[span] != self._start[span]) for span in self._spans]
        self._draws, self._kept = self._draws + 1, self._kept + (not is_tuning)
        stuck = self._can_vary & ~self._has_moved
        if self._length is None:
            enough = self._draws >= _DRAWS_TO_MOVE or not self._was_possible[stuck].any()
            self._is_judged = self._kept >= _KEPT_DRAWS and enough
        else:
            self._is_judged = self._draws >= max(self._length, _KEPT_DRAWS)
        if self._is_judged and stuck.any():
            self._judge(stuck & ~self._is_settled(stuck))
        self._is_judged |= not stuck.any()

    def _judge(self, stuck: np.ndarray) -> None:
        if (is_walled_in := stuck & ~self._was_possible).any():
            self._report(
                f"{self._listed(is_walled_in)} never moved in {self._draws} draws: no neighbouring "
                "state was ever possible. If a constraint allows other states, reaching them takes "
                "a change of more than two sites, and these draws are not the posterior. Rewrite "
                "the variable so that the constraint always holds."
            )
        if (could_move := stuck & self._was_possible).any():
            self._report(
                f"{self._listed(could_move)} never moved in {self._draws} draws. Either "
                "the posterior is all but certain of it, or the chain is stuck. Compare chains "
                "from different `initvals`."
            )
