"""Whether the samplers find the same posterior means, within their Monte Carlo errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from benchmarks.peers.results import Results, Run
from benchmarks.peers.scores import (
    MIN_ESS,
    judged_columns,
    pooled_mean,
    pooled_variance,
    reference,
    total_ess,
)

ERROR_RATE = 0.001  # of a false alarm anywhere in the report, by Bonferroni's bound


class Gap(NamedTuple):
    problem: str
    sampler: str
    reference: str
    column: str
    errors: float  # the difference of the means, in standard errors


class Agreement(NamedTuple):
    gaps: list[Gap]
    unjudged: list[tuple[str, str]]  # problem and sampler

    @property
    def limit(self) -> float:
        return -float(ndtri(ERROR_RATE / 2 / max(len(self.gaps), 1)))

    @property
    def failures(self) -> list[Gap]:
        limit = self.limit
        return [gap for gap in self.gaps if not abs(gap.errors) <= limit]


def _errors_apart(runs: list[Run], best: list[Run], column: str) -> float:
    """If both are right they share a variance, which the reference knows better."""
    shares = [sum(1 / r.columns[column].ess for r in own) / len(own) ** 2 for own in (runs, best)]
    error = np.sqrt(pooled_variance(best, column) * sum(shares))
    return float((pooled_mean(runs, column) - pooled_mean(best, column)) / error)


def _pairs(results: Results) -> Iterator[tuple[list[Run], list[Run]]]:
    for problem in results.problems():
        samplers = results.of(problem)
        best = samplers.pop(reference(samplers))
        yield from ((runs, best) for runs in samplers.values())


def check_agreement(results: Results) -> Agreement:
    """One slow quantity excuses a whole sampler, since the errors of the rest depend on it."""
    agreement = Agreement([], [])
    for runs, best in _pairs(results):
        pair, columns = (runs[0].problem, runs[0].sampler), judged_columns(best)
        sizes = [total_ess(own, column) for own in (runs, best) for column in columns]
        if min(sizes, default=0) < MIN_ESS:
            agreement.unjudged.append(pair)
            continue
        for column in columns:
            errors = _errors_apart(runs, best, column)
            agreement.gaps.append(Gap(*pair, best[0].sampler, column, errors))
    return agreement
