"""The default step method."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.step_methods.compound import Competence

from pymc_discrete_hmc.compat import register_step
from pymc_discrete_hmc.distributions.restaurant import is_restaurant
from pymc_discrete_hmc.distributions.wrapped import is_made_of_orderings
from pymc_discrete_hmc.limits import MAX_REPLICAS
from pymc_discrete_hmc.model.directions import NAMED_DIRECTIONS, checked_directions
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.variables import Point, continuous_variables, split_variables
from pymc_discrete_hmc.sampler.chain import Chain
from pymc_discrete_hmc.sampler.configure import choose_schedule
from pymc_discrete_hmc.sampler.explain import explanation
from pymc_discrete_hmc.sampler.parts import LostParents, Options, Parts
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.starts.configure import search_plan
from pymc_discrete_hmc.steps import options
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.nuts_report import NUTS_COLUMNS, NutsReport
from pymc_discrete_hmc.steps.recording import Probabilities, declare
from pymc_discrete_hmc.steps.tempering_report import TripWatch
from pymc_discrete_hmc.tempering.configure import with_tempering
from pymc_discrete_hmc.tempering.update import TEMPERING_STATISTICS
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.nuts import NutsSettings

_DEEPEST_TREE = 30  # a billion gradients in one draw


class DiscreteHMC(DiscreteStep):
    """Exact Hamiltonian sampling of discrete variables, compiled from the model's graph.

    Parameters
    ----------
    vars
        The variables to sample. By default, every discrete one. PyMC assigns steps to the rest.
        Beside a discrete variable, it may name continuous ones.
    continuous
        Whether the step also takes every continuous variable, so that PyMC assigns no other step.
        It moves them by its own NUTS, with the discrete variables summed out where that pays.
    target_accept, max_treedepth
        For the step's own NUTS, as for PyMC's.
    tempering
        Whether to run replicas between the prior and the posterior, which carry the chain from
        mode to mode and give `log_evidence`. With True, warm-up chooses their number. The step
        must hold every free variable.
    directions
        The quantities that mix slowly, along which momentum carries the chain. ``"count"`` means
        the label counts of a Categorical, and the sum of any other variable. ``"site"`` gives a
        momentum to each site, or to each item of a permutation, and ``"label_pairs"`` to each pair
        of labels. PyTensor expressions of the variables, one or a list, name any other quantity.
        With ``"auto"``, warm-up finds the slow quantities, and it also does so beside expressions
        unless `sweeps` is given.
    sweeps
        The mean number of collective sweeps along the directions in a draw. By default, warm-up
        chooses it, and chooses none where they would not pay.
    collapse
        Whether the step may integrate out conjugate parents of its variables. It then draws them
        exactly itself, and PyMC assigns them no other step. It may also move some parents that
        stay with another step, so that they keep up with the sites.
    record_probabilities
        Whether to store, for each binary variable, every site's conditional probability of being
        1. `inclusion_probabilities` makes a more precise estimate from these.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. `compile_kwargs` applies to the operations that PyTensor runs.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pm.Bernoulli("z", 0.3, shape=10)
    ...     pm.Normal("y", z.sum(), 1, observed=6)
    ...     idata = pm.sample(step=DiscreteHMC())
    """

    name = "discrete_hmc"
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012  (an instance may add to a copy)
        **COMMON_STATS,
        "dhmc_sweeps": (np.int64, []),
        "dhmc_directions": (np.int64, []),
        "dhmc_relaxation": (np.float64, []),
        "dhmc_paired_moves": (np.int64, []),
        "dhmc_passes": (np.int64, []),
        "dhmc_rounds": (np.int64, []),
        "dhmc_collapsed": (np.bool_, []),
        "dhmc_cluster_moves": (np.int64, []),
        "dhmc_has_warned": (np.bool_, []),
    }
    _choose_schedule = staticmethod(choose_schedule)

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("blocked") is False:
            model, given = (
                modelcontext(kwargs.get("model")),
                args[0] if args else kwargs.get("vars"),
            )
            if split_variables(model, given, kwargs.get("continuous", False))[1]:
                raise ValueError(
                    "`blocked=False` makes a step for each variable, and a continuous one cannot "
                    "have its own. Leave out `blocked`, or leave the continuous variables to PyMC."
                )
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any = None,
        *,
        continuous: bool = False,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
        tempering: bool | int = False,
        directions: Any = "auto",
        sweeps: float | None = None,
        collapse: bool = True,
        record_probabilities: bool = False,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        is_number = isinstance(sweeps, numbers.Real) and not isinstance(sweeps, bool)
        if sweeps is not None and not (is_number and 0 <= sweeps < math.inf):
            raise ValueError(f"`sweeps` must be None or a number, at least 0; got {sweeps!r}.")
        self._options = Options(
            sweeps=sweeps,
            collapse=options.flag("collapse", collapse),
            record_probabilities=options.flag("record_probabilities", record_probabilities),
            directions=checked_directions(directions, ("auto", *NAMED_DIRECTIONS)),
            nuts=NutsSettings(
                options.probability("target_accept", target_accept),
                options.count_up_to("max_treedepth", max_treedepth, _DEEPEST_TREE),
            ),
            tempering=options.flag_or_count("tempering", tempering, 2, MAX_REPLICAS),
        )
        model = modelcontext(model)
        discrete, owned = split_variables(model, vars, options.flag("continuous", continuous))
        self._claimed: list[Any] = []
        super().__init__(discrete, model, rng, initial_point, compile_kwargs, owned)
        conditionals, members = self._sampler.conditionals, self._sampler.space.members
        if conditionals:
            unclaimed = {*owned, *conditionals.extras}
            self._claimed = [v for v in conditionals.values if v not in unclaimed]
        self.vars += self._claimed
        self._recorded = Probabilities(self, members) if record_probabilities else None
        is_alone = bool(owned) and set(self.vars).issuperset(continuous_variables(model))
        self._nuts_report = NutsReport(self, self._sampler.has_nuts, is_alone, bool(owned))
        if self._options.tempering:
            declare(self, {name: (kind, []) for name, kind in TEMPERING_STATISTICS.items()})
        if self._nuts_report.has_plain_names:
            self._shown = NUTS_COLUMNS

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Volunteer only for this package's own laws, so that importing it changes no model."""
        is_ours = is_made_of_orderings(var) or is_restaurant(var)
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    def explain(self) -> str:
        """What the step will do with this model, and what makes it slow, if anything does."""
        return "\n".join(explanation(self._current_sampler(), *self._notes))

    def _configure(self, prepared: PreparedModel) -> Sampler:
        parts = Parts(prepared, self._options, self._claimed)
        schedule = self._choose_schedule(parts)
        search = search_plan(parts, schedule)
        if self._options.tempering:
            schedule = with_tempering(schedule, parts, self._statistics)
        self._notes = parts.collapse.notes, parts.gradients.notes
        self._warnings += [*parts.warnings, *parts.gradients.warnings]
        return parts.sampler(schedule, self._statistics, search)

    def _rebuild(self, point: Point | None) -> None:
        try:
            super()._rebuild(point)
        except LostParents:
            if not self._findings.live_data:
                raise
            # A family needs them fixed, so each change costs a build.
            self._findings = dataclasses.replace(self._findings, live_data=())
            super()._rebuild(point)

    def _report(self, stats: dict[str, Any], context: Context) -> None:
        self._nuts_report.translate(stats, context.warnings)
        if self._options.tempering and not self.tune:
            is_last = None if self._draws_left is None else self._draws_left == 0
            context.shared(TripWatch, TripWatch).note(stats, is_last, context.warnings)

    def _start_chain(self, point: Point) -> tuple[Chain, Point]:
        chain, point = super()._start_chain(point)
        if self._recorded:
            members, context = self._sampler.space.members, chain.context
            context.extras |= self._recorded.views(self._model, members, context.probabilities)
        return chain, point


register_step(DiscreteHMC)
