"""DiscreteHMC from the values that made the data. It shows which mode the others should find."""

from benchmarks.peers.chain import Runner
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.discrete_hmc import make_step
from benchmarks.peers.samplers.stepping import stepping

TUNE, MOST_DRAWS = 300, 5000


def prepare(name: str, problem: Problem) -> Runner:
    run = stepping(problem, make_step, problem.truth)
    return lambda seed, *lengths: run(seed + 1000, *lengths)
