"""Which chains stand apart from the others, and which of them have the lower log density."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pymc_discrete_hmc.summaries.mixing import mixing_of
from pymc_discrete_hmc.summaries.traces import SAMPLE, group_of, statistic_names

_CHANCE = 1e-3
_DECIMALS = 4


def named(chains: Iterable[Any]) -> str:
    names = list(map(str, chains))
    return f"chain{'s' * (len(names) > 1)} {', '.join(names)}"


def odd_chains(means: np.ndarray) -> np.ndarray:
    """A mask of the smaller group, when the chains are parted at the widest gap in their means."""
    ordered = np.sort(means)
    is_high = means > ordered[np.diff(ordered).argmax()]
    return is_high if 2 * is_high.sum() <= len(means) else ~is_high


def contrast(is_odd: np.ndarray, chains: np.ndarray) -> str:
    """The majority may be wrong, so this blames neither group."""
    return f"the draws differ between {named(chains[is_odd])} and {named(chains[~is_odd])}"


def statistics_of(idata: Any, name: str, group: str = "sample_stats") -> list[xr.DataArray]:
    """A statistic of each step that reports it, with the axes `(chain, draw)`."""
    statistics = group_of(idata, group)
    if statistics is None:
        return []
    found = []
    for known in statistic_names(statistics, name):
        draws = statistics[known]
        draws = draws if "chain" in draws.dims else draws.expand_dims("chain")
        if "draw" in draws.dims and draws.size:
            draws = draws.transpose(*SAMPLE, ...).compute()
            found += [draws[(..., *step)] for step in np.ndindex(draws.shape[2:])]
    return found


def without_rounding(logp: np.ndarray) -> np.ndarray:
    """A running sum's rounding wanders, and would give ranks to states of equal density."""
    start = np.sort(logp, axis=None)[logp.size // 2]
    return start + np.round(logp - start, _DECIMALS)


def stored_logp(idata: Any, chains: np.ndarray) -> np.ndarray | None:
    """The log density of these chains' draws, if a step has recorded it."""
    for name in ("dhmc_logp", "lp"):
        for draws in statistics_of(idata, name):
            if np.array_equal(draws["chain"], chains) and np.isfinite(draws.values).all():
                return without_rounding(draws.values.astype(float))
    return None


def poorer_chains(logp: np.ndarray) -> np.ndarray:
    """A mask of the chains whose typical log density is low even for a poor draw of the best."""
    medians = np.median(logp, axis=1)
    best = medians.argmax()
    is_poorer = medians < np.quantile(logp[best], 0.25)
    for chain in np.flatnonzero(is_poorer):
        pair = logp[[best, chain], :, None]
        is_poorer[chain] = mixing_of(pair, _CHANCE / len(logp) ** 2).disagrees[0]
    return is_poorer
