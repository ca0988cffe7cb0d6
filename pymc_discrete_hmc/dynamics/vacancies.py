"""The parameters of empty components, each as `location + scale * noise`."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.conditionals.scalars import next_log_gamma
from pymc_discrete_hmc.dynamics.conditionals.tasks import DRAW
from pymc_discrete_hmc.dynamics.slabs import STUDENT, draw_standard, log_standard
from pymc_discrete_hmc.dynamics.slices import Slices, sweep_slices
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine

# The kinds of noise, after those of `slabs`: a Gamma variable's log, and a Beta variable's logit.
LOG_GAMMA, LOGIT_BETA = STUDENT + 1, STUDENT + 2


class Vacant(NamedTuple):
    """Of one variable. The arrays but `sizes` have an entry for each of its elements."""

    kind: int
    values: Floats
    labels: Ints
    sizes: Ints  # of the clusters
    location: Floats
    scale: Floats
    shape: Floats
    second_shape: Floats
    noise: Floats
    old_noise: Floats


@routine
def count_sizes(state: Ints, sites: Ints, sizes: Ints) -> None:
    for label in range(sizes.size):
        sizes[label] = 0
    for site in sites:
        sizes[state[site]] += 1


@routine
def read_noise(x: Vacant) -> None:
    for k in range(x.values.size):
        x.noise[k] = (x.values[k] - x.location[k]) / x.scale[k]


@routine
def write_values(x: Vacant, log_jacobian: Floats) -> None:
    for k in range(x.values.size):
        if x.sizes[x.labels[k]] == 0:
            x.values[k] = x.location[k] + x.scale[k] * x.noise[k]
            log_jacobian[0] += math.log(abs(x.scale[k]))


@routine
def propose_noise(x: Vacant, logp: Floats, level: Floats, rng: Generator) -> None:
    """`level` is the log density that the proposal must reach."""
    level[0] = logp[0] - rng.standard_exponential()
    for k in range(x.values.size):
        x.old_noise[k] = old = x.noise[k]
        if x.sizes[x.labels[k]] == 0:
            new = _draw_noise(x, k, rng)
            level[0] += _log_kernel(x, k, new) - _log_kernel(x, k, old)
            x.noise[k] = new


@routine
def count_overflows(x: Vacant, logp: Floats, far: Floats, counts: Ints) -> None:
    """Of all offers, and of those that lie beyond `far` and have no finite density."""
    counts[0] += 1
    for k in range(0 if abs(logp[0]) < math.inf else x.values.size):
        if x.sizes[x.labels[k]] == 0 and not abs(x.values[k]) < far[0]:
            counts[1] += 1
            return


@routine
def judge_noise(x: Vacant, logp: Floats, level: Floats, is_refused: Ints) -> None:
    is_refused[0] = not level[0] < logp[0] < math.inf
    for k in range(x.values.size if is_refused[0] else 0):
        x.noise[k] = x.old_noise[k]


@routine
def slice_occupied(x: Vacant, slices: Slices, count: Ints, rng: Generator) -> None:
    """The other elements. They share one width, since any of them may serve any cluster."""
    for k in range(x.values.size):
        if x.sizes[x.labels[k]]:
            one = x.values[k : k + 1]
            rest = slices.evaluate, slices.logp, slices.widths, slices.travel, slices.longest
            sweep_slices(Slices(one, *rest), rng)
            count[0] += 1


@inlined
def _draw_noise(x: Vacant, k: int, rng: Generator) -> float:
    if x.kind < LOG_GAMMA:
        return draw_standard(x.kind, x.shape[k], rng)
    noise = next_log_gamma(DRAW, 0.0, x.shape[k], rng)
    if x.kind == LOGIT_BETA:
        noise -= next_log_gamma(DRAW, 0.0, x.second_shape[k], rng)
    return noise


@routine
def _log_kernel(x: Vacant, k: int, noise: float) -> float:
    if x.kind < LOG_GAMMA:
        return log_standard(x.kind, x.shape[k], noise)
    if x.kind == LOG_GAMMA:
        return x.shape[k] * noise - math.exp(noise)
    softplus = max(noise, 0.0) + math.log1p(math.exp(-abs(noise)))
    return x.shape[k] * noise - (x.shape[k] + x.second_shape[k]) * softplus
