"""Build time, and how time and memory grow with the sites. Each figure has a process of its own."""

import multiprocessing
import os
import resource
import shutil
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.timing import best_seconds, print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from tests import zoo
from tests.insides import (
    target_of,
)

TYPICAL = ("gaussian_mixture", "spike_slab_linear", "logistic_selection", "hmm_indexed", "lda")
FIRST_USES = {
    "ising_grid": "the scan",
    "ssvs_switch": "a collapsed regression",
    "dawid_skene": "other families, and independent sites",
}


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def build_seconds(name: str) -> float:
    model = zoo.ZOO[name]("large")
    start = time.process_time()
    DiscreteHMC(model=model)
    return time.process_time() - start


def mixture_costs(size: int) -> tuple[float, float, float]:
    """Seconds for a draw, then bytes in the buffer and at the peak of the whole process."""
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * rng.integers(3, size=size))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=size)
        mu, sigma = pm.Normal("mu", [0, 3, 6], 5), pm.HalfNormal("sigma", shape=3)
        pm.Normal("y", mu[z], sigma[z], observed=y)
        step, point = DiscreteHMC(rng=1), default_start(model)
    for _ in range(30):
        point, _ = step.step(point)
    step.stop_tuning()
    seconds = best_seconds({"draw": lambda: point.update(step.step(point)[0])}, rounds=5)["draw"]
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts in KiB
    return seconds, target_of(step).buffer.nbytes, peak


if __name__ == "__main__":
    cache = os.environ["PYMC_DISCRETE_HMC_CACHE"] = tempfile.mkdtemp()
    for name, kernels in FIRST_USES.items():
        seconds = in_new_process(build_seconds, name)
        print(f"The first build with the kernels of {kernels}: {seconds:.1f} s")
    print()
    print_heading("model", "cold, s", "warm, s")
    for name in TYPICAL:
        print_row(f"`{name}`", *(f"{in_new_process(build_seconds, name):.1f}" for _ in range(2)))
    print()
    print_heading("sites", "draw, ms", "buffer, MB", "peak memory, MB")
    for size in (10_000, 100_000, 1_000_000):
        seconds, buffer, peak = in_new_process(mixture_costs, size)
        print_row(f"{size:,}", f"{1e3 * seconds:.1f}", f"{buffer / 1e6:.1f}", f"{peak / 1e6:,.0f}")
    shutil.rmtree(cache)
