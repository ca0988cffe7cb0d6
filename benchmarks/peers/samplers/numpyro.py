"""NumPyro's NUTS with enumeration, in double precision.

`MCMC.run` compiles and samples in one call. To time the two apart, the same kernel runs here in a
loop that is compiled beforehand.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS

from benchmarks.peers.chain import Chains, Runner, in_turn, peak_bytes
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.enumerated import MODELS, as_in_pymc
from benchmarks.peers.samplers.presence import with_presence

TUNE, MOST_DRAWS = 500, 25_000  # it has no default, and its own examples use this warm-up
_STRETCH = 10  # iterations in one compiled call, so that one compilation serves every length


def _advance(loop: Any, state: Any, length: int) -> tuple[Any, list, float]:
    began, stretches = time.process_time(), []
    for _ in range(-(-length // _STRETCH)):
        state, draws = loop(state)
        stretches.append(draws)
    jax.block_until_ready(state)
    return state, stretches, time.process_time() - began


def prepare(name: str, problem: Problem) -> Runner:
    numpyro.set_platform("cpu")
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    kernel = NUTS(functools.partial(MODELS[name], problem.data))
    first = functools.cache(lambda seed: kernel.init(jax.random.key(seed), TUNE))
    first(0)
    constrained = kernel.postprocess_fn((), {})

    def step(state: Any, _: None) -> tuple[Any, dict[str, Any]]:
        state = kernel.sample(state, (), {})
        return state, constrained(state.z)

    stretch = jax.jit(lambda state: jax.lax.scan(step, state, length=_STRETCH))
    loop = stretch.lower(first(0)).compile()

    def run_one(seed: int, tune: int, length: int) -> Chains:
        state, _, warm_up = _advance(loop, first(seed), tune)
        _, stretches, seconds = _advance(loop, state, length)
        draws = as_in_pymc({k: np.concatenate([x[k] for x in stretches]) for k in stretches[0]})
        if name == "occupancy":
            seconds += with_presence(problem.data, [draws], seed)
        return Chains(problem.quantities(draws), warm_up, seconds, peak_bytes())

    return in_turn(run_one)
