"""Choosing the directions and the length of a trajectory, window by window."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import Directions, Survey
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.tuning.calendar import REVIEW, Date, Draw, Tuner
from pymc_discrete_hmc.tuning.payoff import Payoff, effective_share
from pymc_discrete_hmc.tuning.relaxation import (
    SLOW,
    SURVEYS_PER_STATISTIC,
    Modes,
    Moments,
    Window,
    find_modes,
    whitening,
    within_first,
)

MAX_SWEEPS = 300
_TRIAL_SWEEPS = 3.0
_CROSSING = 0.85  # sweeps that cross a direction, over the root of its relaxation time
_SURE_DRAWS = 100  # before this, a trajectory is dropped only if it loses by far


class Course(NamedTuple):
    """The directions that a trajectory follows, with what is known of them."""

    directions: Directions
    time: float = 0.0  # the longest relaxation time by the drift, in Gibbs sweeps
    variances: Floats = np.zeros(0)  # of each direction; the largest is no less than `time`
    leader: int = 0  # the statistic with the largest share in the widest direction

    def project(self, values: Floats) -> Floats:
        """From the values of the statistics to those of the directions."""
        row, basis, scale = self.directions
        return np.concatenate([values[row >= 0] @ basis, (values * scale)[scale > 0]])


class DirectionTuner(Tuner):
    """Sets `course` and `sweeps`, from the surveys and the payoffs that its owner adds.

    `order` lists the statistics from the most promising on. The first `compiled` cost a move
    nothing more, so they are preferred. With `sweeps` given there is always a trajectory, and with
    `keeps_all` any trajectory follows every statistic.
    """

    def __init__(
        self,
        is_dense: np.ndarray,
        order: np.ndarray,
        compiled: int,
        sweeps: float | None,
        keeps_all: bool,
    ) -> None:
        self._compiled = int(is_dense[:compiled].sum())
        self._is_dense = is_dense
        self._given_sweeps = sweeps
        self._keeps_all = keeps_all
        row = np.where(is_dense, np.cumsum(is_dense) - 1, -1)
        self._order = row[order[is_dense[order]]]
        self._none = Course(Directions(row, np.zeros((is_dense.sum(), 0)), np.zeros(row.size)))
        self.course = self._none
        self.sweeps = 0.0
        self.payoff: Payoff | None = None  # while a trajectory is being judged
        self._has_paid: bool | None = None  # the latest verdict
        self._start_window()

    def _start_window(self) -> None:
        count = self._is_dense.size
        mixed = int(self._is_dense.sum())
        self.survey = Survey(np.zeros(count), np.zeros(count), np.zeros((mixed, mixed)))
        self._window = Window(*(Moments(self._is_dense) for _ in Window._fields))
        self._ratios = np.zeros(2)

    def wants_survey(self, date: Date) -> bool:
        return self._is_dense.size > 0 and (date.is_late or self._is_first(date))

    def chooses_at(self, date: Date) -> bool:
        return self._is_dense.size > 0 and (date.ends_window or self._is_first(date))

    def _is_first(self, date: Date) -> bool:
        """Sweeps that the user has given need directions at once."""
        return date.draws == 1 and self._given_sweeps is not None

    @property
    def is_capped(self) -> bool:
        return self._given_sweeps is None and self.sweeps >= MAX_SWEEPS

    def add_survey(self, between: Floats, after: Floats, ratios: tuple[int, int]) -> None:
        """The statistics around the local sweep, and the ratios of that sweep and of the survey."""
        if self._window.drifts.count == 0:
            self._origin = after  # so that a large mean does not swamp the variance
        rows = self.survey.drift, after - self._origin, after - between
        for moments, row in zip(self._window, rows, strict=True):
            moments.add(row)
        self._ratios += ratios
        self.survey.drift[:] = 0

    def update(self, draw: Draw) -> None:
        if self.payoff and draw.date.is_review and self.payoff.draws >= REVIEW:
            self._set_sweeps(self.sweeps * self.payoff.take_stretch())
            self._judge(1.0 if self.payoff.draws >= _SURE_DRAWS else 0.6)
        if self.chooses_at(draw.date) and self._window.drifts.count:
            self._judge(1.0)
            self._choose()
            self._start_window()

    def finish(self) -> None:
        """A trial that there was no time to judge is given up."""
        self._judge(1.0)
        is_trusted = self.course.time > SLOW if self._has_paid is None else self._has_paid
        if self.payoff and not is_trusted:
            self._drop()

    def _judge(self, least_gain: float) -> None:
        if self.payoff and self.payoff.draws >= REVIEW:
            gain = self.payoff.gain
            self._has_paid = gain > 1
            if gain <= least_gain:
                self._drop()

    def _drop(self) -> None:
        self.course = self._none
        self.sweeps = 0.0
        self.payoff = None

    def _set_sweeps(self, sweeps: float) -> None:
        """Crossing a direction takes the root of its relaxation time, which lies between the two
        estimates."""
        shortest, longest = _CROSSING * np.sqrt([self.course.time, self.course.variances.max()])
        self.sweeps = float(min(np.clip(sweeps, shortest, longest), MAX_SWEEPS))

    def _modes(self) -> Modes:
        count = self._window.drifts.count
        is_given = self._given_sweeps is not None
        most = max(count // SURVEYS_PER_STATISTIC, is_given)
        most = self._order.size if self._keeps_all and is_given else most
        basis = whitening(self.survey.joint_mobility / count, self._order, most)
        return find_modes(basis, self.survey.mobility * ~self._is_dense / count, self._window)

    def _choose(self) -> None:
        modes = self._modes()
        shared = modes.basis.shape[1]
        kept = self._worth_following(modes)
        if not kept.any():
            self._drop()
            return
        variances = np.maximum(modes.variances, modes.times)
        leader = self._leader(modes, int(np.argmax(np.where(kept, variances, -1))))
        # At full speed a narrow direction would swing to and fro, and use up the sites' jumps.
        speeds = np.ones(kept.size)
        speeds[:shared] = (
            np.clip(variances[:shared] / max(variances[kept].max(), 1e-12), 1e-2, 1) ** 0.25
        )
        mobility = self.survey.joint_mobility / self._window.drifts.count
        basis = within_first(self._compiled, modes.basis[:, kept[:shared]], mobility)
        basis = np.ascontiguousarray(basis * speeds[:shared][kept[:shared]])
        directions = Directions(self._none.directions.row, basis, modes.scale * kept[shared:])
        variances = variances * speeds**2
        self.course = Course(directions, float(modes.times[kept].max()), variances[kept], leader)
        if self._given_sweeps is None:
            self.payoff = Payoff(variances[kept], basis.shape[1])
            self._set_sweeps(self.sweeps or _TRIAL_SWEEPS)
        else:
            self.sweeps = self._given_sweeps

    def _worth_following(self, modes: Modes) -> np.ndarray:
        exists = np.concatenate([np.ones(modes.basis.shape[1], bool), modes.scale > 0])
        variances = np.maximum(modes.variances, modes.times)
        is_slow = modes.is_slow
        is_wide = modes.variances > 2 * SLOW
        # The slow motion may need a quicker direction to give way, and one more costs little.
        wanted = exists if self._keeps_all else is_slow | (modes.variances > SLOW)
        if self._given_sweeps is not None:
            return wanted | (exists & (variances == variances.max()))
        # At best a trajectory gives one effective sample. The local sweep has moves of its own,
        # such as far swaps, and may do as well for the same ratios.
        local, collective = self._ratios
        by_trajectory = 1 / (local + np.sqrt(variances) * collective + 1)
        by_local_sweeps = effective_share(modes.local_steps, variances) / (local + 1)
        return wanted & np.any((is_slow | is_wide) & (by_trajectory > by_local_sweeps))

    def _leader(self, modes: Modes, widest: int) -> int:
        if widest >= modes.basis.shape[1]:
            return widest - modes.basis.shape[1]
        shares = modes.basis[:, widest] ** 2 * self.survey.mobility[self._is_dense]
        return int(np.flatnonzero(self._is_dense)[shares.argmax()])
