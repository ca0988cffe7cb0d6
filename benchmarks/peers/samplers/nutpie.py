"""nutpie's NUTS on the models with their labels summed out."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from benchmarks.peers.chain import (
    PILOT_LENGTH,
    USUAL_LENGTH,
    Chain,
    affordable,
    peak_bytes,
    warm_up,
)
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.presence import draw_presence
from benchmarks.peers.samplers.summed_out import MODELS


def _run(compiled: Any, length: int, seed: int) -> tuple[Any, float]:
    began, tune = time.process_time(), warm_up(length)
    trace = nutpie.sample(
        compiled, draws=length - tune, tune=tune, chains=1, cores=1, seed=seed, progress_bar=False
    )
    return trace.posterior, time.process_time() - began


def sample(name: str, problem: Problem, seed: int, budget: float) -> Chain:
    with pm.Model() as model:
        MODELS[name](problem.data)
    start = {rv.name: problem.start[rv.name] for rv in model.free_RVs}
    began = time.process_time()
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    _run(compiled, 5, seed)  # the first call imports and compiles more
    setup = time.process_time() - began
    length = affordable(budget, _run(compiled, PILOT_LENGTH, seed)[1] / PILOT_LENGTH, USUAL_LENGTH)
    posterior, seconds = _run(compiled, length, seed)
    draws = {variable: posterior[variable].values[0] for variable in start}
    if name == "occupancy":
        began = time.process_time()
        draws["z"] = draw_presence(problem.data, draws, np.random.default_rng(seed))
        seconds += time.process_time() - began
    peak = peak_bytes()
    return Chain(problem.quantities(draws), length, seconds, setup, peak)
