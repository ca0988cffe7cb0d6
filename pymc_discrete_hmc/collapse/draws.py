"""Draws from the conjugate laws, and overrelaxed steps that keep those laws.

An overrelaxed step lands on the far side of the law from where it starts. Alternating such steps
with sweeps of the sites carries both along, where fresh draws would make a random walk.
"""

import functools
import math

import numpy as np
from numba import types
from numba.experimental import structref
from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import kernel, routine

_MIRROR = 0.95
_NOISE = math.sqrt(1 - _MIRROR**2)


def relaxed_normals(x: Floats, mean: Floats, precision: Floats, rng: Generator) -> Floats:
    return _relaxed_normals(x.flatten(), _flat(mean), _flat(precision), _source(rng))


def mirrored(deviation: Floats, fresh: Floats) -> Floats:
    """For any Gaussian's deviation from its mean, and a fresh draw of that."""
    return _NOISE * fresh - _MIRROR * deviation


def log_gamma_draws(shape: Floats, rng: Generator) -> Floats:
    """Logs of Gamma(shape) draws, which do not underflow."""
    return _fresh_logs(_flat(shape).copy(), _source(rng)).reshape(shape.shape)


def relaxed_log_gammas(logs: Floats, shape: Floats, rng: Generator) -> Floats:
    return _relaxed_logs(logs.flatten(), _flat(shape), _source(rng))


def relaxed_simplex(u: Floats, concentration: Floats, rng: Generator) -> Floats:
    """For rows of Dirichlet laws, in the centred logs of all components but the last."""
    return _relaxed_rows(u.flatten(), _flat(concentration), concentration.shape[1], _source(rng))


def load_kernels() -> None:
    """Compile now, so that workers inherit the kernels or find them in the cache."""
    rng, ones = np.random.default_rng(0), np.ones((1, 2))
    relaxed_log_gammas(log_gamma_draws(ones, rng), ones, rng)
    relaxed_simplex(np.zeros(1), ones, rng)
    relaxed_normals(ones, ones, ones, rng)


def _flat(x: np.ndarray) -> Floats:
    return np.asarray(x, np.float64).ravel()


@structref.register
class _SourceType(types.StructRef):
    pass


class _Source(structref.StructRefProxy):
    """A generator as one pointer. Numba needs ten microseconds to take in the generator itself."""


structref.define_proxy(_Source, _SourceType, ["rng"])


@kernel
def _new_source(rng: Generator) -> _Source:
    return _Source(rng)


_source = functools.lru_cache(maxsize=4)(_new_source)


@routine
def _fresh_log(shape: float, rng: Generator) -> float:
    """A Gamma(shape) draw is one of Gamma(shape + 1) times `U^(1/shape)`."""
    if not 0.0 < shape < math.inf:
        return math.nan
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@routine
def _relaxed_log(log_x: float, shape: float, rng: Generator) -> float:
    """By Marsaglia and Tsang, `x = d (1 + z / sqrt(9d))^3` makes `z` nearly Gaussian.

    It is mirrored as if it were, and a Metropolis test corrects for the difference.
    """
    if not 1.0 < shape < math.inf:
        return _fresh_log(shape, rng)
    d = shape - 1 / 3
    scale, log_d = math.sqrt(9 * d), math.log(d)
    old_log = log_x - log_d
    old_root = math.exp(old_log / 3)
    old_z = (old_root - 1) * scale
    z = _NOISE * rng.standard_normal() - _MIRROR * old_z
    root = 1 + z / scale
    if not root > 0:
        return log_x
    new_log = 3 * math.log(root)
    gain = 0.5 * (z * z - old_z * old_z) + d * (new_log - old_log - root**3 + old_root**3)
    return log_d + new_log if gain > -rng.standard_exponential() else log_x


@kernel
def _fresh_logs(shape: Floats, source: _Source) -> Floats:
    """In place."""
    rng = source.rng
    for k in range(shape.size):
        shape[k] = _fresh_log(shape[k], rng)
    return shape


@kernel
def _relaxed_normals(x: Floats, mean: Floats, precision: Floats, source: _Source) -> Floats:
    """In place."""
    rng = source.rng
    for k in range(x.size):
        fresh = rng.standard_normal() / math.sqrt(precision[k])
        x[k] = mean[k] + _NOISE * fresh - _MIRROR * (x[k] - mean[k])
    return x


@kernel
def _relaxed_logs(logs: Floats, shape: Floats, source: _Source) -> Floats:
    """In place."""
    rng = source.rng
    for k in range(shape.size):
        logs[k] = _relaxed_log(logs[k], shape[k], rng)
    return logs


@kernel
def _relaxed_rows(u: Floats, concentration: Floats, labels: int, source: _Source) -> Floats:
    """In place. A row times a fresh Gamma draw of its total is a row of independent Gammas."""
    rng, logs = source.rng, np.empty(labels)
    for row in range(concentration.size // labels):
        first, own = row * (labels - 1), row * labels
        logs[-1] = total = mass = mean = 0.0
        for k in range(labels - 1):
            logs[k] = u[first + k]
            logs[-1] -= logs[k]
        top = logs[0]
        for k in range(labels):
            top, total = max(top, logs[k]), total + concentration[own + k]
        for k in range(labels):
            mass += math.exp(logs[k] - top)
        shift = _fresh_log(total, rng) - top - math.log(mass)
        for k in range(labels):
            logs[k] = _relaxed_log(logs[k] + shift, concentration[own + k], rng)
            mean += logs[k] / labels
        for k in range(labels - 1):
            u[first + k] = logs[k] - mean
    return u
