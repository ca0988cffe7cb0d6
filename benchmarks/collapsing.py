"""Collapsing beside PyMC's default steps on the same model.

The figures are effective samples for each CPU second, warm-up included and compilation not.
Arguments pick parts: `mixture`, `selection`, `wide`.
"""

import logging
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import slow_models
from benchmarks.mixing import least_ess
from benchmarks.timing import print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from tests import zoo

_TRUSTED_ESS = 100  # below this an estimate is mostly too high, so it is given as a bound


def selection() -> Any:
    with zoo.spike_slab_linear("large") as model:
        pm.Deterministic("size", model["gamma"].sum())
    return model


def run(model: Any, name: str, step: Any, draws: int) -> tuple[float, float, float]:
    """The ESS, the CPU seconds and the mean of one chain."""
    clock: list[float] = []
    trace = pm.sample(
        draws,
        tune=min(draws // 2, 1000),
        step=step,
        model=model,
        chains=1,
        random_seed=1,
        var_names=[name],
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
    )
    series = trace.posterior[name].values[0]
    return least_ess(series), clock[-1] - clock[0], series.mean()


def compare(build: Callable[[], Any], name: str, default_draws: int) -> None:
    model, rates = build(), []
    for label, step, draws in (
        ("ours", DiscreteHMC(model=model), 2000),
        ("PyMC", None, default_draws),
    ):
        ess, seconds, mean = run(model, name, step, draws)
        bound = "at most " * (ess < _TRUSTED_ESS)
        rates.append(ess / seconds)
        print_row(
            f"`{name}`",
            label,
            draws,
            f"{mean:.3g}",
            f"{bound}{ess:.0f}",
            f"{seconds:.0f}",
            f"{rates[-1]:.3g}",
        )
    print(f"\n{'At least ' * bool(bound)}{rates[0] / rates[1]:,.0f} times as many.\n")


def wide_selection(rows: int = 1000, columns: int = 100_000) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    with pm.Model():
        include = pm.Bernoulli("include", 5 / columns, shape=columns)
        beta = pm.Normal("beta", shape=columns)
        pm.Normal(
            "y", X @ (include * beta), 1, observed=X[:, :5].sum(axis=1) + rng.normal(size=rows)
        )
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        trace = pm.sample(10, tune=10, chains=1, step=DiscreteHMC(), **options)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts in KiB
    found = np.flatnonzero(trace.posterior["include"].mean(("chain", "draw")) > 0.5)
    print(f"p = {columns:,}: peak memory is {peak / X.nbytes:.1f} times X. Selected: {found}")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    parts = sys.argv[1:] or ["mixture", "selection", "wide"]
    for part, case in {
        "mixture": (slow_models.ordinary_mixture, "larger_weight", 1200),
        "selection": (selection, "size", 600),
    }.items():
        if part in parts:
            print_heading("quantity", "sampler", "draws", "mean", "ESS", "CPU s", "ESS/s")
            compare(*case)
    if "wide" in parts:
        wide_selection()
