"""From the draws of a variable, or of quantities that stand for it, to a status and a cure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.summaries.chains import contrast, named, odd_chains
from pymc_discrete_hmc.summaries.mixing import ENOUGH_ESS, least_ess, mixing_of, suspects

_WORST_FIRST = ("invalid", "stuck", "unmixed", "slow", "ok", "constant")
_ROUNDING = 16  # units in the last place, by which a constant such as a sum of weights varies

MODES_CURE = (
    "Take more draws and a longer warm-up. If the chains stay apart, sample with "
    "`DiscreteHMC(continuous=True, tempering=True)`."
)


class Quantity(NamedTuple):
    values: np.ndarray  # with the axes `(chain, draw, ...)`
    name_of: Callable[[int], str]  # a site, from its place in a flattened draw
    may_rest: bool = False  # it often keeps one value while the chain moves, as a count of clusters


class Verdict(NamedTuple):
    status: str
    note: str = ""
    ess: float = np.nan
    r_hat: float = np.nan
    failures: int = 0

    @property
    def is_fine(self) -> bool:
        return self.status in ("ok", "constant")

    @property
    def mixes_badly(self) -> bool:
        return self.status in ("stuck", "unmixed", "slow")


def single(values: np.ndarray, name: str, *, may_rest: bool = False) -> Quantity:
    return Quantity(values, lambda _: name, may_rest)


def _varies(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    if lowest.dtype.kind != "f":
        return lowest < highest
    return ~np.isclose(lowest, highest, rtol=_ROUNDING * np.finfo(lowest.dtype).eps, atol=0)


class Judge(NamedTuple):
    chains: np.ndarray  # their names
    chance: float  # that the healthy chains of one variable are said to disagree

    def __call__(self, *quantities: Quantity) -> Verdict:
        """The worst verdict, with the extremes of all."""
        verdicts = [self._verdict(x, self.chance / len(quantities)) for x in quantities]
        worst = min(verdicts, key=lambda verdict: _WORST_FIRST.index(verdict.status))
        return worst._replace(
            ess=np.fmin.reduce([x.ess for x in verdicts]),
            r_hat=np.fmax.reduce([x.r_hat for x in verdicts]),
        )

    def _verdict(self, quantity: Quantity, chance: float) -> Verdict:
        values = quantity.values.reshape(*quantity.values.shape[:2], -1)
        lowest, highest = values.min(axis=(0, 1)), values.max(axis=(0, 1))
        if (missing := np.flatnonzero(np.isnan(lowest))).size:
            cure = "Drop unfinished draws, or correct the formula that gives NaN."
            return Verdict("invalid", f"{quantity.name_of(missing[0])} has NaN draws. {cure}")
        if not (varying := np.flatnonzero(_varies(lowest, highest))).size:
            return Verdict("constant", r_hat=1.0)
        sites = suspects(values, varying)
        mixing = mixing_of(values[..., sites], chance / len(varying))
        is_short = values[..., 0].size < ENOUGH_ESS
        is_slow = is_short | (mixing.ess < least_ess(len(varying)))
        status, note, failed = "ok", "", mixing.disagrees
        if failed.any():
            k = np.where(failed, mixing.r_hat, 0).argmax()
            series = None if quantity.may_rest else values[..., sites[k]]
            status, note = self._disagreement(series, mixing.half_means[..., k])
        elif (failed := is_slow).any():
            k = mixing.ess.argmin()
            status, note = "slow", _too_few(mixing.ess[k])
        if note:
            others = _others(failed.sum() - 1, is_exact=len(sites) == len(varying))
            note = f"{quantity.name_of(sites[k])}{others}: {note}"
        return Verdict(status, note, mixing.ess.min(), mixing.r_hat.max(), int(failed.sum()))

    def _disagreement(self, series: np.ndarray | None, half_means: np.ndarray) -> tuple[str, str]:
        means, drifts = half_means.mean(axis=1), np.ptp(half_means, axis=1)
        if drifts.max() >= np.ptp(means):
            return "unmixed", f"chain {self.chains[drifts.argmax()]} drifts. {MODES_CURE}"
        is_odd = odd_chains(means)
        if series is not None:
            is_still = (series == series[:, :1]).all(axis=1)
            # Most chains may rest because the posterior is certain, while one has gone astray.
            if is_still[is_odd].any() or 2 * is_still.sum() == len(series):
                stays = _stays(series[is_still, 0], self.chains[is_still])
                cure = (
                    "Sample with `DiscreteHMC(continuous=True, tempering=True)`, or reparametrise."
                )
                return "stuck", f"{stays}. {cure}"
        return "unmixed", f"{contrast(is_odd, self.chains)}. {MODES_CURE}"


def _stays(values: np.ndarray, chains: np.ndarray) -> str:
    groups = [(chains[values == value], float(value)) for value in np.unique(values)]
    return "; ".join(f"{named(x)} stay{'s' * (len(x) == 1)} at {value:.6g}" for x, value in groups)


def _too_few(ess: float) -> str:
    factor = np.ceil(2 * ENOUGH_ESS / ess)  # with a margin, since a small estimate is rough
    return f"the effective sample size is {ess:.0f}. Take about {factor:.0f} times as many draws."


def _others(count: int, *, is_exact: bool) -> str:
    return f" (and {'' if is_exact else 'at least '}{count} more)" if count else ""
