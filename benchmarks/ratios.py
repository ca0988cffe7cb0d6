"""The cost of one ratio on the large zoo, beside the full log density and hand-written Numba.

Moves are at random sites, and a quarter of the possible ones are kept. Arguments pick models.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from numba import njit

from benchmarks.by_hand import WALKS
from benchmarks.timing import best_seconds, perturbed_start, print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.dynamics.moves import Move, make, value_at
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.intrinsics import pointer_to
from tests import zoo
from tests.insides import (
    sampler_of,
    target_of,
)

Array = np.ndarray

# Under their constraints a single site cannot move, which is found out too cheaply to be a test.
EXCHANGED = ("fixed_sum", "mallows_ranking", "shuffled_regression")


@njit(error_model="numpy")
def walk(buffer: Array, sites: Array, steps: Array, floors: Array, upper: int, width: int) -> float:
    I, total = pointer_to(buffer), 0.0
    for t in range(sites.size):
        step = steps[t] - width * (value_at(I, sites[t]) + steps[t] > upper)
        ratio = make(I, Move(sites[t], step, 0, 0))
        if ratio > floors[t]:
            total += ratio
        else:
            discard(I)
    return total


@njit(error_model="numpy")
def walk_exchanges(buffer: Array, sites: Array, floors: Array) -> None:
    """Each site trades with the next one that holds another value."""
    I = pointer_to(buffer)
    for t in range(sites.size):
        other = (t + 1) % sites.size
        while value_at(I, sites[other]) == value_at(I, sites[t]):
            other = other + 1 if other + 1 < sites.size else 0
        step = value_at(I, sites[other]) - value_at(I, sites[t])
        if not (make(I, Move(sites[t], step, sites[other], -step)) > floors[t]):
            discard(I)


def walks_for(name: str, model: Any, point: Any, count: int) -> dict[str, Callable[[], Any]]:
    rng = np.random.default_rng(0)
    # With `sweeps` given, independent sites get no table of weights, which would flatter a ratio.
    step = DiscreteHMC(model=model, collapse=False, sweeps=0, initial_point=point)
    target, space = target_of(step), sampler_of(step).space
    target.restart(sampler_of(step).density.possible_sites)
    sites = rng.integers(space.sites.lower.size, size=count)
    floors = np.where(rng.random(count) < 0.25, -np.inf, np.inf)
    if name.startswith("g_prior"):  # stay at the model size at which the full logp is timed
        floors[:] = np.inf
    if name in EXCHANGED:
        return {"ours": lambda: walk_exchanges(target.buffer, sites, floors)}
    parts = []
    for member in space.members:
        lower, is_own = int(np.min(member.support.lower)), np.isin(sites, np.r_[member.span])
        top = max(target.state[member.span].max(), lower + 10)  # for unbounded counts
        width = int(min(np.max(member.support.upper), 2 * top)) - lower + 1
        steps = rng.integers(1, width, is_own.sum())
        parts.append((sites[is_own], steps, floors[is_own], lower + width - 1, width))
    walks = {"ours": lambda: sum(walk(target.buffer, *part) for part in parts)}
    if name in WALKS:
        by_hand, state = WALKS[name](model, point), target.state.copy()
        walks["by hand"] = lambda: by_hand(state, *parts[0][:3])
        np.testing.assert_allclose(walks["by hand"](), walks["ours"](), rtol=1e-6)
    return walks


def measure(name: str) -> float:
    model = zoo.ZOO[name]("large")
    point, count = perturbed_start(model), 100 if name.startswith("g_prior") else 20_000
    if name.startswith("g_prior"):  # its cost grows with the size of the model
        point["gamma"] = np.arange(point["gamma"].size) % 2
    logp = pm.compile(model.value_vars, model.logp(), on_unused_input="ignore")
    logp.trust_input = True
    walks = walks_for(name, model, point, count)
    values = [point[v.name] for v in model.value_vars]
    seconds = best_seconds({"full": lambda: logp(*values), **walks})
    full, ours = 1e9 * seconds["full"], 1e9 * seconds["ours"] / count
    hand = 1e9 * seconds.get("by hand", 0) / count
    beside_hand = (f"{hand:.1f}", f"{ours / hand:.1f}") if hand else ("", "")
    print_row(f"`{name}`", f"{full:,.0f}", f"{ours:,.1f}", f"{full / ours:,.1f}", *beside_hand)
    return full / ours


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "DiscreteHMC: Sampling will be exact but slow")
    print_heading(
        "model", "full logp, ns", "ratio, ns", "times cheaper", "by hand, ns", "times dearer"
    )
    gains = [measure(name) for name in sys.argv[1:] or zoo.ZOO]
    print(f"\nThe median ratio is {np.median(gains):,.0f} times cheaper.")
