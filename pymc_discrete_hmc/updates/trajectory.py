"""Collective sweeps, in which momentum carries the sites along the slow directions."""

import dataclasses
from typing import Any

import numpy as np

from pymc_discrete_hmc.dynamics.arrays import Momentum
from pymc_discrete_hmc.dynamics.scan import collective_sweep, start_trajectory, write_kinetic_energy
from pymc_discrete_hmc.dynamics.tally import COLLECTIVE, RATIOS
from pymc_discrete_hmc.model.candidates import Candidates
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.calls import Call, copying, in_order, repeated
from pymc_discrete_hmc.tuning.calendar import Date, Draw, Tuner
from pymc_discrete_hmc.tuning.combinations import Combinations
from pymc_discrete_hmc.tuning.directions import DirectionTuner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.scan import Scan
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel

_DRAWS_TO_SCALE = 50  # directions need this much warm-up
_CAPPED = (
    " That is the most that it will choose, and too few to cross this direction in one draw. "
    "Pass a larger `sweeps`, or take more draws."
)


class Trajectory(SiteUpdate):
    """Warm-up judges it against the local moves that follow it in the same draw.

    Without `sweeps` it chooses the length, which may be zero. If it `selects` no directions, it
    follows all the candidates. One that `is_asked_for` is tuned even if warm-up is too short.
    """

    def __init__(
        self,
        scan: Scan,
        candidates: Candidates,
        sweeps: float | None = None,
        selects: bool = True,
        is_asked_for: bool = False,
    ) -> None:
        super().__init__(scan.density)
        self.scan = scan
        self.candidates = candidates
        self.sweeps = sweeps
        self.selects = selects
        self.min_warm_up = _DRAWS_TO_SCALE if is_asked_for else 0

    def start(self, context: Context) -> Kernel:
        pilot = _Pilot(self, context)
        tracker = Tracker.of(self.density, context)
        sweep = in_order(pilot.sweep, context.counting("dhmc_sweeps"))
        first, second = (repeated(pilot.halves[k : k + 1], sweep) for k in (0, 1))
        before, halfway = (repeated(pilot.is_judged, Call(pilot.look, k)) for k in (0, 1))
        names = "dhmc_directions", "dhmc_relaxation"
        follow = in_order(
            tracker.moving(pilot.launch, before, first, halfway, second),
            pilot.write_energy,
            copying([pilot.directions, pilot.relaxation], list(map(context.statistic, names))),
        )
        after = repeated(pilot.is_watched, tracker.sync, Call(pilot.look, 2))
        return Kernel(in_order(repeated(pilot.is_followed, follow), after), (pilot,))

    def layout(self) -> Any:
        statistics, is_dense = self.candidates.basis[1:]
        arrays = statistics.form, statistics.offset, statistics.columns, is_dense
        return self.sweeps, self.selects, [array.tolist() for array in arrays]

    def describe(self) -> list[str]:
        where = "" if self.sweeps is not None else ", if warm-up finds that it pays"
        return [f"Follow a trajectory along the directions{self.condition}{where}."]


@dataclasses.dataclass
class _Memory:
    """Two sets of learnt combinations are in play: those that the chain follows, and the newer
    ones that are surveyed for the next window."""

    tuner: DirectionTuner
    learners: dict[int, Combinations]
    followed: dict[int, Floats] = dataclasses.field(default_factory=dict)
    surveyed: dict[int, Floats] = dataclasses.field(default_factory=dict)
    momenta: tuple[Floats, Floats] = dataclasses.field(default_factory=lambda: (np.zeros(0),) * 2)
    next_date: Date | None = Date(1)  # noqa: RUF009  (None after warm-up)


