"""From runs to effective samples per CPU second, and to ratios of those."""

from typing import NamedTuple

import numpy as np

from benchmarks.peers.results import Results, Run
from benchmarks.peers.samplers import OURS

# The estimate from a chain with fewer effective samples misses its slow modes, and runs high.
MIN_ESS = 100


class Score(NamedTuple):
    rate: float
    by_seed: list[float]
    ess: float
    slowest: str

    @property
    def is_bound(self) -> bool:
        return self.ess < MIN_ESS


class Ratio(NamedTuple):
    value: float
    sign: str  # "≥" or "≤" for a bound, "?" if both rates are bounds, else empty


def total_ess(runs: list[Run], column: str) -> float:
    return sum(run.columns[column].ess for run in runs)


def pooled_mean(runs: list[Run], column: str) -> float:
    return float(np.mean([run.columns[column].mean for run in runs]))


def pooled_variance(runs: list[Run], column: str) -> float:
    means, variances, _ = np.transpose([run.columns[column] for run in runs])
    return float(variances.mean() + means.var())


def judged_columns(runs: list[Run]) -> list[str]:
    """A rare indicator's ESS is noise, and a constant has none."""
    return [
        column
        for column in runs[0].columns
        if pooled_variance(runs, column) > 0
        and (not column.startswith("include[") or 0.1 <= pooled_mean(runs, column) <= 0.9)
    ]


def reference(samplers: dict[str, list[Run]]) -> str:
    """The sampler that knows the posterior best: its slowest quantity has the largest ESS."""

    def least_ess(name: str) -> float:
        runs = samplers[name]
        return min((total_ess(runs, column) for column in judged_columns(runs)), default=0)

    return max(samplers, key=least_ess)


def score(runs: list[Run], columns: list[str]) -> Score:
    """The seeds are pooled first, since the least of many noisy estimates runs low."""
    slowest = min(columns, key=lambda column: total_ess(runs, column))
    ess, by_seed = total_ess(runs, slowest), [r.columns[slowest].ess / r.seconds for r in runs]
    return Score(ess / sum(run.seconds for run in runs), by_seed, ess, slowest)


Scores = dict[str, dict[str, Score]]  # by problem and sampler


def all_scores(results: Results) -> Scores:
    scores = {}
    for problem in results.problems():
        samplers = results.of(problem)
        best = samplers[reference(samplers)]
        columns = judged_columns(best) or list(best[0].columns)
        scores[problem] = {name: score(runs, columns) for name, runs in samplers.items()}
    return scores


def bound_sign(may_be_higher: bool, may_be_lower: bool) -> str:
    return ("", "≥", "≤", "?")[may_be_higher + 2 * may_be_lower]


def lead(row: dict[str, Score], peer: str) -> Ratio | None:
    """Our rate over the peer's, if both ran."""
    if OURS not in row or peer not in row:
        return None
    ours, theirs = row[OURS], row[peer]
    return Ratio(ours.rate / theirs.rate, bound_sign(theirs.is_bound, ours.is_bound))
