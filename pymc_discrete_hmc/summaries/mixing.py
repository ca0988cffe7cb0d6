"""R-hat and effective sample size of many sites at once, with limits that allow for their number.

They are for a test of whether chains disagree, which ArviZ's cannot serve: its effective sample
size falls when they do, and so would excuse them. It also has no floor for a rare event's variance.
Figures that are only reported come from ArviZ, in `diagnostics.py`.

Arrays have the axes `(chain, draw, site)`.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special, stats

from pymc_discrete_hmc.summaries.traces import blocks, evenly_spaced

ENOUGH_ESS = 100  # the Monte Carlo error is then a tenth of the standard deviation
_HARMLESS_R_HAT = 1.02
# That of an event with probability 0.1. A rarer one needs no smaller error than that has: else one
# long visit to an unlikely value, which thousands of sites are sure to show, would be an alarm.
_LEAST_VARIANCE = 0.1 * 0.9
_LOG_ESS_ERROR = 0.25  # the standard deviation of an estimate near `ENOUGH_ESS`
_SUSPECTS = 60  # of each kind
_BATCHES = 8  # in half a chain


class Mixing(NamedTuple):
    """For each site."""

    ess: np.ndarray
    r_hat: np.ndarray
    disagrees: np.ndarray
    half_means: np.ndarray  # `(chain, 2, site)`, of the series that has the larger R-hat


def split_chains(values: np.ndarray) -> np.ndarray:
    """Each chain as two neighbouring ones, so that a drift shows as a disagreement."""
    half = values.shape[1] // 2
    halves = np.stack([values[:, :half], values[:, -half:]], axis=1)
    return halves.reshape(2 * len(values), half, *values.shape[2:])


def _within_chains(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the effective sample size, by Geyer's initial monotone sequence."""
    chains, draws, sites = series.shape
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(series - series.mean(axis=1, keepdims=True), length, axis=1)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    covariances = fft.irfft(power, length, axis=0)[: draws - draws % 2] / draws
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2, sites).sum(axis=1)).clip(0)
    variance = np.maximum(covariances[0], _LEAST_VARIANCE)
    # Centring a chain takes the variance of its mean from each lag in the sum.
    kept = np.maximum(1 - 4 * np.count_nonzero(pairs, axis=0) / draws, 0.5)
    long_run = variance - covariances[0] + (2 * pairs.sum(axis=0) - covariances[0]) / kept
    return variance, chains * draws * variance / np.maximum(long_run, variance)


def _compare_halves(series: np.ndarray, chance: float) -> Mixing:
    """Chains disagree if R-hat is large, and larger than their autocorrelation can explain."""
    halves = split_chains(series)
    count, means = len(halves), halves.mean(axis=1)
    variance, ess = _within_chains(halves)
    excess = means.var(axis=0, ddof=1) / variance
    r_hat = np.sqrt(1 - 1 / halves.shape[1] + excess)
    # Autocorrelation is an excuse only as far as it is acceptable itself.
    assumed = np.maximum(ess, min(ENOUGH_ESS, count * halves.shape[1]))
    p_value = special.fdtrc(count - 1, assumed / 3, excess * assumed / count)
    disagrees = (r_hat > _HARMLESS_R_HAT) & (p_value < chance)
    between = count * (1 + excess) / np.maximum(excess, 1e-12)
    ess = np.where(disagrees, between, np.inf)
    return Mixing(ess, r_hat, disagrees, means.reshape(len(series), 2, -1))


def mixing_of(values: np.ndarray, chance: float) -> Mixing:
    """`chance` is the rate at which a site's healthy chains may be said to disagree.

    Ranks show a difference in location, and their distance from the middle one in spread. They are
    scaled so that a binary site's two values are one apart.
    """
    flat = values.reshape(-1, values.shape[2])
    ranks = ((2 * stats.rankdata(flat, axis=0) - 1) / len(flat) - 1).reshape(values.shape)
    location, spread = (_compare_halves(x, chance / 2) for x in (ranks, 2 * np.abs(ranks)))
    return Mixing(
        np.minimum.reduce([_within_chains(ranks)[1], location.ess, spread.ess]),
        np.maximum(location.r_hat, spread.r_hat),
        location.disagrees | spread.disagrees,
        np.where(location.disagrees | ~spread.disagrees, location.half_means, spread.half_means),
    )


def least_ess(sites: int) -> float:
    """The least estimate to be expected among so many sites, if all have just enough."""
    return ENOUGH_ESS * float(np.exp(_LOG_ESS_ERROR * special.ndtri(1 / (sites + 1))))


def _suspicion(events: np.ndarray) -> np.ndarray:
    """The shares of the variance that lie between batches of draws, and between half chains."""
    chains, draws, sites = events.shape
    batches = min(_BATCHES, draws // 2)
    length = draws // (2 * batches)
    parts = events[:, draws - 2 * batches * length :].reshape(chains, 2, batches, length, sites)
    means = parts.sum(axis=3, dtype=np.int32).reshape(2 * chains, batches, sites) / length
    share = means.mean(axis=(0, 1))
    between = np.array([means.var(axis=(0, 1)), means.mean(axis=1).var(axis=0)])
    return between / np.maximum(share * (1 - share), _LEAST_VARIANCE)


def suspects(values: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """The candidate sites that mix worst, by a measure that needs neither sorting nor an FFT."""
    if len(candidates) <= 2 * _SUSPECTS:
        return candidates
    chains, draws, sites = values.shape
    scores = np.empty((2, sites))
    for block in blocks(sites, chains * draws):
        part = values[..., block]
        few = np.sort(part[:, evenly_spaced(draws, 8)].reshape(-1, part.shape[2]), axis=0)
        lower, upper = few[len(few) // 4], few[-1 - len(few) // 4]
        scores[:, block] = np.maximum(_suspicion(part > lower), _suspicion(part < upper))
    return candidates[np.unique(np.argsort(scores[:, candidates])[:, -_SUSPECTS:])]
