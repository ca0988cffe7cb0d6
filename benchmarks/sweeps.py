"""One draw beside one of PyMC's default step, on three large models of the zoo.

The continuous variables change before each draw, as they would beside NUTS, so our figure includes
refilling the buffer.
"""

import itertools
from collections.abc import Callable
from typing import Any

import pymc as pm

from benchmarks.timing import best_seconds, perturbed_start, print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from tests import zoo

DEFAULT_STEPS = {
    "gaussian_mixture": pm.CategoricalGibbsMetropolis,
    "ising_grid": pm.BinaryGibbsMetropolis,
    "spike_slab_linear": pm.BinaryGibbsMetropolis,
}


def drawing(step: Any, model: Any, tune: int) -> Callable[[], None]:
    point, nudges = perturbed_start(model), itertools.cycle([1e-3, -1e-3])

    def draw() -> None:
        nudge = next(nudges)
        moved = {v.name: (point[v.name] + nudge)[...] for v in model.continuous_value_vars}
        point.update(step.step(point | moved)[0])

    for _ in range(tune):
        draw()
    step.stop_tuning()
    return draw


if __name__ == "__main__":
    print_heading("model", "PyMC, µs", "DiscreteHMC, µs", "times faster")
    for name, default in DEFAULT_STEPS.items():
        with zoo.ZOO[name]("large") as model:
            ours = DiscreteHMC(sweeps=0, collapse=False, rng=1)
            theirs = default(model.discrete_value_vars, rng=1)
        seconds = best_seconds(
            {"ours": drawing(ours, model, 100), "PyMC": drawing(theirs, model, 3)}
        )
        slow, fast = 1e6 * seconds["PyMC"], 1e6 * seconds["ours"]
        print_row(f"`{name}`", f"{slow:,.0f}", f"{fast:,.0f}", f"{slow / fast:.0f}")
