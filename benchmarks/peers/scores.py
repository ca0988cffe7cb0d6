"""From runs to effective samples per CPU second, and to the time that a user waits."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.peers.convergence import is_judged
from benchmarks.peers.results import Run

# The estimate from a chain with fewer effective samples misses its slow modes, and runs high.
MIN_ESS = 100


class Score(NamedTuple):
    wait: float  # the CPU seconds to the answer at the median seed, or infinity
    setup: float  # the cold compilation
    spent: float  # on a run
    is_wrong: bool  # whether its chains agree on another answer than the reference's
    rate: float  # effective samples a second, after warm-up
    ess: float
    slowest: str

    @property
    def is_bound(self) -> bool:
        return self.ess < MIN_ESS

    def seconds(self, with_setup: bool) -> float:
        return math.inf if self.is_wrong else self.wait + self.setup * with_setup


Scores = dict[str, dict[str, Score]]  # by problem and sampler


def total_ess(runs: list[Run], column: str) -> float:
    return sum(run.columns[column].ess for run in runs)


def pooled_mean(runs: list[Run], column: str) -> float:
    return float(np.mean([run.columns[column].mean for run in runs]))


def pooled_variance(runs: list[Run], column: str) -> float:
    means, variances, _ = np.transpose([run.columns[column] for run in runs])
    return float(variances.mean() + means.var())


def judged_columns(runs: list[Run]) -> list[str]:
    return [
        x for x in runs[0].columns if is_judged(x, pooled_mean(runs, x), pooled_variance(runs, x))
    ]


def score(runs: list[Run], columns: list[str], is_wrong: bool) -> Score:
    """The seeds are pooled first, since the least of many noisy estimates runs low."""
    slowest = min(columns, key=lambda column: total_ess(runs, column))
    ess = total_ess(runs, slowest)
    waits = [math.inf if run.answer_seconds is None else run.answer_seconds for run in runs]
    setup, spent = max(run.setup_seconds for run in runs), median(run.seconds for run in runs)
    rate = ess / sum(run.draw_seconds for run in runs)
    return Score(median(waits), setup, spent, is_wrong, rate, ess, slowest)
