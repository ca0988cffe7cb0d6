"""The random choices that set up a move: strides, partners and leaps."""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.sites import PERMUTATION, Sites, along_row
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine


@inlined
def below(count: int, rng: Generator) -> int:
    """Uniform on 0 to `count - 1`, at a fifth of the cost of `rng.integers`."""
    return min(int(rng.random() * count), count - 1)


@inlined
def log_uniform(most: float, rng: Generator) -> int:
    """From 1 to `most`, with each order of magnitude as likely as the next."""
    return int(math.exp(rng.random() * math.log(most + 1.0)))


@inlined
def pick(cumulative: Floats, rng: Generator) -> int:
    chance = rng.random() * cumulative[-1]
    k = 0
    while cumulative[k] < chance:
        k += 1
    return k


@inlined
def stride_for(scale: float, rng: Generator) -> int:
    """Drawn afresh each time: one fixed stride above 1 would skip most values."""
    return 1 + int(rng.random() * max(3.0 * scale, 2.0))


@routine
def partner_of(sites: Sites, variable: int, site: int, rng: Generator) -> int:
    """A site that a constraint may tie to this one. It can be the site itself: then no move."""
    first = sites.first[variable]
    size = sites.size[variable]
    row = sites.row[variable]
    way = below(8, rng)
    if sites.kind.size > 1 and (way == 0 or size == 1):
        other = (variable + 1 + below(sites.kind.size - 1, rng)) % sites.kind.size
        if sites.kind[other] == PERMUTATION or sites.size[other] == 0:
            return site
        return sites.first[other] + below(sites.size[other], rng)
    if way <= 2:
        distance = log_uniform(size / 2, rng)
    elif way <= 4 and row > 1:
        return along_row(sites, variable, site, 1 + below(row - 1, rng))
    elif way == 5 and size > row:  # in the same column
        distance = row * (1 + below(size // row - 1, rng))
    else:
        distance = 1 + below(max(size - 1, 1), rng)
    return first + (site - first + distance) % size


@inlined
def _leap_reach(landmark: int) -> float:
    return 2.0 * abs(landmark) + 8.0


@routine
def leap_target(landmarks: Ints, rng: Generator) -> int:
    """A value at a log-uniform distance from a landmark, which may be the landmark itself."""
    landmark = landmarks[below(landmarks.size, rng)]
    distance = log_uniform(_leap_reach(landmark), rng) - 1
    return landmark + (distance if rng.random() < 0.5 else -distance)


@routine
def leap_weight(landmarks: Ints, value: int) -> float:
    """The chance that `leap_target` gives `value`, up to a constant factor."""
    weight = 0.0
    for k in range(landmarks.size):
        distance = abs(value - landmarks[k])
        reach = _leap_reach(landmarks[k])
        if distance < reach:
            chance = math.log1p(1.0 / (distance + 1)) / math.log(reach + 1.0)
            weight += chance if distance == 0 else chance / 2
    return weight
