"""NumPyro's NUTS with enumeration, in double precision.

`MCMC.run` compiles and samples in one call. To time the two apart, the same kernel runs here in a
loop that is compiled beforehand.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS, init_to_value

from benchmarks.peers.chain import (
    PILOT_LENGTH,
    USUAL_LENGTH,
    Chain,
    affordable,
    peak_bytes,
    warm_up,
)
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.enumerated import MODELS, as_in_pymc, starting_values
from benchmarks.peers.samplers.presence import draw_presence

Draws = dict[str, Any]


def _compile(name: str, problem: Problem, length: int, seed: int) -> Callable[[], Draws]:
    start = init_to_value(values=starting_values(problem))
    kernel = NUTS(partial(MODELS[name], problem.data), init_strategy=start)
    first = kernel.init(jax.random.key(seed), warm_up(length))
    constrained = kernel.postprocess_fn((), {})

    def step(state: Any, _: None) -> tuple[Any, Draws]:
        state = kernel.sample(state, (), {})
        return state, constrained(state.z)

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=length)[1])
    return partial(loop.lower(first).compile(), first)


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(run()), time.process_time() - began


def sample(name: str, problem: Problem, seed: int, budget: float) -> Chain:
    numpyro.set_platform("cpu")
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    pilot, setup = _timed(partial(_compile, name, problem, PILOT_LENGTH, seed))
    length = affordable(budget, _timed(pilot)[1] / PILOT_LENGTH, USUAL_LENGTH)
    peak = peak_bytes()  # before the second compilation, which a user would not need
    trace, seconds = _timed(_compile(name, problem, length, seed))
    draws = {variable: rows[warm_up(length) :] for variable, rows in as_in_pymc(trace).items()}
    if name == "occupancy":
        draws["z"], more = _timed(
            partial(draw_presence, problem.data, draws, np.random.default_rng(seed))
        )
        seconds += more
    peak += sum(rows.nbytes for rows in trace.values())
    return Chain(problem.quantities(draws), length, seconds, setup, peak)
