"""The peers' models are those of the problems, with the labels summed out."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.samplers import SAMPLERS, jags_models, summed_out
from tests.exactness import logp_function, perturbed_point, point_at, state_of

pytestmark = pytest.mark.slow

# The sizes, and how many values each site takes.
TINY = {
    "close_mixture": ({"rows": 3}, 2),
    "lkj_mixture": ({"rows": 2}, 3),
    "hidden_markov": ({"length": 3}, 3),
    "multispecies_occupancy": ({"species": 2, "sites": 2}, 2),
    "n_mixture": ({"sites": 1}, 25),
    "recapture": ({"animals": 3, "occasions": 4}, 2),
}


def enumerated_logps(model, points, values):
    logp, sites = logp_function(model), state_of(model, points[0]).size
    states = np.array(list(itertools.product(range(values), repeat=sites)))
    return [logsumexp([logp(point_at(model, point, x)) for x in states]) for point in points]


@pytest.mark.parametrize("name", TINY)
def test_a_summed_density_is_the_sum_of_the_written_one(name):
    sizes, values = TINY[name]
    problem = PROBLEMS[name](**sizes)
    with pm.Model() as summed:
        summed_out.MODELS[name](problem.data)
    points = [perturbed_point(problem.model, seed) for seed in range(2)]
    expected = enumerated_logps(problem.model, points, values)
    found = list(map(logp_function(summed), points))
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-6)


@pytest.mark.parametrize(("peer", "module"), [("jags", jags_models), ("nutpie", summed_out)])
def test_a_peer_takes_the_problems_that_it_has_a_model_for(peer, module):
    assert set(filter(SAMPLERS[peer].takes, PROBLEMS)) == set(module.MODELS)
