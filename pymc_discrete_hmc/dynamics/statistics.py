"""How a move changes the statistics that momentum can follow.

The first statistics are compiled with the model. The others are linear in the sites, so they are
worked out here, and cost a local sweep nothing.
"""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.moves import Move, value_at
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, Sites, row_start
from pymc_discrete_hmc.native.buffer import CHANGE_COUNT, CHANGES, Floats, Ints
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import Pointer, as_floats, at, pointer_to, shifted

# What is measured of a variable. Of a permutation, the sites are items and the values positions.
NOTHING = 0
SUMS_BY_LABEL = 1  # for each label and column, the sum of the weights of the sites that hold it
WEIGHTED_SUMS = 2  # for each column, the sum of weight times value
SITE_VALUES = 3
LABEL_PAIRS = 4  # for each pair of labels, the net number of moves from the lower to the higher


class Statistics(NamedTuple):
    """What is measured of each variable, with room for one move's changes."""

    # For each variable.
    form: Ints
    offset: Ints  # its first statistic
    columns: Ints
    first_weight: Ints
    weights: Floats  # for each variable in turn, a row of columns for each site
    # Where `list_changes` writes.
    changed: Ints
    change: Floats


@inlined
def list_changes(
    I: Pointer, sites: Sites, statistics: Statistics, variable: int, move: Move
) -> int:
    """For a move that has just been made. Returns the number of entries, which are distinct."""
    count = 0
    listed = shifted(I, I[CHANGES])
    for k in range(I[CHANGE_COUNT]):
        count = _note(statistics, count, listed[2 * k], as_floats(listed)[2 * k + 1])
    form = at(statistics.form, variable)
    if form in (SUMS_BY_LABEL, LABEL_PAIRS):
        return _label_changes(I, sites, statistics, variable, move, count)
    if form == NOTHING:
        return count
    if at(sites.kind, variable) == PERMUTATION:
        start = row_start(sites, variable, move.site)
        distance = move.other - move.site
        forward, backward = start + value_at(I, move.other), start + value_at(I, move.site)
        move = Move(forward, distance, backward, -distance)
    return _value_changes(sites, statistics, variable, move, count)


@inlined
def _note(statistics: Statistics, count: int, statistic: int, change: float) -> int:
    pointer_to(statistics.changed)[count], pointer_to(statistics.change)[count] = statistic, change
    return count + 1


@inlined
def _weights(sites: Sites, statistics: Statistics, variable: int, site: int) -> Pointer:
    """The site's row."""
    row = (site - at(sites.first, variable)) * at(statistics.columns, variable)
    return shifted(pointer_to(statistics.weights), at(statistics.first_weight, variable) + row)


@inlined
def _label_changes(
    I: Pointer, sites: Sites, statistics: Statistics, variable: int, move: Move, count: int
) -> int:
    offset, columns = at(statistics.offset, variable), at(statistics.columns, variable)
    new = value_at(I, move.site) - at(sites.lower, move.site)
    old = new - move.step
    if at(statistics.form, variable) == LABEL_PAIRS:
        low = min(old, new)
        high = max(old, new)
        pair = high * (high - 1) // 2 + low
        return _note(statistics, count, offset + pair, 1.0 if new > old else -1.0)
    weights = _weights(sites, statistics, variable, move.site)
    for column in range(columns):
        weight = weights[column]
        count = _note(statistics, count, offset + old * columns + column, -weight)
        count = _note(statistics, count, offset + new * columns + column, weight)
    return count


@inlined
def _value_changes(
    sites: Sites, statistics: Statistics, variable: int, move: Move, count: int
) -> int:
    offset = at(statistics.offset, variable)
    if at(statistics.form, variable) == SITE_VALUES:
        offset -= at(sites.first, variable)
        count = _note(statistics, count, offset + move.site, move.step)
        if move.other_step:
            count = _note(statistics, count, offset + move.other, move.other_step)
        return count
    own = _weights(sites, statistics, variable, move.site)
    others = _weights(sites, statistics, variable, move.other)
    for column in range(at(statistics.columns, variable)):
        change = move.step * own[column] + move.other_step * others[column]
        count = _note(statistics, count, offset + column, change)
    return count
