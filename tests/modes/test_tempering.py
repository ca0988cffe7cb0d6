"""Tempering against exact weights and evidences.

Each estimate must lie within `LIMIT` of its standard errors, which a correct sampler fails to do
with a probability of about `ALPHA`.
"""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

from pymc_discrete_hmc import DiscreteHMC, log_evidence
from pymc_discrete_hmc.dynamics import swaps
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.tempering import spacing, update
from tests.exactness import ALPHA
from tests.kernels import recompiled
from tests.modes.targets import Target, far_shifts, magnet, rival_sets, run, two_orderings
from tests.sampling import sample

LIMIT = stats.norm.isf(ALPHA / 2)


def trace_of(*chains):
    names = [name for name in chains[0] if name.startswith("dhmc_")]
    columns = {name: (("chain", "draw"), np.array([x[name] for x in chains])) for name in names}
    return xr.DataTree.from_dict({"sample_stats": xr.Dataset(columns)})


def tempered(target, draws=1500, tune=250, **options):
    step = DiscreteHMC(continuous=True, model=target.model, **({"tempering": True} | options))
    points, columns, warnings = run(step, target.model, 1, tune, draws)
    return np.array([target.in_mode(point) for point in points], float), columns, warnings


def p_value_of_weight(inside, target):
    batches = inside.reshape(25, -1).mean(axis=1)
    return stats.ttest_1samp(batches, target.weight).pvalue


def overlapping_mixture():
    """Its weights and means can be collapsed. Its modes are relabellings, of unequal weight."""
    y, centres = np.array([-2.1, -1.8, -2.4, 2.2, 1.9, 2.0, 0.1]), np.array([-0.4, 0.4])
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", [1.0, 2.0]), shape=7)
        pm.Normal("y", pm.Normal("mu", centres, 2.0)[z], 0.6, observed=y)
    states = (np.arange(2**7)[:, None] >> np.arange(7)) & 1
    log_weights = special.betaln(8 - states.sum(1), 2 + states.sum(1)) - special.betaln(1, 2)
    for k, state in enumerate(states):
        covariance = 4.0 * (state[:, None] == state) + 0.36 * np.eye(7)
        log_weights[k] += stats.multivariate_normal.logpdf(y, centres[state], covariance)
    weight = special.softmax(log_weights) @ states[:, 0]
    return Target(model, lambda point: point["z"][0], weight, special.logsumexp(log_weights))


def constrained_counts():
    """The data rule out much of the prior."""
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 5.0), 0.5, observed=[6, 3])
    n = np.arange(60)
    log_weights = stats.poisson.logpmf(n, 5) + stats.binom.logpmf([[6], [3]], n, 0.5).sum(axis=0)
    weight = special.softmax(log_weights)[8:].sum()
    return Target(model, lambda point: point["n"] >= 8, weight, special.logsumexp(log_weights))


def vague_shifts():
    return far_shifts(lambda: pm.Logistic("shift", 0, 1000))


slow = pytest.mark.slow
CASES = [
    pytest.param(magnet, {}),
    pytest.param(constrained_counts, {}),
    pytest.param(rival_sets, {}, marks=slow),
    pytest.param(two_orderings, {"tempering": 6}, marks=slow),
    pytest.param(far_shifts, {}, marks=slow),
    pytest.param(vague_shifts, {}, marks=slow),
    pytest.param(overlapping_mixture, {}, marks=slow),
    pytest.param(overlapping_mixture, {"collapse": False}, marks=slow),
]


@pytest.mark.parametrize(("build", "options"), CASES)
def test_weights_and_evidence_are_exact(build, options):
    target = build()
    inside, columns, warnings = tempered(target, **options)
    assert p_value_of_weight(inside, target) > ALPHA
    estimate, error = log_evidence(trace_of(columns))
    assert abs(estimate - target.log_evidence) < LIMIT * error
    assert error < 0.15
    assert warnings == []
    assert columns["dhmc_replicas"][0] == options.get("tempering", columns["dhmc_replicas"][-1])


@inlined
def swap_upward_only(ladder, k):
    for i in range(ladder.sites.shape[1]):
        ladder.sites[k, i] = ladder.sites[k + 1, i]
    ladder.is_new[k] = True


@slow
@pytest.mark.filterwarnings("ignore:The chains made only")
def test_a_swap_that_copies_is_noticed(monkeypatch):
    monkeypatch.setattr(
        update, "offer_swaps", recompiled(swaps, _swap=swap_upward_only).offer_swaps
    )
    target = magnet()
    inside, columns, _ = tempered(target)
    estimate, error = log_evidence(trace_of(columns))
    assert not p_value_of_weight(inside, target) > ALPHA
    assert abs(estimate - target.log_evidence) > LIMIT * error


@slow
def test_an_improper_prior_gives_weights_but_no_evidence():
    target = far_shifts(lambda: pm.Flat("shift"))
    inside, columns, _ = tempered(target)
    assert target.weight == pytest.approx(0.3)
    assert p_value_of_weight(inside, target) > ALPHA
    with pytest.raises(ValueError, match="proper prior"):
        log_evidence(trace_of(columns))


