"""DiscreteHMC as every release can run it: with default options, and from the true values."""

from benchmarks.peers.chain import Runner
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.stepping import stepping
from pymc_discrete_hmc import DiscreteHMC

TUNE, MOST_DRAWS = 300, 1000
make_step = DiscreteHMC


def prepare(name: str, problem: Problem) -> Runner:
    return stepping(problem, make_step, problem.truth)
