"""DiscreteHMC with its default options, which every release can run."""

from benchmarks.peers.chain import USUAL_LENGTH, Chain
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.stepping import run_steps
from pymc_discrete_hmc import DiscreteHMC

make_step = DiscreteHMC


def sample(name: str, problem: Problem, seed: int, budget: float) -> Chain:
    return run_steps(problem, make_step, seed, USUAL_LENGTH)
