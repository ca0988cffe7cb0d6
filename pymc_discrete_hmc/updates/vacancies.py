"""Moves of the parameters that belong to empty components, and so follow their prior.

Standardised by that prior, they neither hold a hyperparameter in place nor need a random walk.
Each move is tested on the whole density, so it stays exact if something else reads them too.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.standard_forms import standard_form
from pymc_discrete_hmc.collapse.view import Factor, ModelView, run
from pymc_discrete_hmc.dynamics import vacancies
from pymc_discrete_hmc.dynamics.slices import Slices
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.formula import Formula
from pymc_discrete_hmc.model.graphs import flat, mentioned
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call, clearing, in_order, repeated
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.updates.context import Context, adding
from pymc_discrete_hmc.updates.slices import SliceSweep, WidthTuner, longest_doubling
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update, listed

_SHIFT = 0.37
_FAR, _FAR_IN_LOGS = 1e100, 230.0  # a density that fails beyond these is taken to have overflowed
_FEW_OVERFLOWS, _SHARE_OF_OVERFLOWS = 5, 0.01


class _Parameter(NamedTuple):
    value: Variable
    sites: Ints  # that choose among its components
    labels: Ints  # of its elements
    kind: int  # of their noise
    prior: Formula  # their locations, scales and shapes


class _Linked(NamedTuple):
    """`logp` is the density of the state with the noise in place of the empty parameters."""

    arrays: list[vacancies.Vacant]
    begin: Call
    evaluate: Call  # after a change of the noise or of a hyperparameter
    logp: Floats


class Vacancies:
    """The `movable` parameters of these groups whose priors are of a kind that it knows."""

    def __init__(
        self,
        view: ModelView,
        groups: Sequence[Components],
        density: CompiledDensity,
        movable: Collection[Variable],
    ) -> None:
        self.density = density
        # In the model's order, since one's prior may read an earlier one.
        priors = [x for x in view.law_of.values() if x.value in movable]
        found = (_parameter(view, law, groups, density) for law in priors)
        self.parameters = [x for x in found if x]
        self.variables = frozenset(x.value for x in self.parameters)

    def are_unread_by(self, view: ModelView, terms: Sequence[Variable]) -> bool:
        """Whether the terms ignore empty components, as items of a known label would not.

        It is only a trial, with all items in the first component and then in the second.
        """
        program = Program(view.inputs, terms, view.value_facts)
        for label in (0, 1):
            sites, shifted = view.space.state_of(view.point), {}
            for x in self.parameters:
                sites[x.sites], start = label, view.point[x.value.name]
                shifted[x.value.name] = start + (x.labels != label).reshape(start.shape) * _SHIFT
            point = view.point | view.space.values_of(sites)
            try:
                with np.errstate(all="ignore"):
                    pairs = zip(run(program, point), run(program, point | shifted), strict=True)
            except (IndexError, np.linalg.LinAlgError):
                return False
            if not all(np.allclose(a, b, 1e-12, 1e-12, equal_nan=True) for a, b in pairs):
                return False
        return True

    def linked(self, context: Context) -> _Linked:
        return context.shared(self, lambda: self._link(context))

    def _link(self, context: Context) -> _Linked:
        state, tracker, logp = context.state, Tracker.of(self.density, context), np.zeros(1)
        arrays: list[vacancies.Vacant] = []
        reads: list[Call] = []
        writes: list[Call] = []
        for value, sites, labels, kind, prior in self.parameters:
            formula, form = prior.link([state.values[v] for v in prior.inputs])
            refresh = state.derived(prior.inputs, formula).update
            sizes, noise = np.zeros(labels.max() + 1, np.int64), np.zeros((2, labels.size))
            values: np.ndarray = state.values[value].reshape(-1)
            arrays.append(x := vacancies.Vacant(kind, values, labels, sizes, *form, *noise))
            count = Call(vacancies.count_sizes, state.sites, sites, sizes)
            reads += count, refresh, Call(vacancies.read_noise, x)
            writes += refresh, state.writing([value], Call(vacancies.write_values, x, logp))
        evaluate = in_order(clearing(logp), *writes, tracker.sync, adding(logp, tracker.logp))
        return _Linked(arrays, in_order(tracker.require_possible, *reads, evaluate), evaluate, logp)


class RedrawVacant(Update):
    """Offers them draws from their prior, one variable at a time."""

    def __init__(self, vacant: Vacancies) -> None:
        self._vacant = vacant
        self.moves = vacant.variables
        self.integrates = vacant.density.integrates

    def start(self, context: Context) -> Kernel:
        arrays, begin, evaluate, logp = self._vacant.linked(context)
        calls, level, is_refused = [begin], np.zeros(1), np.zeros(1, np.int64)
        for parameter, x in zip(self._vacant.parameters, arrays, strict=True):
            propose = Call(vacancies.propose_noise, x, logp, level, context.rng)
            judge = Call(vacancies.judge_noise, x, logp, level, is_refused)
            watch = _watch_for_overflow(parameter, x, logp, context)
            calls += propose, evaluate, *watch, judge, repeated(is_refused, evaluate)
        return Kernel(in_order(*calls))

    def describe(self) -> list[str]:
        return [f"Draw {listed(self.moves)} from the prior where a component is empty."]


class SliceWithVacant(SliceSweep):
    """Moves a hyperparameter, and carries them along."""

    def __init__(self, variable: Variable, vacant: Vacancies) -> None:
        reason = f"{listed(vacant.variables)} of empty components can then follow it"
        super().__init__(variable, vacant.density, reason)
        self._vacant = vacant
        self.moves |= vacant.variables

    def target(self, context: Context) -> tuple[Call, Call, Floats]:
        linked = self._vacant.linked(context)
        return linked.begin, linked.evaluate, linked.logp


class SliceOccupied(Update):
    """Moves the parameters of the other components. Unlike NUTS, it needs no one scale to suit a
    crowded component and a lone item alike."""

    def __init__(self, vacant: Vacancies) -> None:
        self._vacant = vacant
        self.moves = vacant.variables
        self.integrates = vacant.density.integrates

    def start(self, context: Context) -> Kernel:
        arrays, begin, evaluate, logp = self._vacant.linked(context)
        tuners = context.remember(lambda: tuple(WidthTuner(1) for _ in arrays))
        calls = [begin]
        for parameter, x, tuner in zip(self._vacant.parameters, arrays, tuners, strict=True):
            longest = longest_doubling(parameter.value)
            slices = Slices(x.values, evaluate.cell, logp, tuner.widths, tuner.travel, longest)
            calls.append(Call(vacancies.slice_occupied, x, slices, tuner.sweeps, context.rng))
        return Kernel(in_order(*calls), tuners)

    def describe(self) -> list[str]:
        return [f"Move {listed(self.moves)} by slice sampling where a component is in use."]


def _watch_for_overflow(
    parameter: _Parameter, x: vacancies.Vacant, logp: Floats, context: Context
) -> list[Call]:
    """Each empty component then tells against the hyperparameter's value, though it has no data."""
    if not (shared := [v for v in parameter.prior.inputs if not isinstance(v, SharedVariable)]):
        return []
    counts = context.remember(lambda: np.zeros(2, np.int64))

    def warning() -> str | None:
        offers, overflows = counts
        if overflows <= max(_FEW_OVERFLOWS, _SHARE_OF_OVERFLOWS * offers):
            return None
        return (
            f"The prior of {listed([parameter.value])} reaches values at which the log density "
            f"overflows. That cuts off a part of the posterior of {listed(shared)}. Keep shapes "
            "and degrees of freedom at 0.05 or more."
        )

    topic = "overflow", parameter.value.name
    context.audits.append(functools.partial(context.warn_once, topic, warning))
    far = np.array([_FAR_IN_LOGS if longest_doubling(parameter.value) else _FAR])
    return [Call(vacancies.count_overflows, x, logp, far, counts)]


def _parameter(
    view: ModelView, law: Factor, groups: Sequence[Components], density: CompiledDensity
) -> _Parameter | None:
    form = standard_form(law)
    if not form or law.value.dtype != "float64" or mentioned([law.term], density.integrates):
        return None
    shape = view.value_facts.shape(law.value)
    for group in groups:
        labels = np.full(math.prod(shape), -1)
        for label, own in enumerate(group.parameters):
            for elements in (elements for variable, elements in own if variable is law.value):
                labels[elements] = label
        if group.lower == 0 and set(labels) == set(range(group.count)):
            graphs = view.in_values([flat(x, shape, view.facts) for x in form[1:]])
            prior = Formula(view.inputs, graphs, view.value_facts)
            return _Parameter(law.value, np.array(group.sites, np.int64), labels, form.kind, prior)
    return None
