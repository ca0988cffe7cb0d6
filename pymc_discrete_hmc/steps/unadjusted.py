"""The fast, biased approximations of Barboni, Grazzi and Zanella."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from pymc_discrete_hmc.dynamics.process.arrays import Settings
from pymc_discrete_hmc.dynamics.process.integrators import Scheme, run_scheme
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.directions import NAMED_DIRECTIONS, checked_directions
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.calls import ByName
from pymc_discrete_hmc.process.update import Gradient, Simulation
from pymc_discrete_hmc.ratios.discrete_gradient import LogpGradient
from pymc_discrete_hmc.steps import options
from pymc_discrete_hmc.steps.process import ProcessStep


class UnadjustedDiscreteHMC(ProcessStep):
    """Discrete Hamiltonian dynamics in steps of fixed size. **Its draws are biased.**

    These are the schemes of section 7.2 of Barboni, Grazzi and Zanella, "Hamiltonian dynamics for
    sampling on discrete spaces". Nothing corrects their error. The momentum is Gaussian, and
    carries on from draw to draw.

    Parameters
    ----------
    vars, directions, balance, stratified, record_momentum
        As for `EventDrivenDiscreteHMC`.
    step_size
        The process time of one step. The bias shrinks with it, unless `gradient` is set.
    n_steps
        The number of steps in a draw.
    refresh_rate
        Full refreshes of the momentum in a unit of time, or 0 for none. They are periodic, and
        each waits for the end of a step.
    integrator
        ``"leapfrog"`` or ``"euler"``.
    tau_leap
        Whether all sites move at once in a step, at the rates of the state that they leave. The
        chosen moves are made in random order. One that would make the state impossible is dropped,
        and an integer stops at the edge of its support. With False, a step simulates the jumps
        one by one, exactly, with the momentum held still.
    gradient
        Whether one gradient of the log density stands in for the ratios of all neighbours. That
        adds a bias which no step size removes, unless the log density is linear in each site.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. `compile_kwargs` applies to the operations that PyTensor runs.
    """

    name = "unadjusted_discrete_hmc"

    def __init__(
        self,
        vars: Any = None,
        *,
        directions: Any,
        step_size: float,
        n_steps: int,
        refresh_rate: float,
        integrator: str = "leapfrog",
        tau_leap: bool = True,
        gradient: bool = False,
        balance: str | Callable[[float], float] = "barker",
        stratified: bool = False,
        record_momentum: bool = False,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        options.choice("integrator", integrator, ("leapfrog", "euler"))
        self._scheme = Scheme(
            step_size=options.positive("step_size", step_size),
            steps=options.count("n_steps", n_steps),
            is_leapfrog=integrator == "leapfrog",
            tau_leap=options.flag("tau_leap", tau_leap),
        )
        self._uses_gradient = options.flag("gradient", gradient)
        settings = Settings(
            stratified=options.flag("stratified", stratified),
            refresh_rate=options.not_negative("refresh_rate", refresh_rate),
        )
        super().__init__(
            vars,
            directions=checked_directions(directions, NAMED_DIRECTIONS),
            edges=None,
            settings=settings,
            balance=balance,
            record_momentum=record_momentum,
            model=model,
            rng=rng,
            initial_point=initial_point,
            compile_kwargs=compile_kwargs,
        )
        warnings.warn(
            "UnadjustedDiscreteHMC is biased: its draws only approximate the posterior. Compare "
            "them with a run at a smaller `step_size`, or use DiscreteHMC, which is exact.",
            stacklevel=2,
        )

    def _gradient(self, density: CompiledDensity) -> Gradient | None:
        if not self._uses_gradient:
            return None
        return LogpGradient(density.graph, density.term_names)

    def _simulation(self) -> Simulation:
        scheme = self._scheme
        how = (
            f"biased, in {scheme.steps:,} {'leapfrog' if scheme.is_leapfrog else 'Euler'} steps of "
            f"{scheme.step_size:g} in each draw, "
            f"{'by τ-leaping' if scheme.tau_leap else 'jump by jump'}, "
            f"with {'gradients for' if self._uses_gradient else 'true'} ratios"
        )
        return Simulation(ByName(run_scheme), scheme, "`step_size` or `n_steps`", how)
