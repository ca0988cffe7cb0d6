"""How summing out grows with a model: each problem at its usual size, and at ten times that.

Memory is the peak of Python's and NumPy's allocations over the build and a short chain. Arguments
pick rows.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from benchmarks.peers.problems import Problem, ecology, mixtures, structures
from benchmarks.timing import print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start

SIZES: dict[Callable[[int], Problem], int] = {
    mixtures.close_mixture: 1000,
    mixtures.lkj_mixture: 340,
    structures.hidden_markov: 500,
    ecology.multispecies_occupancy: 40,
    ecology.n_mixture: 150,
    ecology.recapture: 300,
}
DRAWS = 26  # enough for two choices of windows


def build_seconds(model: Any) -> float:
    start = time.process_time()
    DiscreteHMC(model=model, continuous=True)
    return time.process_time() - start


def peak_megabytes(model: Any) -> float:
    tracemalloc.start()
    step, point = DiscreteHMC(model=model, continuous=True, rng=1), default_start(model)
    for _ in range(DRAWS):
        point, _ = step.step(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def cell(small: float, large: float) -> str:
    return f"{large / small:.1f} ({small:.1f} to {large:.1f})"


def main() -> None:
    print_heading("problem", "memory, MB", "build from the cache, s")
    for make, size in SIZES.items():
        if sys.argv[1:] and make.__name__ not in sys.argv:
            continue
        models = make(size).model, make(10 * size).model
        for model in models:
            build_seconds(model)  # fills the cache
        seconds = map(build_seconds, models)
        print_row(f"`{make.__name__}`", cell(*map(peak_megabytes, models)), cell(*seconds))


if __name__ == "__main__":
    main()
