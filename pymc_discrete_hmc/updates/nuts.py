"""NUTS on continuous variables, under any smooth density."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics import nuts
from pymc_discrete_hmc.dynamics.leapfrog import Surface, evaluate
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, in_order, repeated
from pymc_discrete_hmc.tuning.nuts import Adaptation, NutsTuner, get_ready, learn, new_adaptation
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.smooth import Linked, SmoothDensity, loading, storing
from pymc_discrete_hmc.updates.update import Kernel, Update, listed


class NutsSettings(NamedTuple):
    """The user's, checked."""

    target_accept: float = 0.8
    max_treedepth: int = 10


class _Statistics(NamedTuple):
    """One number each. All are of a draw's last transition, but for the first three."""

    n_steps: Ints  # in all its transitions
    diverging: Ints  # in any
    divergences: Ints  # the draws since warm-up that were diverging
    tree_depth: Ints
    reached_max_treedepth: Ints
    step_size: Floats
    acceptance_rate: Floats
    energy: Floats
    energy_error: Floats
    max_energy_error: Floats


# A sampler whose schedule has a `Nuts` must have these.
NUTS_STATISTICS: dict[str, type] = {f"dhmc_{name}": np.float64 for name in _Statistics._fields} | {
    "dhmc_n_steps": np.int64,
    "dhmc_diverging": np.bool_,
    "dhmc_divergences": np.int64,
    "dhmc_tree_depth": np.int64,
    "dhmc_reached_max_treedepth": np.bool_,
}


class Nuts(Update):
    """One transition. Other updates may change the density between two of them."""

    min_warm_up = 100

    def __init__(self, density: SmoothDensity, settings: NutsSettings) -> None:
        self.density = density
        self.settings = settings
        self.moves = frozenset(density.moves)
        self.integrates = density.integrates

    def start(self, context: Context) -> Kernel:
        linked, state = self.density.link(context), context.state
        size = linked.position.size
        adaptation = context.remember(lambda: new_adaptation(size, *self.settings))
        if adaptation.integrator.scale.size != size:
            raise ValueError(f"The `sampling_state` has other shapes for {listed(self.moves)}.")
        run = in_order(linked.prepare, self._moving(linked, adaptation, context))
        if linked.store:
            run = in_order(run, linked.store)
        else:
            arguments = self.density.moves, state, linked.position
            run = in_order(loading(*arguments), run, storing(*arguments))
        return Kernel(run, (NutsTuner(adaptation),))

    def _moving(self, linked: Linked, adaptation: Adaptation, context: Context) -> Call:
        """From the start in `linked.position` to the draw there."""
        arrays = linked.position, linked.gradient, linked.logp
        surface = Surface(*arrays, linked.evaluate.cell, np.zeros(1, np.int64))
        tree = nuts.new_tree(linked.position.size, self.settings.max_treedepth)
        integrator, is_tuning, rng = adaptation.integrator, adaptation.is_on, context.rng
        statistics = _Statistics(*map(context.statistic, NUTS_STATISTICS))
        total = context.shared(Nuts, lambda: context.remember(lambda: np.zeros(1, np.int64)))
        can_start = np.zeros(1, np.int64)
        transition = repeated(
            can_start,
            repeated(is_tuning, Call(get_ready, adaptation, surface, tree, rng)),
            Call(nuts.transition, surface, integrator, tree, adaptation.max_depth, rng),
            Call(_report, statistics, tree.outcome, integrator.step_size, is_tuning, total),
            repeated(is_tuning, Call(learn, adaptation, surface, tree.outcome)),
            Call(_spend, context.cost, surface.evaluations, linked.cost),
        )
        begin = Call(_begin, surface, can_start, statistics, is_tuning, total, keeps=linked)
        return in_order(begin, transition)

    def describe(self) -> list[str]:
        summed = f", with {listed(self.integrates)} summed out" if self.integrates else ""
        details = [f"  {line}" for line in self.density.describe()]
        return [f"Move {listed(self.moves)} by NUTS{summed}.", *details]

    def layout(self) -> Any:
        return self.describe(), self.settings


@routine
def _begin(
    surface: Surface, can_start: Ints, statistics: _Statistics, is_tuning: Ints, total: Ints
) -> None:
    """The density may not be finite where a collapsed parent has underflowed. No trajectory ever
    ends at such a state, so it is exact to stay there. That counts as a divergence."""
    surface.evaluations[0] = 0
    evaluate(surface)
    can_start[0] = abs(surface.logp[0]) < math.inf
    _count_divergence(statistics, not can_start[0], is_tuning, total)


@routine
def _count_divergence(
    statistics: _Statistics, has_diverged: bool, is_tuning: Ints, total: Ints
) -> None:
    if has_diverged and not statistics.diverging[0]:
        statistics.diverging[0] = True
        total[0] += not is_tuning[0]
    statistics.divergences[0] = total[0]


@routine
def _report(
    statistics: _Statistics, outcome: Floats, step_size: Floats, is_tuning: Ints, total: Ints
) -> None:
    _count_divergence(statistics, outcome[nuts.DIVERGED] != 0, is_tuning, total)
    statistics.n_steps[0] += int(outcome[nuts.STEPS])
    statistics.tree_depth[0] = int(outcome[nuts.DEPTH])
    statistics.reached_max_treedepth[0] = outcome[nuts.IS_CUT_OFF] and not is_tuning[0]
    statistics.step_size[0] = step_size[0]
    statistics.acceptance_rate[0] = outcome[nuts.ACCEPTANCE]
    statistics.energy[0] = outcome[nuts.ENERGY]
    statistics.energy_error[0] = outcome[nuts.ERROR]
    statistics.max_energy_error[0] = outcome[nuts.MAX_ERROR]


@routine
def _spend(total: Floats, evaluations: Ints, cost: Floats) -> None:
    total[0] += evaluations[0] * cost[0]
