"""How often warm-up lets a costly move run."""

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc.native.calls import counting, in_order
from pymc_discrete_hmc.sampler.alternation import alternation
from pymc_discrete_hmc.updates.rationed import Rationed
from pymc_discrete_hmc.updates.schedule import Schedule
from pymc_discrete_hmc.updates.update import Kernel, Update
from tests.insides import scheduled
from tests.modes.targets import run


class Pretended(Update):
    def __init__(self, cost, is_accepted):
        self.cost, self.is_accepted, self.runs = cost, is_accepted, np.zeros(1, np.int64)

    def start(self, context):
        accepted = [context.counting("dhmc_cluster_moves")] * self.is_accepted
        return Kernel(in_order(context.spending(self.cost), counting(self.runs), *accepted))

    def describe(self):
        return []


def runs_in_1000_draws(cost, is_accepted):
    move = Pretended(cost, is_accepted)
    with pm.Model() as model:
        pm.Bernoulli("z", 0.5, shape=4)
        step = scheduled(lambda parts: Schedule(Rationed(move), *alternation(parts)))
    (point,), _, _ = run(step, model, 0, 100, 1)
    before = move.runs.item()
    for _ in range(1000):
        point, _ = step.step(point)
    return move.runs.item() - before


@pytest.mark.parametrize(
    ("cost", "is_accepted", "least", "most"),
    [(10, False, 249, 251), (10, True, 499, 501), (1e5, False, 5, 20), (1e5, True, 100, 200)],
)
def test_a_move_runs_more_often_if_it_is_cheap_or_accepted(cost, is_accepted, least, most):
    assert least <= runs_in_1000_draws(cost, is_accepted) <= most
