"""One transition of multinomial NUTS, without recursion.

The trajectory doubles until it turns back. The spans of a subtree lie on a stack, and two of equal
length are joined as soon as both are complete, like the carries of a binary counter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.leapfrog import (
    MOMENTUM,
    Integrator,
    Surface,
    copy_floats,
    launch,
    leapfrog,
)
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import accumulate, raise_pending

DIVERGENCE = 1000.0  # an error of the energy
_ROUNDING = 1e-13  # of the energy, which may be vast at a far start

# The entries of `Tree.outcome`. The acceptance is the mean over the steps.
STEPS, DEPTH, ACCEPTANCE, ENERGY, ERROR, MAX_ERROR, DIVERGED, IS_CUT_OFF, HAS_MOVED = range(9)

_FIRST, _LAST, _SUM = range(3)  # the rows of a span: its momenta, in the order of their making
_WHOLE, _NEW = range(2)  # of picks and spans: the trajectory's, and the subtree's
_FORWARD = 1


class Tree(NamedTuple):
    """The room for a trajectory. Nothing in it is carried to the next."""

    ends: Floats  # two particles: the backward one and the forward one
    spans: Floats
    picks: Floats  # each is a position, its gradient, its log density and its energy
    outcome: Floats


def new_tree(size: int, max_depth: int) -> Tree:
    ends, spans = np.zeros((2, 3, size)), np.zeros((max_depth + 2, 3, size))
    return Tree(ends, spans, np.zeros((2, 2 * size + 2)), np.zeros(HAS_MOVED + 1))


@routine
def transition(
    surface: Surface, integrator: Integrator, tree: Tree, max_depth: Ints, rng: Generator
) -> None:
    """The surface must be evaluated at the start. It ends with the three values of the draw."""
    outcome = tree.outcome
    energy = _plant(surface, integrator, tree, rng)
    log_weight, side = 0.0, _FORWARD
    while True:
        if rng.random() < 0.5:
            side = 1 - side
            _reverse(tree.spans[_WHOLE])
        added = _grow(surface, integrator, tree, side, energy, rng)
        outcome[DEPTH] += 1
        if added == -math.inf:
            break
        if _prefers(added, log_weight, rng):
            copy_floats(tree.picks[_WHOLE], tree.picks[_NEW])
            outcome[HAS_MOVED] = True
        log_weight = _log_sum(log_weight, added)
        if _join(tree.spans[_WHOLE], tree.spans[_NEW]):
            break
        if outcome[DEPTH] >= max_depth[0]:
            outcome[IS_CUT_OFF] = True
            break
    outcome[ENERGY] = restore(surface, tree.picks[_WHOLE])
    outcome[ERROR] = outcome[ENERGY] - energy
    outcome[ACCEPTANCE] /= outcome[STEPS]


@inlined
def _plant(surface: Surface, integrator: Integrator, tree: Tree, rng: Generator) -> float:
    """Make a trajectory of the start alone. Returns its energy."""
    for k in range(tree.outcome.size):
        tree.outcome[k] = 0.0
    energy = launch(surface, integrator, tree.ends[0], rng)
    copy_floats(tree.ends[1], tree.ends[0])
    _open_span(tree.spans[_WHOLE], tree.ends[0, MOMENTUM])
    keep(surface, energy, tree.picks[_WHOLE])
    return energy


@inlined
def _grow(
    surface: Surface, integrator: Integrator, tree: Tree, side: int, start: float, rng: Generator
) -> float:
    """Add a subtree as long as the trajectory, and pick one of its states by their weights.

    Returns the log of their sum, or minus infinity if it has diverged or turned back.
    """
    particle, spans = tree.ends[side], tree.spans
    time = integrator.step_size[0] if side == _FORWARD else -integrator.step_size[0]
    log_weight, top = -math.inf, _WHOLE
    for leaf in range(1 << int(tree.outcome[DEPTH])):
        if leaf & 15 == 0:
            raise_pending()
        energy = leapfrog(surface, integrator, particle, time)
        if not _note_step(tree.outcome, energy_error(energy, start)):
            return -math.inf
        log_weight = _log_sum(log_weight, start - energy)
        if leaf == 0 or rng.random() < math.exp(start - energy - log_weight):
            keep(surface, energy, tree.picks[_NEW])
        top += 1
        _open_span(spans[top], particle[MOMENTUM])
        carries = leaf
        while carries & 1:
            carries, top = carries >> 1, top - 1
            if _join(spans[top], spans[top + 1]):
                return -math.inf
    return log_weight


@inlined
def _prefers(new: float, old: float, rng: Generator) -> bool:
    """Whether the draw moves to the subtree, by the logs of the weights. It favours the far one."""
    return new >= old or rng.random() < math.exp(new - old)


@inlined
def energy_error(energy: float, start: float) -> float:
    """It is infinite if the energy is not finite. What rounding explains is no step's fault."""
    if not abs(energy) < math.inf:
        return math.inf
    return energy - start if abs(energy - start) > _ROUNDING * abs(start) else 0.0


@inlined
def _note_step(outcome: Floats, error: float) -> bool:
    """Returns whether the trajectory may go on."""
    outcome[STEPS] += 1
    outcome[ACCEPTANCE] += math.exp(-error) if error > 0 else 1.0
    if abs(error) > abs(outcome[MAX_ERROR]):
        outcome[MAX_ERROR] = error
    outcome[DIVERGED] = error > DIVERGENCE
    return error <= DIVERGENCE


@inlined
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log(1 + math.exp(-abs(a - b)))


@inlined
def _open_span(span: Floats, momentum: Floats) -> None:
    for i in range(momentum.size):
        span[_FIRST, i] = span[_LAST, i] = span[_SUM, i] = momentum[i]


@inlined
def _reverse(span: Floats) -> None:
    for i in range(span.shape[1]):
        span[_FIRST, i], span[_LAST, i] = span[_LAST, i], span[_FIRST, i]


@routine
def _join(span: Floats, later: Floats) -> bool:
    """Extend the span. Returns whether it turns back, or either half with the other's near end."""
    a = b = c = d = e = f = 0.0
    for i in range(span.shape[1]):
        first, before, after, last = (
            span[_FIRST, i],
            span[_LAST, i],
            later[_FIRST, i],
            later[_LAST, i],
        )
        whole = span[_SUM, i] + later[_SUM, i]
        head, tail = span[_SUM, i] + after, before + later[_SUM, i]
        a, b = accumulate(a, whole * first), accumulate(b, whole * last)
        c, d = accumulate(c, head * first), accumulate(d, head * after)
        e, f = accumulate(e, tail * before), accumulate(f, tail * last)
        span[_LAST, i], span[_SUM, i] = last, whole
    return not (a > 0 and b > 0 and c > 0 and d > 0 and e > 0 and f > 0)


@routine
def keep(surface: Surface, energy: float, pick: Floats) -> None:
    size = surface.position.size
    copy_floats(pick, surface.position)
    copy_floats(pick[size:], surface.gradient)
    pick[2 * size], pick[2 * size + 1] = surface.logp[0], energy


@routine
def restore(surface: Surface, pick: Floats) -> float:
    """Returns the energy."""
    size = surface.position.size
    copy_floats(surface.position, pick[:size])
    copy_floats(surface.gradient, pick[size : 2 * size])
    surface.logp[0] = pick[2 * size]
    return pick[2 * size + 1]
