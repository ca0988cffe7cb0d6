"""How a move changes the statistics that momentum can follow.

The first statistics are compiled with the model. The others are linear in the sites, so they are
worked out here, and cost a local sweep nothing.
"""

from typing import NamedTuple

from pymc_discrete_hmc.dynamics.moves import Move, value_at
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, Sites, row_start
from pymc_discrete_hmc.native.buffer import CHANGE_COUNT, CHANGES, Floats, Ints
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import Pointer, as_floats

# What is measured of a variable. Of a permutation, the sites are items and the values positions.
NOTHING = 0
SUMS_BY_LABEL = 1  # for each label and column, the sum of the weights of the sites that hold it
WEIGHTED_SUMS = 2  # for each column, the sum of weight times value
SITE_VALUES = 3
LABEL_PAIRS = 4  # for each pair of labels, the net number of moves from the lower to the higher


class Statistics(NamedTuple):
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
    count = I[CHANGE_COUNT]
    for k in range(count):
        entry = I[CHANGES] + 2 * k
        statistics.changed[k], statistics.change[k] = I[entry], as_floats(I)[entry + 1]
    form = statistics.form[variable]
    if form in (SUMS_BY_LABEL, LABEL_PAIRS):
        return _label_changes(I, sites, statistics, variable, move, count)
    if form == NOTHING:
        return count
    if sites.kind[variable] == PERMUTATION:
        start, distance = row_start(sites, variable, move.site), move.other - move.site
        forward, backward = start + value_at(I, move.other), start + value_at(I, move.site)
        move = Move(forward, distance, backward, -distance)
    return _value_changes(sites, statistics, variable, move, count)


@inlined
def _note(statistics: Statistics, count: int, statistic: int, change: float) -> int:
    statistics.changed[count], statistics.change[count] = statistic, change
    return count + 1


@inlined
def _weight(sites: Sites, statistics: Statistics, variable: int, site: int, column: int) -> float:
    row = (site - sites.first[variable]) * statistics.columns[variable]
    return statistics.weights[statistics.first_weight[variable] + row + column]


@inlined
def _label_changes(
    I: Pointer, sites: Sites, statistics: Statistics, variable: int, move: Move, count: int
) -> int:
    offset, columns = statistics.offset[variable], statistics.columns[variable]
    new = value_at(I, move.site) - sites.lower[move.site]
    old = new - move.step
    if statistics.form[variable] == LABEL_PAIRS:
        low, high = min(old, new), max(old, new)
        pair = high * (high - 1) // 2 + low
        return _note(statistics, count, offset + pair, 1.0 if new > old else -1.0)
    for column in range(columns):
        weight = _weight(sites, statistics, variable, move.site, column)
        count = _note(statistics, count, offset + old * columns + column, -weight)
        count = _note(statistics, count, offset + new * columns + column, weight)
    return count


@inlined
def _value_changes(
    sites: Sites, statistics: Statistics, variable: int, move: Move, count: int
) -> int:
    offset = statistics.offset[variable]
    if statistics.form[variable] == SITE_VALUES:
        offset -= sites.first[variable]
        count = _note(statistics, count, offset + move.site, move.step)
        if move.other_step:
            count = _note(statistics, count, offset + move.other, move.other_step)
        return count
    for column in range(statistics.columns[variable]):
        change = move.step * _weight(sites, statistics, variable, move.site, column)
        change += move.other_step * _weight(sites, statistics, variable, move.other, column)
        count = _note(statistics, count, offset + column, change)
    return count
