"""Getting off a cliff before the first trajectory.

On one, such as a scale of 1 for data in millions, the energy that one coordinate sheds hides the
errors of all others, which are flung far out. So each steep coordinate first follows the sign of
its own gradient. The others stay, since a search for the mode could end in the neck of a funnel.
"""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.leapfrog import Surface, evaluate
from pymc_discrete_hmc.dynamics.nuts import Tree, keep, restore
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import inlined, routine

_MAX_STRIDES = 200
_SAME_SLOPE = 0.7
# The gain that a stride must promise. A funnel's slope is at most the number of coordinates.
_STEEP, _STEEP_PER_COORDINATE = 300.0, 3.0


@routine
def climb(surface: Surface, tree: Tree, rng: Generator) -> None:
    """The surface is evaluated, before and after. The tree is only for room."""
    strides, pick = tree.ends[0, 0], tree.picks[0]
    for i in range(strides.size):
        strides[i] = math.copysign(0.5 + rng.random(), surface.gradient[i])
    for _ in range(_MAX_STRIDES):
        logp = surface.logp[0]
        keep(surface, 0.0, pick)
        if not _take_strides(surface, strides):
            return
        evaluate(surface)
        if logp < surface.logp[0] < math.inf:
            _lengthen(strides, surface, pick)
        else:
            restore(surface, pick)
            for i in range(strides.size):
                strides[i] /= 2


@inlined
def _lengthen(strides: Floats, surface: Surface, before: Floats) -> None:
    """Double those that were taken and have left their slope much as it was."""
    for i in range(strides.size):
        share = surface.gradient[i] / before[strides.size + i]
        if surface.position[i] != before[i] and share > _SAME_SLOPE:
            strides[i] *= 2


@inlined
def _take_strides(surface: Surface, strides: Floats) -> bool:
    """One that has overshot turns round and halves. Returns whether any coordinate was steep."""
    has_moved = False
    for i in range(strides.size):
        if strides[i] * surface.gradient[i] < 0:
            strides[i] /= -2
        if strides[i] * surface.gradient[i] > _STEEP + _STEEP_PER_COORDINATE * strides.size:
            surface.position[i] += strides[i]
            has_moved = True
    return has_moved
