"""The default step method."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_discrete_hmc.compat import register_step
from pymc_discrete_hmc.distributions.orderings import OrderingRV
from pymc_discrete_hmc.dynamics.chain import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.dynamics.scan import WHOLE_DRAW
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.candidates import candidates_for
from pymc_discrete_hmc.steps.directions import (
    MOST_MIXED,
    NAMED_DIRECTIONS,
    checked_directions,
    label_count,
    named_measure,
    value_expressions,
)
from pymc_discrete_hmc.steps.explain import describe_ratios, describe_variable
from pymc_discrete_hmc.steps.landmarks import Landmarks
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.variables import Point
from pymc_discrete_hmc.steps.warm_up import WarmUp

_CAPPED = (
    " That is the most that it will choose, and too few to cross this direction in one draw. "
    "Pass a larger `sweeps`, or take more draws."
)


class DiscreteHMC(DiscreteStep):
    """Exact Hamiltonian sampling of discrete variables, compiled from the model's graph.

    Parameters
    ----------
    vars
        The variables to sample. By default, every discrete one. PyMC assigns steps to the rest.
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
        Whether the step may integrate out conjugate parents of its variables.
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
    stats_dtypes_shapes: ClassVar = {
        **COMMON_STATS,
        "dhmc_sweeps": (np.int64, []),
        "dhmc_directions": (np.int64, []),
        "dhmc_relaxation": (np.float64, []),
        "dhmc_paired_moves": (np.int64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        directions: Any = "auto",
        sweeps: float | None = None,
        collapse: bool = True,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        is_number = isinstance(sweeps, numbers.Real) and not isinstance(sweeps, bool)
        if sweeps is not None and not (is_number and 0 <= sweeps < math.inf):
            raise ValueError(f"`sweeps` must be None or a number, at least 0; got {sweeps!r}.")
        if not isinstance(collapse, bool | np.bool_):
            raise ValueError(f"`collapse` must be True or False; got {collapse!r}.")
        self._directions = checked_directions(directions, ("auto", *NAMED_DIRECTIONS))
        self._sweeps = sweeps
        super().__init__(vars, model, rng, initial_point, compile_kwargs)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Volunteer only for this package's own laws, so that importing it changes no model."""
        is_ours = isinstance(getattr(var.owner, "op", None), OrderingRV)
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE

    def explain(self) -> str:
        """What the step will do with this model, and what makes it slow, if anything does."""
        problem = self._current_problem()
        verb = "candidates for warm-up" if self._is_automatic else "given"
        return "\n".join(
            [
                "Variables:",
                *(describe_variable(m, label_count(m)) for m in problem.space.members),
                f"Directions ({verb}): {'; '.join(self._candidates.names)}.",
                "Collapsed: nothing. No conjugate family is recognised.",
                *describe_ratios(problem.target, problem.verified.failure),
            ]
        )

    @property
    def _is_automatic(self) -> bool:
        """Expressions join the automatic candidates, unless `sweeps` asks to follow them."""
        given = self._directions
        return given == "auto" if isinstance(given, str) else self._sweeps is None

    def _build(self, space: Space, point: Point) -> Problem:
        given, is_automatic = self._directions, self._is_automatic
        expressions: list[Any] = []
        count = 0
        if not isinstance(given, str):
            expressions, count = value_expressions(given, self._model, space, point)
        name = given if isinstance(given, str) else ""
        measures = [named_measure(name, member) for member in space.members]
        most_sums = MOST_MIXED // 2 if is_automatic else 0
        problem = Problem(
            self._model, space, point, expressions, self._compile_kwargs, self._live_data, most_sums
        )
        self._candidates = candidates_for(
            problem.target, space.members, expressions, count, None if is_automatic else measures
        )
        self._landmarks = Landmarks(self._model, space, point)
        self._new_warm_up(problem, np.random.default_rng(0)).load_kernels()
        return problem

    def _new_warm_up(self, problem: Problem, rng: np.random.Generator) -> WarmUp:
        target, sites, keeps_all = problem.target, problem.space.sites, not self._is_automatic
        return WarmUp(target, sites, self._candidates, self._sweeps, keeps_all, rng)

    def _start_chain(self, point: Point) -> None:
        self._warm_up: WarmUp | None = self._new_warm_up(self._problem, self.rng)
        self._chain = self._warm_up.chain
        self._place_landmarks(point)

    def _place_landmarks(self, point: Point) -> None:
        arrays = self._chain.arrays
        self._chain.arrays = arrays._replace(plan=self._landmarks.place(arrays.plan, point))

    def _end_warm_up(self, warm_up: WarmUp) -> int:
        """Freeze the tuning. Returns the ratios spent on making up for too short a warm-up."""
        is_asked_for = self._sweeps is not None or self._directions != "auto"
        ratios = warm_up.catch_up(self._problem.target) if is_asked_for else 0
        warm_up.finish()
        if warm_up.tuner.is_capped:
            self._problem.note(warm_up.summary + _CAPPED)
        elif self._chain.sweeps and self._sweeps is None:
            self._news = warm_up.summary
        self._chosen, self._warm_up = warm_up.stats, None
        return ratios

    def _move(self, point: Point) -> tuple[float, dict[str, Any]]:
        chain, target, warm_up = self._chain, self._problem.target, self._warm_up
        chain.use(target)
        other_ratios = self._end_warm_up(warm_up) if warm_up and not self.tune else 0
        tally, sweeps = chain.arrays.tally, chain.next_length()
        tally[...] = 0
        if warm_up and self.tune:
            if warm_up.tuner.draws % 25 == 24:
                self._place_landmarks(point)
            logp_change, other_ratios = warm_up.draw(target, sweeps)
            self._chosen = warm_up.stats
        else:
            logp_change = chain.run(sweeps, WHOLE_DRAW)
        by_variable = tally.sum(axis=1)
        totals = by_variable.sum(axis=0).tolist()
        if totals[FAULTS]:
            self._watch.note_faults(by_variable[:, FAULTS], target.take_error)
        self._watch.note_draw(target.state, by_variable[:, POSSIBLE], self.tune)
        return logp_change, {
            "dhmc_ratios": totals[RATIOS] + other_ratios,
            "dhmc_jumps": totals[JUMPS],
            "dhmc_kinetic_energy": chain.kinetic_energy,
            "dhmc_sweeps": sweeps,
            **self._chosen,
        }


register_step(DiscreteHMC)