def test_data_that_rule_out_the_whole_prior_give_no_evidence():
    with pm.Model() as model:
        pm.Bernoulli("y", 0.9 * pm.Bernoulli("z", 0.5, shape=40), observed=np.arange(40) < 30)
    _, columns, _ = tempered(Target(model, lambda point: 0, 0, 0), draws=50, tune=20)
    with pytest.raises(ValueError, match="rule out nearly all draws"):
        log_evidence(trace_of(columns))


def observed_parent():
    k = pm.Binomial("k", pm.Poisson("N", 20, observed=12), 0.7)
    pm.Normal("y", k, 1, observed=8.0)
    likelihood = stats.binom.pmf(np.arange(13), 12, 0.7) @ stats.norm.pdf(8, np.arange(13))
    return stats.poisson.logpmf(12, 20) + np.log(likelihood)


def sparse_weights():
    z = pm.Categorical("z", pm.Dirichlet("w", np.full(3, 0.02)))
    pm.Normal("y", z + pm.Bernoulli("b", pm.Beta("p", 0.05, 0.05)), 1, observed=0.0)
    return np.log(stats.norm.pdf([0, 1, 1, 2, 2, 3]).mean())


def vague_log_link():
    a = pm.Normal("a", 0, 1000)
    pm.Poisson("y", pt.exp(a + pm.Bernoulli("z", 0.5)), observed=4)
    return stats.norm.logpdf(0, 0, 1000) - np.log(4)


@slow
@pytest.mark.parametrize("write", [observed_parent, sparse_weights, vague_log_link])
def test_the_evidence_begins_at_the_prior_that_the_replicas_see(write):
    with pm.Model() as model:
        exact = write()
    _, columns, _ = tempered(Target(model, lambda point: 0, 0, 0), 600, 130, collapse=False)
    estimate, error = log_evidence(trace_of(columns))
    assert abs(estimate - exact) < LIMIT * error < 0.45


def test_a_constraint_that_cuts_the_prior_in_two_is_reported():
    with pm.Model() as model:
        total = pm.Bernoulli("z", 0.5, shape=40).sum()
        pm.Potential("gap", pt.switch(abs(total - 20) > 2, 0.3 * total, -np.inf))
    _, columns, warnings = tempered(Target(model, lambda point: 0, 0, 0), 30, 20)
    assert "cut the possible states" in warnings[0]
    with pytest.raises(ValueError, match="cut it into parts"):
        log_evidence(trace_of(columns))


def test_too_few_replicas_are_reported():
    _, columns, warnings = tempered(magnet(200), draws=100, tune=30, tempering=2)
    assert len(warnings) == 1 and "round trips" in warnings[0]
    with pytest.warns(UserWarning, match="round trips"):
        log_evidence(trace_of(columns))


def test_the_evidence_comes_from_an_ordinary_trace():
    target = constrained_counts()
    with target.model:
        idata = sample(DiscreteHMC(tempering=True), 300, chains=2)
        with pytest.raises(ValueError, match="tempering=True"):
            log_evidence(sample(draws=5))
    estimate, error = log_evidence(idata)
    assert abs(estimate - target.log_evidence) < LIMIT * error < 0.5


def test_a_saved_chain_goes_on_alike():
    target = magnet(20)
    step = DiscreteHMC(tempering=True, model=target.model)
    (*_, point), _, _ = run(step, target.model, 1, 30, 5)
    copy = pickle.loads(cloudpickle.dumps(step))
    copy.sampling_state = step.sampling_state

    def next_draws(step, point):
        for _ in range(20):
            point, (record,) = step.step(point)
            yield point["z"].tolist(), record["dhmc_log_evidence"]

    assert list(next_draws(copy, point)) == list(next_draws(step, point))


def test_another_step_s_variable_is_refused():
    with pytest.raises(ValueError, match=r"'shift' would be left.*continuous=True"):
        DiscreteHMC(tempering=True, model=far_shifts().model)


@pytest.mark.parametrize("value", [1, 0, -3, 2.0, 1000, "yes", None])
def test_a_bad_number_of_replicas_is_refused(value):
    with pytest.raises(ValueError, match="`tempering` must be"):
        DiscreteHMC(tempering=value, model=magnet(4).model)


@pytest.mark.parametrize("prior_variance", [1.0, 1e12])
def test_temperatures_even_out_the_refusals(prior_variance):
    """Ten Normal means with one observation each, at 0."""
    rng = np.random.default_rng(0)

    def energies(betas):
        return -0.5 * rng.chisquare(10, (2000, betas.size)) / (1 / prior_variance + betas)

    betas = spacing.first_betas(10)
    for _ in range(4):
        betas = spacing.respaced(betas, energies(betas), None)
    refusals = spacing.refusal_rates(betas, energies(betas))
    assert np.ptp(refusals) < 0.15 and refusals.max() < 0.6
    total = spacing.log_ratios(betas, energies(betas)).sum()
    assert total == pytest.approx(-5 * np.log1p(prior_variance), abs=0.5)
