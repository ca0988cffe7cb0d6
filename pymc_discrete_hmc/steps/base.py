"""What all our step methods share: PyMC's protocol, new data, saved states and warnings."""

import contextlib
import dataclasses
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import DataClassState, dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_discrete_hmc.model.data import DataWatch, can_be_live
from pymc_discrete_hmc.model.density import DensityFailure
from pymc_discrete_hmc.model.prepared import Findings, PreparedModel
from pymc_discrete_hmc.model.state import ShapeChanged
from pymc_discrete_hmc.model.variables import Point, choose_variables, default_start
from pymc_discrete_hmc.sampler.chain import Chain, load_kernels
from pymc_discrete_hmc.sampler.explain import warnings_of
from pymc_discrete_hmc.sampler.loans import HeldParents
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.updates.context import Context

COMMON_STATS: dict[str, tuple[type, list[int] | None]] = {
    "dhmc_ratios": (np.int64, []),
    "dhmc_jumps": (np.int64, []),
    "dhmc_logp": (np.float64, []),
    "dhmc_kinetic_energy": (np.float64, []),
    "warning": (SamplerWarning, None),
}


@dataclass_state
class DiscreteStepState(StepMethodState):
    """Traces store it by this name. It holds only plain values, so that any release can open it."""

    tune: bool
    # The sampler's fingerprint, and the chain's memory.
    _saved_chain: tuple[str, bytes] | None = dataclasses.field(repr=False)


