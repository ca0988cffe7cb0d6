"""A sweep over sites that are independent given the other variables.

Nothing is slow among such sites, so they need no momentum. Lay a site's labels around a circle,
each on an arc as long as its probability. A uniform point of the present label's arc is a uniform
point of the circle, and stays one when it is turned by any angle. A uniform angle would be a Gibbs
draw. Here it is the mean of two uniform ones, which is most often near half a turn: the law is
kept, and no function of one site is positively correlated with its last value.
"""

import math

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.tally import FAULTS, JUMPS, NEAR, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import STATE, Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    accumulate,
    as_floats,
    pointer_to,
    select,
    shifted,
)
from pymc_discrete_hmc.native.noise import low_share, random_bits, top_share
from pymc_discrete_hmc.native.vector_math import vector_exp

BLOCK = 256  # sites that go together, one label after another, so that every loop is vectorised
SPARE_ROWS = 3  # of the scratch space, beyond one for each label


@routine
def sweep_independent(
    buffer: Ints,
    tables: Ints,
    scratch: Floats,
    tally: Ints,
    probabilities: Floats,
    logp_change: Floats,
    rng: Generator,
) -> None:
    """`tables` has a row for each variable: its first site, its size, its lowest label, the number
    of its labels, and the address of its log weights."""
    I, space = pointer_to(buffer), pointer_to(scratch)
    key = int(rng.random() * 2**53)  # of the sweep's random numbers
    change = 0.0
    for variable in range(len(tables)):
        first, size = tables[variable, 0], tables[variable, 1]
        lowest, labels = tables[variable, 2], tables[variable, 3]
        events = pointer_to(tally[variable, NEAR])
        events[RATIOS] += size * (labels - 1)
        for start in range(0, size, BLOCK):
            site = first + start
            count = min(BLOCK, size - start)
            weights = shifted(as_floats(I), tables[variable, 4] + start)
            values = shifted(I, STATE + site)
            change -= _total(weights, size, values, lowest, count)
            _lay_arcs(weights, size, labels, count, space, events)
            events[JUMPS] += _turn(space, labels, values, lowest, count, key, site)
            change += _total(weights, size, values, lowest, count)
            for i in range(count if probabilities.size and labels == 2 else 0):
                probabilities[site + i] = 1.0 - _row(space, 1)[i] / _row(space, 2)[i]
    logp_change[0] += change


@inlined
def _row(space: Pointer, label: int) -> Pointer:
    """Where the label's arc begins, for each site of the block. Row 0 stays zero, and the two
    rows before it are spare."""
    return shifted(space, (label + SPARE_ROWS - 1) * BLOCK)


@inlined
def _total(weights: Pointer, size: int, values: Pointer, lowest: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total = accumulate(total, weights[(values[i] - lowest) * size + i])
    return total


@routine
def _lay_arcs(
    weights: Pointer, size: int, labels: int, count: int, space: Pointer, events: Pointer
) -> None:
    """A weight that is NaN or plus infinity is a fault, and gets no arc."""
    # LLVM would not vectorise a sum that read the row before, so it runs in a row of its own.
    top = _row(space, -1)
    running = _row(space, -2)
    faults = 0
    possible = 0
    for i in range(count):
        top[i] = -math.inf
        running[i] = 0.0
    for label in range(labels):
        row = shifted(weights, label * size)
        for i in range(count):
            top[i] = select((row[i] > top[i]) & (row[i] < math.inf), row[i], top[i])
            faults += not row[i] < math.inf
            possible += abs(row[i]) < math.inf
    for label in range(labels):
        row = shifted(weights, label * size)
        end = _row(space, label + 1)
        for i in range(count):
            # The floor keeps clear of subnormal numbers, which are slow.
            is_seen = (row[i] <= top[i]) & (row[i] - top[i] > -700.0)
            length = vector_exp(select(is_seen, row[i] - top[i], 0.0))
            end[i] = running[i] = running[i] + select(is_seen, length, 0.0)
    events[FAULTS] += faults
    events[POSSIBLE] += possible - count


@inlined
def _angle(bits: int, labels: int) -> float:
    """As a share of a whole turn. Two labels can do with less spread: a fair coin flips three times
    in four."""
    spread = select(labels == 2, 0.375, 0.5)
    return 0.5 + spread * (top_share(bits) + low_share(bits) - 1.0)


@routine
def _turn(
    space: Pointer, labels: int, values: Pointer, lowest: int, count: int, key: int, site: int
) -> int:
    """Returns the number of sites that changed."""
    point, found, whole = _row(space, -1), _row(space, -2), _row(space, labels)
    for i in range(count):
        found[i] = top_share(random_bits(key, 2 * (site + i)))
    for label in range(labels):
        begin, end = _row(space, label), _row(space, label + 1)
        for i in range(count):
            inside = begin[i] + found[i] * (end[i] - begin[i])
            point[i] = select(values[i] == lowest + label, inside, point[i])
    for i in range(count):
        turned = point[i] + whole[i] * _angle(random_bits(key, 2 * (site + i) + 1), labels)
        point[i] = select(turned < whole[i], turned, turned - whole[i])
        found[i] = 0.0
    for label in range(1, labels):
        begin = _row(space, label)
        for i in range(count):
            found[i] += select((begin[i] <= point[i]) & (begin[i] < whole[i]), 1.0, 0.0)
    jumps = 0
    for i in range(count):
        new = lowest + int(found[i])
        jumps += new != values[i]
        values[i] = new
    return jumps
