"""Whether the samplers find the reference's posterior means, within their Monte Carlo errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from benchmarks.peers.results import Results, Run
from benchmarks.peers.samplers import REFERENCE
from benchmarks.peers.scores import Scores, judged_columns, pooled_variance, score, total_ess

ERROR_RATE = 0.001  # of a false alarm anywhere in the report, by Bonferroni's bound


class Gap(NamedTuple):
    problem: str
    sampler: str
    column: str
    errors: float  # the difference of the means, in standard errors


class Agreement(NamedTuple):
    gaps: list[Gap]

    @property
    def limit(self) -> float:
        return -float(ndtri(ERROR_RATE / 2 / max(len(self.gaps), 1)))

    @property
    def failures(self) -> list[Gap]:
        limit = self.limit
        return [gap for gap in self.gaps if not abs(gap.errors) <= limit]


def _errors_apart(run: Run, reference: list[Run], column: str) -> float:
    """If both are right they share a variance."""
    own, ess = run.columns[column], total_ess(reference, column)
    mean = sum(x.columns[column].mean * x.columns[column].ess for x in reference) / ess
    error = np.sqrt(pooled_variance(reference, column) * (1 / own.ess + 1 / ess))
    return float((own.mean - mean) / error)


def check_agreement(results: Results) -> Agreement:
    """Only runs that have converged are judged."""
    gaps = []
    for run in results.runs:
        if run.sampler != REFERENCE and run.answer_seconds is not None:
            reference = results.of(run.problem)[REFERENCE]
            for column in judged_columns(reference):
                errors = _errors_apart(run, reference, column)
                gaps.append(Gap(run.problem, run.sampler, column, errors))
    return Agreement(gaps)


def all_scores(results: Results, agreement: Agreement) -> Scores:
    wrong, scores = {(gap.problem, gap.sampler) for gap in agreement.failures}, {}
    for problem in results.problems():
        samplers = results.of(problem)
        columns = judged_columns(samplers.pop(REFERENCE))
        scores[problem] = {
            name: score(runs, columns, (problem, name) in wrong) for name, runs in samplers.items()
        }
    return scores