class DiscreteStep(BlockedStep):
    """A subclass says which sampler a model gets. A step runs one chain of it at a time."""

    _state_class = DiscreteStepState
    # The statistics in the progress bar, each with its heading and format.
    _shown: Mapping[str, tuple[str, str]] = {
        "dhmc_jumps": ("Jumps", ""),
        "dhmc_ratios": ("Ratios", ""),
    }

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
        owned: Sequence[Any] = (),
    ) -> None:
        """`vars` must be discrete. `owned` are the step's continuous value variables."""
        self._model = modelcontext(model)
        self._compile_kwargs = dict(compile_kwargs or {})
        self._sampled = choose_variables(self._model, vars)
        self._owned = list(owned)
        self.vars = [*self._sampled, *owned]
        self._findings = Findings()
        self._saved: tuple[str, bytes] | None = None  # a chain to go on with
        self._warnings: list[str] = []  # raised when the step is built, and sent from a chain
        self._rebuild(initial_point)
        self._reset(rng, None)
        self._warn()

    @abstractmethod
    def _configure(self, prepared: PreparedModel) -> Sampler:
        """This is called again whenever the data change, or a chain fails an audit."""

    @property
    def _statistics(self) -> dict[str, type]:
        """The numbers that every draw of this class reports."""
        declared = type(self).stats_dtypes_shapes.items()
        return {name: kind for name, (kind, shape) in declared if shape == []}

    def _rebuild(self, point: Point | None) -> None:
        self._chain: Chain | None = None
        model, findings = self._model, self._findings
        prepared = PreparedModel(
            model, self._sampled, point, self._compile_kwargs, findings, self._owned
        )
        sampler = self._configure(prepared)
        load_kernels(sampler, prepared.point)
        observed = [model.rvs_to_values[law] for law in model.observed_RVs]
        graphs = [*sampler.density.graph.terms, *sampler.density.graph.statistics, *observed]
        self._data = DataWatch([*graphs, *model.basic_RVs, *model.potentials], findings.live_data)
        self._sampler = sampler
        self._warnings += warnings_of(sampler)

    def _warn(self) -> None:
        while self._warnings:
            warnings.warn(f"{type(self).__name__}: {self._warnings.pop(0)}", stacklevel=4)

    def _current_sampler(self) -> Sampler:
        """The one for the model's present data, outside of sampling."""
        if self._data.changed(thorough=self._chain is None):
            self._rebuild(None)
            self._warn()
        return self._sampler

    def _reset(self, rng: Any, length: int | None) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self._draws_left = length
        self._anchor: Point | None = None  # where the chain's warm-up ended
        self._saved_chain = None
        if self._findings.are_extras_held:  # no chain may depend on those before it
            self._findings = dataclasses.replace(self._findings, are_extras_held=False)
            self._rebuild(None)

    def set_rng(self, rng: Any) -> None:
        """How PyMC starts a chain before version 6.3."""
        self._reset(rng, None)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """How PyMC starts a chain from version 6.3."""
        self._reset(rng, tune + draws)

    def __getstate__(self) -> dict[str, Any]:
        # A buffer does not travel, so a copy starts a chain of its own.
        return {**vars(self), "_chain": None}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if changed := self._data.changed(thorough=self._chain is None):
            self._follow_data(changed if self._chain else [], point)
        while True:
            try:
                return self._draw(point)
            except ShapeChanged:
                self._rebuild(point)
            except HeldParents:
                self._findings = dataclasses.replace(self._findings, are_extras_held=True)
                self._rebuild(point)
            except DensityFailure as failure:
                parents = self._sampler.conditionals
                had_extras = bool(parents and parents.extras)
                self._findings = self._findings.after(failure, bool(parents), had_extras)
                self._rebuild(point)  # the draw is made again, from the point that came in

    def _follow_data(self, changed_in_chain: list[Any], point: Point) -> None:
        """Data that change within a chain will probably do so at every draw."""
        live = [*self._findings.live_data, *changed_in_chain] if changed_in_chain else []
        laws = [self._model.values_to_rvs[value] for value in self._sampled]
        live = can_be_live(list(dict.fromkeys(live)), laws)
        failure = self._findings.ratio_failure if changed_in_chain else None
        self._findings = dataclasses.replace(self._findings, live_data=live, ratio_failure=failure)
        self._rebuild(point)

    def _draw(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self._chain is None:
            self._chain, point = self._start_chain(point)
            self._chain.context.warnings[:0] = self._warnings  # so that its statistics count them
        point, stats = self._chain.draw(point, self.tune)
        if self._anchor is None and not self.tune:
            self._anchor = {name: np.copy(value) for name, value in point.items()}
        if self._draws_left is not None:
            self._draws_left -= 1
        context = self._chain.context
        self._report(stats, context)
        has_message = context.warnings or context.news
        stats["warning"] = self._take_message(context) if has_message else None
        return point, [stats]

    def _report(self, stats: dict[str, Any], context: Context) -> None:
        """A subclass may change a draw's statistics here, and add warnings to the context."""

    def _start_chain(self, point: Point) -> tuple[Chain, Point]:
        fingerprint, memory = self._saved or (None, None)
        if memory and fingerprint != self._sampler.fingerprint:
            if self._sampler.borrowed_parents:  # the saved chain may have found them held
                raise HeldParents
            raise ValueError(
                "The `sampling_state` comes from another model, other options or another version "
                "of pymc_discrete_hmc. Call `set_rng` to start a new chain instead."
            )
        chain = Chain(self._sampler, self.rng, memory)
        if not memory and self._start_at_anchor(chain):
            return chain, chain.go_to(point)
        point = chain.start(point, self._draws_left)
        self._saved = None
        return chain, point

    def _start_at_anchor(self, chain: Chain) -> bool:
        """After warm-up, settings must not come from the present state, or a step that is rebuilt
        at every draw would be biased. Returns whether the chain has started elsewhere."""
        if (anchor := self._anchor) is None:
            return False
        for find in (lambda: anchor, lambda: default_start(self._model)):
            with contextlib.suppress(ShapeChanged, SamplingError):
                chain.start(find(), self._draws_left)
                chain.end_warm_up()
                return True
        return False

    def _take_message(self, context: Context) -> SamplerWarning:
        """This statistic is the only channel from a worker process to the user."""
        texts = list(context.warnings)
        message = "\n".join(f"{type(self).__name__}: {text}" for text in texts or context.news)
        for channel in (self._warnings, context.warnings, context.news):
            channel.clear()
        return SamplerWarning(WarningType.CONVERGENCE, message, "warn" if texts else "info")

    @property
    def _saved_chain(self) -> tuple[str, bytes] | None:
        """For `sampling_state`."""
        return (self._sampler.fingerprint, self._chain.save()) if self._chain else self._saved

    @_saved_chain.setter
    def _saved_chain(self, saved: tuple[str, bytes] | None) -> None:
        self._saved = saved
        self._chain = None

    @BlockedStep.sampling_state.setter
    def sampling_state(self, state: DataClassState) -> None:
        if type(state) is not DataClassState:  # the first release saved this, with nothing in it
            BlockedStep.sampling_state.fset(self, state)

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{stat}]{form}}}", table_column=Column(heading, ratio=1))
            for stat, (heading, form) in self._shown.items()
        ]
        return columns, {stat: [0] * n_chains for stat in self._shown}

    def _make_progressbar_update_functions(self) -> tuple[Callable[..., dict[str, Any]]]:
        def shown(stats: dict[str, Any]) -> dict[str, Any]:
            failing = {"failing": stats["divergences"] > 0} if "divergences" in stats else {}
            return {stat: stats[stat] for stat in self._shown} | failing

        return (shown,)
