"""When warm-up decides, and the one way in which every tuner hears of it."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_discrete_hmc.native.buffer import Floats, Ints

REVIEW = 25  # draws between two reviews
_FIRST_WINDOW = 12


class Date(NamedTuple):
    """Windows end at draws 12, 25, 50, 100, 200 and so on."""

    draws: int  # counting this one

    @property
    def window(self) -> tuple[int, int]:
        """The last draws of the window before, and of this one."""
        start = 0
        end = _FIRST_WINDOW
        while end < self.draws:
            start = end
            end = max(2 * end, REVIEW)
        return start, end

    @property
    def ends_window(self) -> bool:
        return self.draws == self.window[1]

    @property
    def is_late(self) -> bool:
        """In the window's second half. The first is left for the chain to settle."""
        return 2 * self.draws > sum(self.window)

    @property
    def is_review(self) -> bool:
        return self.draws % REVIEW == 0


class Draw(NamedTuple):
    """What a draw of warm-up has done."""

    date: Date
    sites: Ints
    tally: Ints
    cost: float
    features: Floats  # a few statistics of the state; empty unless a tuner `wants_features`
    steps: Floats  # by how much the draw has changed them
    has_diverged: bool = False
    logp: float = 0.0


class Tuner:
    """It learns from each draw of warm-up, and alone writes the settings that it owns."""

    wants_features = False

    def update(self, draw: Draw) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Warm-up is over, at any date. Nothing changes after this."""


class WarmUp(Tuner):
    """Tuners on a calendar that counts the draws which they see, in `draws[0]`."""

    def __init__(self, tuners: Sequence[Tuner], draws: Ints) -> None:
        self._tuners = tuners
        self._draws = draws

    @property
    def wants_features(self) -> bool:  # type: ignore[override]
        return any(tuner.wants_features for tuner in self._tuners)

    def update(self, draw: Draw) -> None:
        self._draws += 1
        draw = draw._replace(date=Date(self._draws.item()))
        for tuner in self._tuners:
            tuner.update(draw)

    def finish(self) -> None:
        for tuner in self._tuners:
            tuner.finish()
