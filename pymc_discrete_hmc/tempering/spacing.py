"""Choosing the temperatures from the log likelihoods that the replicas have seen.

`energies` has a row for each scan and a column for each replica, the hottest first.
"""

import math

import numpy as np
from scipy import optimize, special, stats

from pymc_discrete_hmc.limits import MAX_REPLICAS
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.tempering.path import HOTTEST

_REPLICAS_PER_BARRIER, _MIN_REPLICAS = 2.0, 8
_BLOCKED, _MOST_BARRIER = 0.9, 6.0  # a gap that refuses so often is measured by its two ends
_LEAST_SPREAD = 0.1
_LOWEST_ENERGY = -1e200


def first_betas(count: int) -> Floats:
    return np.maximum(np.linspace(0, 1, count) ** 4, HOTTEST)


def respaced(betas: Floats, energies: Floats, count: int | None) -> Floats:
    """Temperatures between which swaps are refused equally often. Unless there is a `count`, there
    are as many as make that about half the time."""
    energies = np.maximum(energies, _LOWEST_ENERGY)
    # The barrier for each unit of beta is the energy's spread. Its inverse is about linear in beta,
    # which places a replica well even in a gap over which a vague prior's spread falls by 1e10.
    spreads = stats.median_abs_deviation(energies, scale="normal") / math.sqrt(math.pi)
    log_spreads = np.log(spreads + _LEAST_SPREAD)
    falls = -np.diff(log_spreads)
    integrals = np.diff(betas) * np.exp(log_spreads[:-1]) / special.exprel(falls)
    refusals = refusal_rates(betas, energies)
    barriers = special.erfinv(np.clip(refusals, 1e-3, 0.99)) * 2 / math.sqrt(math.pi)
    is_blocked = refusals > _BLOCKED
    barriers = np.maximum(barriers, is_blocked * np.minimum(integrals, _MOST_BARRIER))
    totals = np.r_[0, np.cumsum(barriers)]
    count = count or _enough(totals[-1])
    places = np.interp(np.linspace(0, totals[-1], count)[1:-1], totals, np.arange(betas.size))
    gaps = places.astype(int)
    shares = places - gaps
    shares *= special.exprel(shares * falls[gaps]) / special.exprel(falls[gaps])
    return np.r_[HOTTEST, betas[gaps] + shares * np.diff(betas)[gaps], 1.0]


def _enough(barrier: float) -> int:
    return int(np.clip(_REPLICAS_PER_BARRIER * barrier + 2, _MIN_REPLICAS, MAX_REPLICAS))


def refusal_rates(betas: Floats, energies: Floats) -> Floats:
    return -np.expm1(np.minimum(-np.diff(betas) * np.diff(energies), 0)).mean(axis=0)


def log_ratios(betas: Floats, energies: Floats) -> Floats:
    """Of the normalising constants across each gap, by Bennett's method."""
    energies = np.maximum(energies, _LOWEST_ENERGY)
    pairs = zip(np.diff(betas), energies.T[:-1], energies.T[1:], strict=True)
    return np.array([_bridge(gap * hot, gap * cold) for gap, hot, cold in pairs])


def _bridge(hot: Floats, cold: Floats) -> float:
    def excess(guess: float) -> float:
        return special.expit(hot - guess).sum() - special.expit(guess - cold).sum()

    low, high = np.median(cold) - 1e3, max(hot.max(), cold.max()) + 50
    return optimize.brentq(excess, low, high, disp=False) if excess(low) > 0 > excess(high) else low
