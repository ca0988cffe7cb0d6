"""Gibbs samplers written for one model each: what a loop costs with no framework around it."""

import time

import numba
import numpy as np

from benchmarks.peers.chain import Chains, Runner, in_turn, peak_bytes
from benchmarks.peers.problems import Arrays, Problem

Array, Generator = np.ndarray, np.random.Generator

TUNE, MOST_DRAWS = 1000, 100_000


@numba.njit(error_model="numpy")
def _tally_new_labels(rng: Generator, y: Array, w: Array, mu: Array) -> tuple[Array, Array]:
    counts, sums, ladder = np.zeros(w.size), np.zeros(w.size), np.empty(w.size)
    for i in range(y.size):
        height = 0.0
        for k in range(w.size):
            height += w[k] * np.exp(-0.5 * (y[i] - mu[k]) ** 2)
            ladder[k] = height
        level, label = height * rng.random(), 0
        for k in range(w.size - 1):
            label += level > ladder[k]
        counts[label] += 1
        sums[label] += y[i]
    return counts, sums


@numba.njit(error_model="numpy")
def _mixture(
    rng: Generator, length: int, y: Array, concentration: Array, sd: float, w: Array, mu: Array
) -> tuple[Array, Array]:
    weights, means = np.empty((length, w.size)), np.empty((length, w.size))
    for t in range(length):
        counts, sums = _tally_new_labels(rng, y, w, mu)
        w, mu = weights[t], means[t]
        for k in range(w.size):
            variance = 1 / (counts[k] + sd**-2)
            mu[k] = rng.normal(variance * sums[k], np.sqrt(variance))
            w[k] = rng.standard_gamma(concentration[k] + counts[k])
        w /= w.sum()
    return weights, means


@numba.njit(error_model="numpy", fastmath=True)
def _selection(
    rng: Generator, length: int, columns: Array, y: Array, rate: float, start: Array, tau: float
) -> tuple[Array, Array]:
    """Each indicator is drawn with its coefficient summed out, and then the coefficient."""
    include, taus = np.zeros((length, start.size), np.int8), np.empty(length)
    beta, left, squares = start.copy(), y - start @ columns, (columns**2).sum(axis=1)
    for t in range(length):
        for j in range(beta.size):
            overlap = squares[j] * beta[j]
            for i in range(y.size):
                overlap += columns[j, i] * left[i]
            variance = 1 / (1 + tau * squares[j])
            mean, sd = variance * tau * overlap, np.sqrt(variance)
            against = (1 - rate) / (rate * sd) * np.exp(-0.5 * mean**2 / variance)
            include[t, j] = rng.random() * (1 + against) < 1
            new = rng.normal(mean, sd) if include[t, j] else 0.0
            change, beta[j] = new - beta[j], new
            if change != 0:
                for i in range(y.size):
                    left[i] -= change * columns[j, i]
        tau = rng.standard_gamma(1 + y.size / 2) / (1 + left @ left / 2)
        taus[t] = tau
    return include, taus


def _draws(data: dict, length: int, rng: Generator) -> Arrays:
    """A selection starts empty, and a mixture at some of its rows."""
    if "X" in data:
        given = data["X"].T.copy(), data["y"], data["rate"], np.zeros(data["X"].shape[1]), 1.0
        return dict(zip(("include", "tau"), _selection(rng, length, *given), strict=True))
    y, concentration = data["y"], data["concentration"]
    start = concentration / concentration.sum(), rng.choice(y, concentration.size)
    draws = _mixture(rng, length, y, concentration, data["prior_sd"], *start)
    return dict(zip(("w", "mu"), draws, strict=True))


def prepare(name: str, problem: Problem) -> Runner:
    def run_one(seed: int, tune: int, length: int) -> Chains:
        began = time.process_time()
        draws = _draws(problem.data, tune + length, np.random.default_rng(seed))
        each = (time.process_time() - began) / (tune + length)
        kept = {variable: rows[tune:] for variable, rows in draws.items()}
        return Chains(problem.quantities(kept), each * tune, each * length, peak_bytes())

    run_one(0, 1, 1)
    return in_turn(run_one)
