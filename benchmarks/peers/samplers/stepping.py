"""Timing `pm.sample` with given steps."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.peers.chain import Chains, Runner, peak_bytes, stacked
from benchmarks.peers.problems import Problem

_QUIET = {"progressbar": False, "compute_convergence_checks": False, "return_inferencedata": False}


def _clocked(step: Any, times: list[float]) -> None:
    """The clock starts with the first step, after `pm.sample` has compiled its own functions."""

    def first_step(point: dict) -> Any:
        del step.step
        times.append(time.process_time())
        return step.step(point)

    step.step = first_step


def stepping(problem: Problem, make_step: Callable[[], Any], start: dict | None = None) -> Runner:
    with problem.model as model:
        step = make_step()

    def run(seed: int, chains: int, tune: int, draws: int) -> Chains:
        times: list[float] = []
        _clocked(step, times)
        lengths = {"draws": draws, "tune": tune, "chains": chains, "cores": 1}
        trace = pm.sample(
            step=step,
            model=model,
            initvals=start,
            random_seed=seed,
            callback=lambda **_: times.append(time.process_time()),
            **lengths,
            **_QUIET,
        )
        peak, seconds = peak_bytes(), np.diff(times).reshape(chains, tune + draws)
        names = [rv.name for rv in model.free_RVs]
        each = ({name: trace.get_values(name, chains=k) for name in names} for k in range(chains))
        quantities = stacked(map(problem.quantities, each))
        return Chains(quantities, seconds[:, :tune].sum(), seconds[:, tune:].sum(), peak)

    run(0, 1, 1, 1)  # whatever is compiled on first use
    return run
