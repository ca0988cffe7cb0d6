"""Hand-written Numba ratios for four models of the zoo: the speed limit.

Each walk takes the same moves as the compiled one, and returns the sum of the kept log ratios.
A move is kept if its ratio is above its floor: as in a sampler, no ratio can then be skipped.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors
from scipy.special import log_softmax

from pymc_discrete_hmc.model.variables import Point

Array = np.ndarray


def _observed(model: Any) -> Array:
    return model.rvs_to_values[model["y"]].data


def _log_simplex(free: Array) -> Array:
    return log_softmax(np.concatenate([free, -free.sum(-1, keepdims=True)], -1), axis=-1)


@njit(error_model="numpy")
def _mixture(
    z: Array,
    sites: Array,
    steps: Array,
    floors: Array,
    y: Array,
    mu: Array,
    precision: Array,
    bias: Array,
) -> float:
    total = 0.0
    for t in range(sites.size):
        i = sites[t]
        a = z[i]
        b = a + steps[t] - mu.size * (a + steps[t] >= mu.size)
        ratio = bias[b] - bias[a]
        ratio += 0.5 * (precision[a] * (y[i] - mu[a]) ** 2 - precision[b] * (y[i] - mu[b]) ** 2)
        if ratio > floors[t]:
            total += ratio
            z[i] = b
    return total


def gaussian_mixture(model: Any, point: Point) -> Callable[..., float]:
    free, log_sigma = point["mu_ordered__"], point["sigma_log__"]
    mu = np.cumsum([free[0], *np.exp(free[1:])])
    data = (
        _observed(model),
        mu,
        np.exp(-2 * log_sigma),
        _log_simplex(point["w_simplex__"]) - log_sigma,
    )
    return lambda *moves: _mixture(*moves, *data)


@njit(error_model="numpy")
def _ising(z: Array, sites: Array, steps: Array, floors: Array, y: Array) -> float:
    total, side = 0.0, 48
    for t in range(sites.size):
        i = sites[t]
        row, column = divmod(i, side)
        around = 0
        if row > 0:
            around += 2 * z[i - side] - 1
        if row < side - 1:
            around += 2 * z[i + side] - 1
        if column > 0:
            around += 2 * z[i - 1] - 1
        if column < side - 1:
            around += 2 * z[i + 1] - 1
        ratio = 2 * (1 - 2 * z[i]) * (0.4 * around + y[i] * (1 / 1.5**2))
        if ratio > floors[t]:
            total += ratio
            z[i] = 1 - z[i]
    return total


def ising_grid(model: Any, point: Point) -> Callable[..., float]:
    y = _observed(model).ravel()
    return lambda *moves: _ising(*moves, y)


@njit(error_model="numpy")
def _markov(
    z: Array,
    sites: Array,
    steps: Array,
    floors: Array,
    y: Array,
    mu: Array,
    precision: float,
    log_p: Array,
) -> float:
    total = 0.0
    for t in range(sites.size):
        i = sites[t]
        a = z[i]
        b = a + steps[t] - mu.size * (a + steps[t] >= mu.size)
        ratio = 0.5 * precision * ((y[i] - mu[a]) ** 2 - (y[i] - mu[b]) ** 2)
        if i > 0:
            ratio += log_p[z[i - 1], b] - log_p[z[i - 1], a]
        if i < z.size - 1:
            ratio += log_p[b, z[i + 1]] - log_p[a, z[i + 1]]
        if ratio > floors[t]:
            total += ratio
            z[i] = b
    return total


def hmm_indexed(model: Any, point: Point) -> Callable[..., float]:
    precision = float(np.exp(-2 * point["sigma_log__"]))
    data = _observed(model), point["mu"], precision, _log_simplex(point["P_simplex__"])
    return lambda *moves: _markov(*moves, *data)


@njit(error_model="numpy", fastmath=True)
def _selection(
    z: Array,
    sites: Array,
    steps: Array,
    floors: Array,
    columns: Array,
    norms: Array,
    residual: Array,
    beta: Array,
    precision: float,
) -> float:
    total = 0.0
    for t in range(sites.size):
        j = sites[t]
        sign, fit = 1 - 2 * z[j], 0.0
        for i in range(residual.size):
            fit += columns[j, i] * residual[i]
        step = sign * beta[j]
        ratio = sign * np.log(0.02 / 0.98) + precision * step * (fit - 0.5 * step * norms[j])
        if ratio > floors[t]:
            total += ratio
            z[j] = 1 - z[j]
            for i in range(residual.size):
                residual[i] -= step * columns[j, i]
    return total


def spike_slab_linear(model: Any, point: Point) -> Callable[..., float]:
    constants = [v.data for v in ancestors([model["y"]]) if isinstance(v, Constant)]
    X, beta = max(constants, key=np.size), point["beta"]
    residual = _observed(model) - point["alpha"] - X @ (point["gamma"] * beta)
    data = X.T.copy(), (X**2).sum(0), residual, beta, float(np.exp(-2 * point["sigma_log__"]))
    return lambda *moves: _selection(*moves, *data)


WALKS = {
    walk.__name__: walk for walk in (gaussian_mixture, ising_grid, hmm_indexed, spike_slab_linear)
}
