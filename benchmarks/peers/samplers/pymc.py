"""The steps that PyMC assigns by itself."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

from benchmarks.peers.chain import Chain
from benchmarks.peers.problems import Arrays, Problem
from benchmarks.peers.samplers.ranks import footrule_costs, starting_scores
from benchmarks.peers.samplers.stepping import run_steps

_MOST = 50_000


def default_step() -> Any:
    model = pm.modelcontext(None)
    steps = instantiate_steppers(model, *assign_step_methods(model))
    return pm.CompoundStep(steps) if isinstance(steps, list) else steps


def with_latent_scores(problem: Problem) -> Problem:
    """PyMC has no permutations, but the order of independent scores is a uniform one."""
    costs = footrule_costs(problem)
    with pm.Model() as model:
        center = pt.argsort(pm.Normal("score", shape=len(costs)))
        pm.Potential("footrule", -pt.as_tensor(costs)[center, np.arange(len(costs))].sum())

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        return problem.quantities({"center": np.argsort(draws["score"], axis=1)})

    return Problem(model, problem.data, {"score": starting_scores(problem)}, quantities)


def sample(name: str, problem: Problem, seed: int, budget: float) -> Chain:
    if name == "ranking":  # NUTS, the default, cannot cross the steps; Metropolis is a bit slower
        return run_steps(with_latent_scores(problem), pm.Slice, seed, _MOST, budget)
    return run_steps(problem, default_step, seed, _MOST, budget)
