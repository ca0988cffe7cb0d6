"""The steps that PyMC assigns by itself."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

from benchmarks.peers.chain import Runner
from benchmarks.peers.problems import Arrays, Problem
from benchmarks.peers.samplers.ranks import footrule_costs
from benchmarks.peers.samplers.stepping import stepping

TUNE, MOST_DRAWS = 1000, 25_000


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

    return Problem(model, problem.data, {}, quantities)


def prepare(name: str, problem: Problem) -> Runner:
    if name == "ranking":  # NUTS, the default, cannot cross the steps; Metropolis is a bit slower
        return stepping(with_latent_scores(problem), pm.Slice)
    if name == "n_mixture":  # at the default start, more animals were seen than there are
        return stepping(problem, default_step, {"N": problem.data["y"].max(axis=1)})
    return stepping(problem, default_step)
