"""The coefficients of a linear predictor, listed by column, and their effects on it."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.slabs import draw_standard, log_standard
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import multiply_add

_HUGE = 1e150  # its square is finite


class Effects(NamedTuple):
    """A column's effect is `shift + multiplier * coefficient`. Its level is its indicator's value.

    The first five are tables, with a row for each level.
    """

    shift: Floats
    multiplier: Floats
    nu: Floats
    mean: Floats
    scale: Floats
    kinds: Ints  # of the priors
    sites: Ints  # negative for a column that is always in
    places: Ints  # in `values`
    levels: Ints
    values: Floats  # the variables, flattened and joined


@inlined
def effect_of(effects: Effects, j: int) -> float:
    level, value = effects.levels[j], effects.values[effects.places[j]]
    return effects.shift[level, j] + effects.multiplier[level, j] * value


@routine
def add_multiple(total: Floats, weight: float, column: Floats) -> None:
    for i in range(total.size if weight else 0):
        total[i] = multiply_add(weight, column[i], total[i])


@routine
def read_levels(effects: Effects, sites: Ints) -> None:
    for j in range(effects.sites.size):
        effects.levels[j] = sites[effects.sites[j]] if effects.sites[j] >= 0 else 1


@routine
def add_effects(effects: Effects, columns: Floats, predictor: Floats) -> None:
    for j in range(len(columns)):
        add_multiple(predictor, effect_of(effects, j), columns[j])


@routine
def measure_priors(effects: Effects, total: Floats) -> None:
    total[0] = 0.0
    for j in range(effects.sites.size):
        level = effects.levels[j]
        scale, gap = effects.scale[level, j], effects.values[effects.places[j]]
        gap -= effects.mean[level, j]
        total[0] += log_standard(effects.kinds[j], effects.nu[level, j], gap / scale)
        total[0] -= math.log(scale)


@routine
def redraw_unused(effects: Effects, rng: Generator) -> None:
    """No data see a coefficient whose multiplier is 0, so its law is its prior."""
    for j in range(effects.sites.size):
        level = effects.levels[j]
        if effects.multiplier[level, j] == 0:
            standard = draw_standard(effects.kinds[j], effects.nu[level, j], rng)
            if abs(standard) < _HUGE:
                value = effects.mean[level, j] + effects.scale[level, j] * standard
                effects.values[effects.places[j]] = value
