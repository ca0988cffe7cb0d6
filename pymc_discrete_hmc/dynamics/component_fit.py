"""Proposing the parameters of the components that a split or a merge involves.

They are fitted one at a time, from fixed values, so the fit knows nothing of their present ones.
The proposal is Student's law with 4 degrees of freedom around it, as wide as the curvature says.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.clustering import NO_LABEL
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import words_at

_MAX_STEPS = 24  # along one coordinate
_SMALL_GAIN = 0.5  # in log density, over a round


class Fit(NamedTuple):
    """Each array of parameters has those of one label after another."""

    values: Floats  # those that `evaluate` hands to the target
    widths: Floats
    old: Floats
    start: Floats
    involved: Ints
    size: int  # of one component
    evaluate: int  # the address of a call, which writes `logp`
    logp: Floats
    log_proposal: Floats
    rng: Generator


@routine
def forget(fit: Fit) -> None:
    """Give the components involved their fixed values."""
    for label in fit.involved:
        for place in range(fit.size if label != NO_LABEL else 0):
            k = label * fit.size + place
            fit.values[k], fit.widths[k] = fit.start[k], 1.0


@routine
def improve(fit: Fit, labels: int, rounds: int) -> None:
    """Fit the first few components involved. The target ends at the fit."""
    run_cell(words_at(fit.evaluate))
    best = fit.logp[0]
    for _ in range(rounds if abs(best) < math.inf else 0):
        before = best
        for turn in range(labels):
            label = fit.involved[turn]
            for k in range(fit.size if label != NO_LABEL else 0):
                best = _climb(fit, label * fit.size + k, best)
        if best < before + _SMALL_GAIN:
            break
    run_cell(words_at(fit.evaluate))


@routine
def propose(fit: Fit, is_drawn: int) -> None:
    """Draw parameters around the present ones, or take the old ones. Adds their log density."""
    total = 0.0 if abs(fit.logp[0]) < math.inf else math.nan
    for label in fit.involved:
        for place in range(fit.size if label != NO_LABEL else 0):
            k = label * fit.size + place
            value = fit.old[k]
            if is_drawn:
                value = fit.values[k] + fit.widths[k] * _quantile(fit.rng.random())
            gap = (value - fit.values[k]) / fit.widths[k]
            total += math.log(0.375 / fit.widths[k]) - 2.5 * math.log1p(gap * gap / 4)
            fit.values[k] = value
    fit.log_proposal[0] += total


@routine
def _quantile(share: float) -> float:
    root = math.sqrt(4 * share * (1 - share))
    size = 2 * math.sqrt(abs(math.cos(math.acos(root) / 3) / root - 1))
    return size if share > 0.5 else -size


@routine
def _logp_at(fit: Fit, k: int, value: float) -> float:
    fit.values[k] = value
    run_cell(words_at(fit.evaluate))
    return fit.logp[0] if fit.logp[0] < math.inf else -math.inf


@routine
def _climb(fit: Fit, k: int, best: float) -> float:
    """Stride uphill until the top is enclosed, and then close in by parabolas."""
    x, width = fit.values[k], fit.widths[k]
    for _ in range(_MAX_STEPS):
        low, high = _logp_at(fit, k, x - width), _logp_at(fit, k, x + width)
        drop = 2 * best - low - high  # 1, if the width is a normal law's deviation
        if low > best or high > best:
            x, best = (x + width, high) if high > low else (x - width, low)
            width *= 2.5
        elif not 1e-2 < drop < math.inf:
            width *= 8.0 if drop < 1.0 else 0.25
        else:
            top = x + width * (high - low) / (2 * drop)
            found = _logp_at(fit, k, top)
            if found > best:
                x, best = top, found
            width *= 1 / math.sqrt(drop) if drop < 400.0 else 0.05
            if 0.2 < drop < 10.0:
                break
    fit.values[k], fit.widths[k] = x, width
    return best
