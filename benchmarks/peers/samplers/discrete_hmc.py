"""DiscreteHMC on the whole model."""

from functools import partial

from benchmarks.peers.chain import Runner
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.stepping import stepping
from pymc_discrete_hmc import DiscreteHMC

TUNE, MOST_DRAWS = 1000, 25_000
make_step = partial(DiscreteHMC, continuous=True)


def prepare(name: str, problem: Problem) -> Runner:
    return stepping(problem, make_step)
