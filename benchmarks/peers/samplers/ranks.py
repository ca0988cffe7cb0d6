"""The ranking problem in terms of latent scores, for the peers that have no permutations."""

import numpy as np

from benchmarks.peers.problems import Problem


def footrule_costs(problem: Problem) -> np.ndarray:
    """`[item, place]`: what the log density loses if the centre puts the item in that place."""
    ranks = np.argsort(problem.data["orderings"], axis=1)
    n = ranks.shape[1]
    return problem.data["alpha"] / n * abs(ranks[:, :, None] - np.arange(n)).sum(axis=0)
