"""The default step method."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import numba
import numpy as np
from pymc.step_methods.compound import Competence

from pymc_discrete_hmc.compat import register_step
from pymc_discrete_hmc.distributions.orderings import OrderingRV
from pymc_discrete_hmc.dynamics.chain import FAULTS, JUMPS, POSSIBLE, RATIOS
from pymc_discrete_hmc.dynamics.scan import advance
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps.base import COMMON_STATS, DiscreteStep
from pymc_discrete_hmc.steps.directions import (
    NAMED_DIRECTIONS,
    checked_directions,
    follow,
    label_count,
)
from pymc_discrete_hmc.steps.explain import describe_ratios, describe_variable
from pymc_discrete_hmc.steps.landmarks import Landmarks
from pymc_discrete_hmc.steps.problem import Problem
from pymc_discrete_hmc.steps.scan_chain import ScanChain
from pymc_discrete_hmc.steps.variables import Point

_DRAWS_TO_SCALE = 50  # directions need this much warm-up, and take it in private if they must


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
        ``"auto"`` uses local sweeps alone.
    sweeps
        The mean number of collective sweeps along the directions in a draw. By default, warm-up
        chooses it.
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
    stats_dtypes_shapes: ClassVar = {**COMMON_STATS, "dhmc_sweeps": (np.int64, [])}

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
        members, directions = problem.space.members, self._directions
        named = directions if isinstance(directions, str) else ", ".join(map(str, directions))
        return "\n".join(
            [
                "Variables:",
                *(describe_variable(member, label_count(member)) for member in members),
                f"Directions: {named}.",
                "Collapsed: nothing. No conjugate family is recognised.",
                *describe_ratios(problem.target, problem.verified.failure),
            ]
        )

    def _build(self, space: Space, point: Point) -> Problem:
        self._followed = follow(self._directions, self._model, space, point)
        self._landmarks = Landmarks(self._model, space, point)
        problem = Problem(
            self._model,
            space,
            point,
            self._followed.expressions,
            self._compile_kwargs,
            self._live_data,
        )
        # Compile the kernel here, so that workers inherit it or find it in the cache.
        rng = np.random.default_rng(0)
        arrays = ScanChain(problem.target, space.sites, self._followed, self._sweeps, rng).arrays
        advance.compile(tuple(map(numba.typeof, (arrays, 0, False, rng))))
        return problem

    def _start_chain(self, point: Point) -> None:
        target, sites = self._problem.target, self._problem.space.sites
        self._chain = ScanChain(target, sites, self._followed, self._sweeps, self.rng)
        self._place_landmarks(point)

    def _place_landmarks(self, point: Point) -> None:
        arrays = self._chain.arrays
        self._chain.arrays = arrays._replace(plan=self._landmarks.place(arrays.plan, point))

    def _scale_in_private(self) -> int:
        """Make up for a short warm-up, then return to the start. Returns the ratios spent."""
        chain, target, ratios = self._chain, self._problem.target, 0
        if self._followed.is_mixed.size and chain.directions.draws < _DRAWS_TO_SCALE:
            start = target.state.copy()
            while chain.directions.draws < _DRAWS_TO_SCALE:
                ratios += int(chain.draw(target, tune=True)[2][:, RATIOS].sum())
            target.restart(start)
        return ratios

    def _move(self, point: Point) -> tuple[float, dict[str, Any]]:
        chain, target = self._chain, self._problem.target
        if self.tune and chain.directions.draws % 25 == 24:
            self._place_landmarks(point)
        private_ratios = 0 if self.tune else self._scale_in_private()
        logp_change, sweeps, tally = chain.draw(target, self.tune)
        self._watch.note_faults(tally[:, FAULTS], target.take_error)
        self._watch.note_draw(target.state, tally[:, POSSIBLE], self.tune)
        totals = tally.sum(axis=0)
        return logp_change, {
            "dhmc_ratios": totals[RATIOS] + private_ratios,
            "dhmc_jumps": totals[JUMPS],
            "dhmc_kinetic_energy": chain.kinetic_energy,
            "dhmc_sweeps": sweeps,
        }


register_step(DiscreteHMC)
