"""nutpie's NUTS on the models with their labels summed out."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from benchmarks.peers.chain import Chains, Runner, peak_bytes, stacked
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.presence import with_presence
from benchmarks.peers.samplers.summed_out import MODELS

TUNE, MOST_DRAWS = 400, 25_000


def _timed(compiled: Any, seed: int, chains: int, tune: int, draws: int) -> tuple[Any, float]:
    began, lengths = time.process_time(), {"draws": draws, "tune": tune, "chains": chains}
    trace = nutpie.sample(compiled, cores=1, seed=seed, progress_bar=False, **lengths)
    return trace, time.process_time() - began


def prepare(name: str, problem: Problem) -> Runner:
    with pm.Model() as model:
        MODELS[name](problem.data)
    compiled, names = nutpie.compile_pymc_model(model), [rv.name for rv in model.free_RVs]
    _timed(compiled, 0, 1, 2, 1)  # the first call imports and compiles more
    fixed = _timed(compiled, 0, 1, 2, 1)[1]  # making the trace, which is not timed for the others

    def run(seed: int, chains: int, tune: int, draws: int) -> Chains:
        trace, seconds = _timed(compiled, seed, chains, tune, draws)
        groups = trace.warmup_sample_stats, trace.sample_stats
        steps = np.array([float((group["n_steps"] + 1).sum()) for group in groups])
        warm_up, rest = max(seconds - fixed, 1e-3) * steps / steps.sum()
        each = [{name: trace.posterior[name].values[k] for name in names} for k in range(chains)]
        if name == "occupancy":
            rest += with_presence(problem.data, each, seed)
        return Chains(stacked(map(problem.quantities, each)), warm_up, rest, peak_bytes())

    return run
