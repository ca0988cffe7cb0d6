"""Simulation-based calibration of whole chains that sum sites out, each with its own warm-up.

The truth and the data come from the prior. So the truth's rank among a chain's draws is uniform,
and over all data the draws follow the prior. A correct sampler fails each test with probability
`ALPHA`, if thinned draws are independent and means over replicates are normal.

The last quantity of each model ties a parameter to the sites: a stale redraw keeps the law of each.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import ALPHA, INTERPRETED
from tests.insides import scheduled
from tests.updates.test_summed_out import run, stale

pytestmark = pytest.mark.slow

SITES, TUNE, DRAWS, THINNING = 40, 100, 200, 5


class Experiment:
    """A model in PyMC, and in NumPy a draw of its point and data, and the quantities to rank."""

    replicates = 40

    def start(self, point, y):
        """A point near this one, at which the data are possible."""
        return point


class Mixture(Experiment):
    """The weight and the means are conjugate, so warm-up also tries collapsing."""

    def build(self, data):
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=SITES)
        mu = pm.Normal("mu", [0.0, 1.0], 0.3)
        pm.Normal("y", mu[z], pt.exp(pm.Normal("log_scale", 0, 0.3)), observed=data)

    def from_prior(self, rng):
        share, mu, log_scale = rng.beta(2, 2), rng.normal([0, 1], 0.3), rng.normal(0, 0.3)
        z = rng.binomial(1, share, SITES)
        point = {"share_logodds__": special.logit(share), "mu": mu, "log_scale": log_scale, "z": z}
        return point, rng.normal(mu[z], np.exp(log_scale))

    def quantities(self, point, y):
        share, mu, z = special.expit(point["share_logodds__"]), point["mu"], point["z"]
        misfit = np.mean((y - mu[z]) ** 2) / np.exp(2 * point["log_scale"])
        return share, *mu, point["log_scale"], z.mean(), misfit, abs(share - z.mean())


class HiddenChain(Experiment):
    def build(self, data):
        z, stay = pm.Bernoulli("z", 0.5, shape=SITES), pm.Normal("stay", 1, 1)
        pm.Potential("chain", pm.logp(pm.Bernoulli.dist(logit_p=stay), pt.eq(z[1:], z[:-1])))
        pm.Logistic("y", pm.Normal("step", 2, 0.4) * z, 0.7, observed=data)

    def from_prior(self, rng):
        stay, step = rng.normal(1, 1), rng.normal(2, 0.4)
        z = (rng.integers(2) + np.cumsum(rng.random(SITES) > special.expit(stay))) % 2
        return {"stay": stay, "step": step, "z": z}, rng.logistic(step * z, 0.7)

    def quantities(self, point, y):
        stay, step, z = special.expit(point["stay"]), point["step"], point["z"]
        stays = np.mean(z[1:] == z[:-1])
        return stay, step, z.mean(), stays, np.mean((y - step * z) ** 2), abs(stay - stays)


class Abundance(Experiment):
    """An N-mixture, whose counts have no bound and are summed over windows."""

    replicates = 24  # each builds its sums again whenever warm-up moves the windows

    def build(self, data):
        z = pm.Poisson("z", pt.exp(pm.Normal("level", 1.2, 0.4)), shape=SITES // 4)
        pm.Binomial("y", z, logit_p=pm.Normal("detection", -0.5, 0.8), observed=data)

    def from_prior(self, rng):
        level, detection = rng.normal(1.2, 0.4), rng.normal(-0.5, 0.8)
        z = rng.poisson(np.exp(level), SITES // 4)
        y = rng.binomial(z, special.expit(detection))
        return {"level": level, "detection": detection, "z": z}, y

    def quantities(self, point, y):
        rate, chance, z = np.exp(point["level"]), special.expit(point["detection"]), point["z"]
        return rate, chance, z.mean(), z.max(), abs(z.mean() - rate) / np.sqrt(rate)

    def start(self, point, y):
        return point | {"z": np.maximum(point["z"], y)}


def step_with_live_data(experiment, make_step, rng):
    """Data that change in mid-chain become live, so that no replicate needs a build."""
    examples = [experiment.from_prior(rng) for _ in range(2)]
    with pm.Model() as model:
        experiment.build(pm.Data("data", examples[0][1]))
        step = make_step(continuous=True, compile_kwargs=INTERPRETED, rng=1)
    for point, y in examples:
        pm.set_data({"data": y}, model)
        step.step(point)
    assert "Draw all of 'z' exactly" in step.explain()
    return model, step


def replicates_of(experiment, count, make_step, rng):
    """The quantities of each truth, and of the draws of its chain, which starts elsewhere."""
    model, step = step_with_live_data(experiment, make_step, rng)
    for _ in range(count):
        (truth, y), (other, _) = experiment.from_prior(rng), experiment.from_prior(rng)
        pm.set_data({"data": y}, model)
        step.set_rng(rng.spawn(1)[0])
        points, _, warnings = run(step, experiment.start(other, y), DRAWS, TUNE)
        assert not [text for text in warnings if "not used" in text]
        yield experiment.quantities(truth, y), [experiment.quantities(x, y) for x in points]


def rank_p_values(truths, draws, rng):
    """Of a shift, and of a wrong spread, in each quantity's ranks."""
    thinned, truths = draws[:, ::THINNING], truths[:, None]
    below, ties = (thinned < truths).sum(axis=1), (thinned == truths).sum(axis=1) + 1
    scores = stats.norm.ppf((below + ties * rng.random(ties.shape)) / (thinned.shape[1] + 1))
    shifts = 2 * stats.norm.sf(abs(scores.sum(axis=0)) / np.sqrt(len(scores)))
    law, squares = stats.chi2(len(scores)), (scores**2).sum(axis=0)
    return *shifts, *2 * np.minimum(law.cdf(squares), law.sf(squares))


def prior_p_values(prior, draws):
    """Whether the chains' mean quantiles in the prior are the prior's own."""
    for known, found in zip(np.sort(prior.T), np.moveaxis(draws, -1, 0), strict=True):
        means = np.searchsorted(known, found).mean(axis=1)
        yield stats.ttest_ind(means, np.searchsorted(known, known), equal_var=False).pvalue


def p_value(experiment, count, make_step):
    """By Bonferroni's bound."""
    rng = np.random.default_rng(0)
    replicates = list(replicates_of(experiment, count, make_step, rng))
    truths, draws = map(np.array, zip(*replicates, strict=True))
    prior = np.array([experiment.quantities(*experiment.from_prior(rng)) for _ in range(5000)])
    found = [*rank_p_values(truths, draws, rng), *prior_p_values(prior, draws)]
    return min(found) * len(found)


def broken(**options):
    return scheduled(stale, collapse=False, **options)


EXPERIMENTS = pytest.mark.parametrize("experiment", [Mixture, HiddenChain, Abundance])


@EXPERIMENTS
def test_tuned_chains_are_calibrated(experiment):
    assert p_value(experiment(), experiment.replicates, DiscreteHMC) > ALPHA


@EXPERIMENTS
def test_a_dozen_chains_notice_a_stale_redraw(experiment):
    assert p_value(experiment(), 12, broken) < ALPHA
