"""Tests of a sampler against enumeration.

A correct sampler fails each comparison with probability `ALPHA`. Seeds are fixed, and are never
changed to make a test pass.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from scipy import special, stats

from pymc_discrete_hmc.model.variables import default_start

ALPHA = 1e-4

# PyTensor's own interpreter: independent of the code under test, and quick to build.
INTERPRETED = {"mode": Mode(linker="py", optimizer="fast_compile").including("stabilize")}


class Law(NamedTuple):
    states: np.ndarray  # a row for each: the discrete variables, flattened and joined
    probabilities: np.ndarray

    def numbers_of(self, states):
        """The row of each state. Those that are not listed get the number after the last."""
        rows = {state.tobytes(): k for k, state in enumerate(self.states)}
        return np.array([rows.get(x.tobytes(), len(rows)) for x in np.asarray(states, np.int64)])

    def draw(self, count, rng):
        return self.states[rng.choice(len(self.states), count, p=self.probabilities)]

    def bins(self, least):
        """Pool states, from the rarest up, into bins that each have probability `least`."""
        bins, number, mass = np.zeros(len(self.states) + 1, int), 0, 0.0
        for k in np.argsort(self.probabilities, kind="stable"):
            if mass >= least:
                number, mass = number + 1, 0.0
            bins[k], mass = number, mass + self.probabilities[k]
        if mass < least:
            bins[bins == number] = max(number - 1, 0)
        return bins, np.bincount(bins[:-1], self.probabilities)


def perturbed_point(model, seed=0, size=0.3):
    """At the default start the likelihood often ignores the discrete variables."""
    rng = np.random.default_rng(seed)
    return {
        name: np.asarray(x + size * rng.standard_normal(x.shape), x.dtype)
        if x.dtype.kind == "f"
        else x
        for name, x in default_start(model).items()
    }


def state_of(model, point):
    values = [np.ravel(point[v.name]) for v in model.discrete_value_vars]
    return np.concatenate(values).astype(np.int64)


def point_at(model, point, state):
    point, first = dict(point), 0
    for variable in model.discrete_value_vars:
        old = point[variable.name]
        point[variable.name] = state[first : first + old.size].reshape(old.shape).astype(old.dtype)
        first += old.size
    return point


def logp_function(model):
    """The model's log density at a point. An index out of range is an impossible state."""
    logp = pm.compile(model.value_vars, model.logp(), on_unused_input="ignore", **INTERPRETED)

    def evaluate(point):
        try:
            with np.errstate(all="ignore"):
                return float(logp(*(point[v.name] for v in model.value_vars)))
        except IndexError:
            return -np.inf

    return evaluate


def enumerate_law(model, point, values):
    """The law of the discrete variables given the rest of `point`.

    `values` has, for each variable, a range for its sites or a list of its whole values.
    """
    choices = []
    for variable in model.discrete_value_vars:
        given, size = values[variable.name], point[variable.name].size
        choices.append(itertools.product(given, repeat=size) if isinstance(given, range) else given)
    joined = [np.concatenate([np.ravel(x) for x in xs]) for xs in itertools.product(*choices)]
    states, logp = np.array(joined, np.int64), logp_function(model)
    logps = np.array([logp(point_at(model, point, state)) for state in states])
    is_possible = np.isfinite(logps)
    return Law(states[is_possible], special.softmax(logps[is_possible]))


def independent_p_value(law, states):
    """Pearson's test, for independent states."""
    bins, probabilities = law.bins(10 / len(states))
    assert len(probabilities) > 1, "the law is too concentrated to test"
    counts = np.bincount(bins[law.numbers_of(states)], minlength=len(probabilities))
    return stats.chisquare(counts, probabilities / probabilities.sum() * len(states)).pvalue


def normal_p_value(momenta):
    """Whether independent rows are standard normal in each column, by Bonferroni's bound."""
    columns = np.atleast_2d(np.transpose(momenta))
    return min(stats.kstest(column, "norm").pvalue for column in columns) * len(columns)


def uncorrelated_p_value(states, momenta):
    """Whether standard normal momenta are independent of the states, by Bonferroni's bound."""
    centred = states - states.mean(axis=0)
    scores = (centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)).T @ momenta
    return 2 * stats.norm.sf(abs(scores).max()) * scores.size


def batch_p_value(series, expected, batches=400):
    """Hotelling's test on batch means. It allows for correlation much shorter than a batch."""
    series = np.asarray(series, float).reshape(len(series), -1)
    means = series[: len(series) // batches * batches].reshape(batches, -1, series.shape[1]).mean(1)
    gap, covariance = means.mean(0) - expected, np.atleast_2d(np.cov(means.T))
    if np.linalg.matrix_rank(covariance) < gap.size:  # some quantity never varied
        return 0.0
    distance = batches * gap @ np.linalg.solve(covariance, gap)
    ratio = distance * (batches - gap.size) / (gap.size * (batches - 1))
    return stats.f.sf(ratio, gap.size, batches - gap.size)


def long_run_p_value(law, states, least=1 / 125):
    """Whether one chain's joint frequencies are the law's."""
    bins, probabilities = law.bins(least)
    assert len(probabilities) > 1, "the law is too concentrated to test"
    indicators = bins[law.numbers_of(states), None] == np.arange(1, len(probabilities))
    return batch_p_value(indicators, probabilities[1:])


def run_chain(step, model, point, draws=20_000, tune=200):
    """The states that a step visits from one start, with all other variables held still."""
    for _ in range(tune):
        point, _ = step.step(point)
    step.stop_tuning()
    names, states = [v.name for v in model.discrete_value_vars], []
    for _ in range(draws):
        point, _ = step.step(point)
        states.append(np.concatenate([point[name].ravel() for name in names]))
    return np.array(states, np.int64)
