"""Timing `pm.sample` with given steps."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.peers.chain import Chain, peak_bytes, warm_up
from benchmarks.peers.problems import Problem

_MIN_DRAWS = 8


class Clock:
    """A callback that ends the warm-up at a fifth of the budget, and the run at the whole."""

    def __init__(self, step: Any, tune: int, budget: float) -> None:
        self.step, self.tune, self.budget = step, tune, budget
        self.count, self.first, self.seconds = 0, 0.0, 0.0

    def __call__(self, **_: Any) -> None:
        now = time.process_time()
        self.count, self.first = self.count + 1, self.first or now
        self.seconds = now - self.first
        if self.count < self.tune and self.seconds > self.budget / 5:
            self.tune = self.count
            self.step.stop_tuning()
        if self.seconds > self.budget and self.count >= self.tune + _MIN_DRAWS:
            raise KeyboardInterrupt  # PyMC's way to stop and keep the draws


def run_steps(
    problem: Problem, make_step: Callable[[], Any], seed: int, most: int, budget: float = np.inf
) -> Chain:
    began, tune = time.process_time(), warm_up(most)
    with problem.model:
        clock = Clock(make_step(), tune, budget)
        trace = pm.sample(
            most - tune,
            tune=tune,
            step=clock.step,
            chains=1,
            cores=1,
            initvals=problem.start,
            random_seed=seed,
            callback=clock,
            progressbar=False,
            discard_tuned_samples=False,
            compute_convergence_checks=False,
            return_inferencedata=False,
        )
    peak = peak_bytes()
    draws = {rv.name: trace.get_values(rv.name)[clock.tune :] for rv in problem.model.free_RVs}
    # The first draw compiles, so it counts as set-up, and is charged here at the others' price.
    seconds = clock.seconds * clock.count / (clock.count - 1)
    return Chain(problem.quantities(draws), clock.count, seconds, clock.first - began, peak)
