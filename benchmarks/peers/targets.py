"""How far ahead of each peer DiscreteHMC aims to be."""

from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

from benchmarks.peers.samplers import MIXTURES, SELECTIONS
from benchmarks.peers.scores import Ratio, Scores, bound_sign, lead


class Target(NamedTuple):
    peer: str
    where: str
    least: float
    problems: Sequence[str] = ()  # none means all
    combine: Callable[[list[float]], float] = min


def _on_each(peer: str, least: float, *problems: str) -> list[Target]:
    return [Target(peer, f"`{problem}`", least, [problem]) for problem in problems]


TARGETS = [
    Target("pymc", "the median problem", 100, combine=median),
    Target("pymc", "the worst problem", 5),
    *_on_each("jags", 5, *MIXTURES),
    *_on_each("jags", 100, *SELECTIONS),
    Target("jags", "the worst problem", 1),
    *_on_each("bms", 20, "g_prior_selection"),
    *_on_each("nutpie", 1, "easy_mixture", "overlapping_mixture"),
    Target("nutpie", "the median problem", 2, combine=median),
    Target("nutpie", "the worst problem", 0.8),
    Target("numpyro", "the worst problem", 1),
    *_on_each("gibbs", 1 / 3, "easy_mixture"),
    *_on_each("gibbs", 1, "overlapping_mixture"),
]


def measure(target: Target, scores: Scores) -> Ratio | None:
    """The figure is a bound if letting the bounds among its ratios run free would move it."""
    rows = [scores.get(problem, {}) for problem in target.problems or scores]
    ratios = [ratio for row in rows if (ratio := lead(row, target.peer))]
    if not ratios:
        return None
    value = target.combine([ratio.value for ratio in ratios])
    highest = target.combine([float("inf") if r.sign in ("≥", "?") else r.value for r in ratios])
    lowest = target.combine([0 if r.sign in ("≤", "?") else r.value for r in ratios])
    return Ratio(value, bound_sign(highest > value, lowest < value))


def verdict(target: Target, ratio: Ratio | None) -> str:
    if ratio is None:
        return "not run"
    if ratio.value >= target.least:
        return "met" if ratio.sign in ("", "≥") else "not shown"
    return "missed" if ratio.sign in ("", "≤") else "not shown"