class _Pilot(Tuner):
    """Makes the measurements that the direction tuner needs, and puts its choices into effect."""

    def __init__(self, update: Trajectory, context: Context) -> None:
        self._update = update
        self._arrays = arrays = update.scan.arrays(context)
        self._tracker = Tracker.of(update.density, context)
        self._rng = context.rng
        self._warnings = context.warnings
        self._news = context.news
        self._energy = context.statistic("dhmc_kinetic_energy")
        self._memory = context.remember(self._new_memory)
        self._tuner = self._memory.tuner
        self._seen = [np.zeros(0)] * 3  # the directions before, halfway along and after
        self._before_local = np.zeros(0)  # the surveyed statistics

        self._length, self.relaxation = np.zeros((2, 1))
        self.halves = np.zeros(2, np.int64)
        self.directions = np.zeros(1, np.int64)
        self.is_followed, self.is_judged, self.is_watched = np.zeros((3, 1), np.int64)
        self.launch = Call(start_trajectory, arrays.momentum, self._length, self.halves, self._rng)
        self.sweep = Call(collective_sweep, arrays, self._rng)
        self.write_energy = Call(write_kinetic_energy, arrays.momentum, np.zeros(0), self._energy)
        self._survey = Call(collective_sweep, arrays, self._rng)
        self._bind()
        self._set_course()

    def _new_memory(self) -> _Memory:
        update, candidates = self._update, self._update.candidates
        ranking = candidates.basis.is_dense, candidates.order, candidates.compiled_count
        return _Memory(
            DirectionTuner(*ranking, update.sweeps, not update.selects), candidates.learners()
        )

    def _bind(self) -> None:
        """After a change of directions, or of the statistics behind them."""
        self._followed = self._update.candidates.with_learnt(self._memory.followed)
        self._surveyed = self._update.candidates.with_learnt(self._memory.surveyed)
        directions = self._tuner.course.directions
        shared, own = self._memory.momenta
        arrays = self._arrays._replace(
            statistics=self._followed.needed_for(directions),
            directions=directions,
            momentum=Momentum(self._arrays.momentum.local, shared, own),
            direction=np.zeros(shared.size),
        )
        self.launch.bind(arrays.momentum, self._length, self.halves, self._rng)
        self.sweep.bind(arrays, self._rng)
        self.write_energy.bind(arrays.momentum, directions.scale, self._energy)
        statistics = self._surveyed.basis.statistics
        self._survey.bind(
            arrays._replace(statistics=statistics, survey=self._tuner.survey), self._rng
        )

    def _set_course(self) -> None:
        tuner, date = self._tuner, self._memory.next_date
        self._length[0] = tuner.sweeps
        self.directions[0] = tuner.course.variances.size
        self.relaxation[0] = tuner.course.time
        self.is_followed[0] = tuner.course.variances.size > 0
        self.is_judged[0] = date is not None and tuner.payoff is not None
        self.is_watched[0] = date is not None and (self.is_judged[0] or tuner.wants_survey(date))

    def look(self, stage: int) -> None:
        if self.is_judged[0]:
            self._seen[stage] = self._position()
        if stage == 2:
            self._before_local = self._surveyed.values(self._tracker.target)

    def _position(self) -> Floats:
        return self._tuner.course.project(self._followed.values(self._tracker.target))

    def update(self, draw: Draw) -> None:
        memory, tuner = self._memory, self._tuner
        if self.is_watched[0] and self._tracker.is_possible:
            self._measure(draw)
        for variable, learner in memory.learners.items():
            learner.add(draw.sites[self._update.density.space.members[variable].span])
        course, survey = tuner.course, tuner.survey
        tuner.update(draw)
        if tuner.survey is not survey:  # a new window
            memory.followed = memory.surveyed
            memory.surveyed = {k: learner.leading() for k, learner in memory.learners.items()}
        memory.next_date = Date(draw.date.draws + 1)
        if tuner.course is not course or tuner.survey is not survey:
            self._renew()
        self._set_course()

    def _measure(self, draw: Draw) -> None:
        tuner = self._tuner
        collective = int(draw.tally[:, COLLECTIVE, RATIOS].sum())
        local = int(draw.tally[..., RATIOS].sum()) - collective
        if tuner.payoff:
            positions = np.array([*self._seen, self._position()])
            tuner.payoff.add(positions, int(self.halves.sum()), collective, local)
        if tuner.wants_survey(draw.date):
            self._survey()
            surveyed = int(draw.tally[:, COLLECTIVE, RATIOS].sum()) - collective
            values = self._surveyed.values(self._tracker.target)
            tuner.add_survey(self._before_local, values, (local, surveyed))

    def _renew(self) -> None:
        """New directions need a new momentum: the old one's coordinates mean nothing in them."""
        _, basis, scale = self._tuner.course.directions
        own = scale.size if scale.any() else 0
        shared = int(basis.shape[1])
        self._memory.momenta = self._rng.standard_normal(shared), self._rng.standard_normal(own)
        self._bind()

    def finish(self) -> None:
        tuner = self._tuner
        tuner.finish()
        self._memory.next_date = None
        self._memory.learners = {}
        self._renew()
        self._set_course()
        if tuner.is_capped:
            self._warnings.append(self._summary() + _CAPPED)
        elif tuner.sweeps and self._update.sweeps is None:
            self._news.append(self._summary())

    def _summary(self) -> str:
        course = self._tuner.course
        slowness = f", which would take Gibbs sampling {course.time:.0f} sweeps or more to cross"
        return (
            f"the slowest direction is mostly {self._followed.name(course.leader)}"
            f"{slowness if course.time >= 2 else ''}. Warm-up chose {self._tuner.sweeps:.1f} "
            "collective sweeps a draw."
        )
