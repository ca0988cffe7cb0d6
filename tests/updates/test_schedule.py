"""Schedules refuse unsafe orders, and a draw is one compiled call."""

import sys

import numpy as np
import pymc as pm
import pytest

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.native import calls
from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.sampler.chain import Chain
from pymc_discrete_hmc.updates.schedule import Choice, Repeat, Schedule
from pymc_discrete_hmc.updates.update import UnsafeSchedule, Update
from tests.collapse import models
from tests.exactness import perturbed_point
from tests.insides import in_rounds, sampler_of, scheduled
from tests.steps.test_collapsing import mixture

with pm.Model():
    Z, MU, TAU = (pm.Normal(name) for name in ("z", "mu", "tau"))


class Declared(Update):
    start = describe = None

    def __init__(self, moves=(), redraws=(), integrates=()):
        self.moves, self.redraws, self.integrates = map(frozenset, (moves, redraws, integrates))


COLLAPSED, GIVEN = Declared([Z], integrates=[MU]), Declared([Z])
DRAW, STEP = Declared(redraws=[MU]), Declared([MU])
SUMMED_OUT, LABELS = Declared([MU], integrates=[Z]), Declared(redraws=[Z])


def either(first, second):
    return Choice(first, second, 1.0, bool)


@pytest.mark.parametrize(
    "updates",
    [
        [COLLAPSED, DRAW, GIVEN, STEP],
        [Repeat(3, COLLAPSED), Declared([TAU], integrates=[MU]), DRAW],
        [either([COLLAPSED], [Repeat(2, GIVEN, STEP), GIVEN]), DRAW],
        [COLLAPSED, DRAW, SUMMED_OUT, LABELS],
    ],
)
def test_a_safe_order_is_accepted(updates):
    assert Schedule(*updates).updates == tuple(updates)


@pytest.mark.parametrize(
    "updates",
    [
        [COLLAPSED],
        [COLLAPSED, STEP],
        [COLLAPSED, Declared([TAU]), DRAW],
        [SUMMED_OUT, GIVEN],
        [COLLAPSED, SUMMED_OUT, DRAW, LABELS],
        [Repeat(2, GIVEN, COLLAPSED), DRAW],
        [COLLAPSED, Repeat(lambda *_: None, DRAW)],
        [either([GIVEN], [COLLAPSED]), GIVEN, DRAW],
    ],
)
def test_an_unsafe_order_is_refused(updates):
    with pytest.raises(UnsafeSchedule, match=r"'mu'|'z'"):
        Schedule(*updates)


def test_explain_prints_the_schedule():
    with mixture():
        text = scheduled(in_rounds).explain()
    assert (
        "A draw:\n  5 times:\n    Move each site among all its labels at once.\n"
        "    Overrelax 'mu', 'w'.\n  Move each site among all its labels at once.\n"
        "  Draw 'mu', 'w' exactly.\n"
    ) in text


def python_calls_within_calls(step, point):
    """For each call of compiled code in a draw, the Python functions that it calls back.

    Numba shows the profiler a frame for its own kernel, which is not one of them.
    """
    counts, depth = [], 0

    def note(frame, event, argument):
        nonlocal depth
        if event == "call" and depth and frame.f_code.co_filename != calls.__file__:
            counts[-1] += 1
        if event == "call" and (depth or frame.f_code is Call.__call__.__code__):
            counts.extend([] if depth else [0])
            depth += 1
        elif event == "return" and depth:
            depth -= 1

    sys.setprofile(note)
    try:
        step.step(point)
    finally:
        sys.setprofile(None)
    return counts


@pytest.mark.parametrize(
    ("build", "make"),
    [
        (mixture, DiscreteHMC),
        (mixture, lambda **options: scheduled(in_rounds, **options)),
        (mixture, lambda **options: DiscreteHMC(directions="count", sweeps=2, **options)),
        (models.normal_inverse_gamma, DiscreteHMC),
        (models.topics, DiscreteHMC),
    ],
)
def test_a_draw_is_one_compiled_call(build, make):
    model = build()
    step, point = make(model=model, rng=1), perturbed_point(model)
    step.stop_tuning()
    for _ in range(2):
        point, _ = step.step(point)
    assert python_calls_within_calls(step, point) == [0]


def test_chains_of_one_sampler_do_not_disturb_each_other():
    model = mixture()
    sampler = sampler_of(DiscreteHMC(model=model, directions="count", sweeps=2))

    def run(seeds):
        chains = [Chain(sampler, np.random.default_rng(seed)) for seed in seeds]
        points = [chain.start(perturbed_point(model)) for chain in chains]
        for draw in range(80):
            points = [x.draw(p, draw < 60)[0] for x, p in zip(chains, points, strict=True)]
        return points

    (alone,), (first, second) = run([1]), run([1, 2])
    np.testing.assert_equal(alone, first)
    assert not np.array_equal(first["mu"], second["mu"])
