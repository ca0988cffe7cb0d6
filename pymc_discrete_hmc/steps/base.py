"""What all our step methods share: PyMC's protocol, starts, new data and warnings."""

import functools
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_discrete_hmc.model.data import can_be_live
from pymc_discrete_hmc.model.variables import Point, choose_variables, default_start
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.sampler.audit import AuditCalendar
from pymc_discrete_hmc.sampler.settled import settled
from pymc_discrete_hmc.sampler.watch import ChainWatch
from pymc_discrete_hmc.spaces.space import Space, check_site_count
from pymc_discrete_hmc.steps.problem import Problem

COMMON_STATS: dict[str, tuple[type, list[int] | None]] = {
    "dhmc_ratios": (np.int64, []),
    "dhmc_jumps": (np.int64, []),
    "dhmc_logp": (np.float64, []),
    "dhmc_kinetic_energy": (np.float64, []),
    "warning": (SamplerWarning, None),
}
_SHOWN_STATS = {"dhmc_jumps": "Jumps", "dhmc_ratios": "Ratios"}


class DiscreteStep(BlockedStep):
    """Subclasses build the problem, start a chain on it, and move its target once a draw."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("blocked") is False and not args and kwargs.get("vars") is None:
            # PyMC would make a step for every variable, the continuous ones too.
            kwargs["vars"] = choose_variables(modelcontext(kwargs.get("model")), None)
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any,
        model: Any,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        self._model, self._compile_kwargs = modelcontext(model), dict(compile_kwargs or {})
        self._sampled = choose_variables(self._model, vars)
        self.vars = list(self._sampled)
        self._news: str | None = None  # for the log, where it is no warning
        self._live_data: list[Variable] = []
        self._rebuild(initial_point)
        self._reset(rng, None)
        self._warn()

    @abstractmethod
    def _build(self, space: Space, point: Point) -> Problem:
        """Compile the model. This is called again whenever its data change."""

    @abstractmethod
    def _start_chain(self, point: Point) -> None:
        """Forget the last chain. The target holds the new one's start."""

    @abstractmethod
    def _move(self, point: Point) -> tuple[float, dict[str, Any]]:
        """Move the target, and tell `_watch`. Returns the change in log density, and the stats."""

    def _forget_chain(self) -> None:
        """Before a new chain's first point is loaded."""
        self._problem.start_chain()

    def _prepare(self, point: Point) -> Point:
        """A chance to change other variables first, in the point and the target alike."""
        return point

    @property
    def _active_problem(self) -> Problem:
        """The one that the next draw moves."""
        return self._problem

    def _complete(self, point: Point, problem: Problem) -> tuple[Point, float]:
        """The draw's final point, and the model's log density there."""
        return point, problem.logp

    @property
    def _written_density(self) -> Density:
        """The model as written, with nothing collapsed."""
        return self._problem.density

    def _audit_cost(self, problem: Problem) -> float:
        return problem.audit_cost

    def _audit(self, point: Point, problem: Problem) -> None:
        """Any checks of a finished draw, beyond the problem's own."""
        return

    def _rebuild(self, point: Point | None) -> None:
        check_site_count(self._model, self._sampled)
        point = point or default_start(self._model)
        space = Space(self._model, {value: np.shape(point[value.name]) for value in self._sampled})
        self._problem = self._build(space, point)
        self._has_started = False

    def _warn(self) -> None:
        while self._problem.notes:
            warnings.warn(f"{type(self).__name__}: {self._problem.notes.pop(0)}", stacklevel=4)

    def _current_problem(self) -> Problem:
        """The problem for the model's present data, outside of sampling."""
        if self._problem.is_outdated():
            self._rebuild(None)
            self._warn()
        return self._problem

    def _reset(self, rng: Any, length: int | None) -> None:
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._chain_length, self._has_started = length, False
        self._problem.start_chain()

    def set_rng(self, rng: Any) -> None:
        """How PyMC starts a chain before version 6.3."""
        self._reset(rng, None)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """How PyMC starts a chain from version 6.3."""
        self._reset(rng, tune + draws)

    def __getstate__(self) -> dict[str, Any]:
        # A buffer does not travel, so a copy starts a chain of its own.
        return {**vars(self), "_has_started": False}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not self._has_started:
            self._forget_chain()
        if self._problem.is_outdated(point):
            changed = [*self._live_data, *self._problem.changed_data()] if self._has_started else []
            laws = [self._model.values_to_rvs[value] for value in self._sampled]
            self._live_data = can_be_live(list(dict.fromkeys(changed)), laws)
            self._rebuild(point)
        problem = self._active_problem
        problem.load(point, self.rng)
        if not self._has_started:
            self._watch = self._new_watch(problem)
            self._audits = AuditCalendar()
            self._start_chain(point)
            self._has_started = True
        point = self._prepare(point)
        logp_change, stats = self._move(point)
        point = problem.unload(point, logp_change)
        costs = problem.draw_cost(stats["dhmc_ratios"]), self._audit_cost(problem)
        if is_due := self._audits.is_due(*costs):
            problem.audit()
        point, logp = self._complete(point, problem)
        if is_due or not math.isfinite(logp):
            self._audit(point, problem)
        return point, [{**stats, "dhmc_logp": logp, "warning": self._take_warning()}]

    def _new_watch(self, problem: Problem) -> ChainWatch:
        start = problem.target.state.copy()
        is_settled = functools.partial(settled, self._written_density, problem.density, start)
        return ChainWatch(problem.space, start, self._chain_length, problem.note, is_settled)

    def _take_warning(self) -> SamplerWarning | None:
        """This statistic is the only channel from a worker process to the user."""
        notes = self._problem.notes
        news, self._news = self._news, None
        if not notes:
            name = type(self).__name__
            return news and SamplerWarning(WarningType.CONVERGENCE, f"{name}: {news}", "info")
        message = "\n".join(f"{type(self).__name__}: {note}" for note in notes)
        notes.clear()
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn")

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{stat}]}}", table_column=Column(heading, ratio=1))
            for stat, heading in _SHOWN_STATS.items()
        ]
        return columns, {stat: [0] * n_chains for stat in _SHOWN_STATS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        return (lambda stats: {stat: stats[stat] for stat in _SHOWN_STATS},)
