"""`diagnose` on traces without mixtures.

A healthy table has a false alarm for about 1 seed in 500, so this file would fail for about 1 in
20. Each fault is many standard errors past its limit.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.backends.zarr import ZarrTrace
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_discrete_hmc import DiscreteHMC, diagnose
from pymc_discrete_hmc.summaries import mixing
from tests.exactness import INTERPRETED
from tests.sampling import sample
from tests.summaries.traces import alarms, autoregressive, dataset, of_groups, trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pymc_discrete_hmc")

SHAPE = (4, 300)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_printed_table_shows_the_whole_of_each_note(rng):
    apart = rng.normal(size=SHAPE) + 3 * np.arange(4)[:, None]
    table = diagnose(trace(apart=apart, fine=rng.normal(size=SHAPE)))
    assert len(note := table.loc["apart", "note"]) > 50
    assert note in " ".join(str(table).split()) and note[-30:] in table._repr_html_()
    assert "unmixed" in str(table) and "..." not in str(table)


def test_every_kind_of_healthy_variable_passes(rng):
    weights = rng.dirichlet(np.ones(3), SHAPE)
    idata = trace(
        heavy=rng.standard_cauchy((*SHAPE, 2, 3)),
        rare=rng.random((*SHAPE, 50)) < 0.002,
        count=rng.poisson(3, (*SHAPE, 10)),
        order=rng.random((*SHAPE, 6)).argsort(),
        infinite=np.where(rng.random(SHAPE) < 0.3, -np.inf, 1.0),
        fixed=np.full((*SHAPE, 3), 2),
        total=weights.sum(axis=-1),
    )
    status = diagnose(idata)["status"]
    assert status.tolist() == ["ok"] * 5 + ["constant"] * 2


@pytest.mark.parametrize("ess", [150, 600])
def test_the_effective_sample_size_is_that_of_the_process(rng, ess):
    draws = autoregressive(rng, ess, (4, 1000, 60))
    assert np.median(mixing.mixing_of(draws, 1e-6).ess) == pytest.approx(ess, rel=0.15)


def test_r_hat_is_that_of_arviz(rng):
    draws = rng.normal(size=SHAPE) + np.c_[[0, 0, 0, 1.0]]
    assert diagnose(trace(x=draws))["r_hat"].item() == pytest.approx(az.rhat(draws), abs=0.02)


def test_chains_disagree_by_chance_no_more_often_than_stated(rng):
    """Of 1,000 sites, 10 may. A true rate that high gives over 21 once in 1,000."""
    draws = autoregressive(rng, 200, (*SHAPE, 1000))
    found = mixing.mixing_of(draws, 0.01)
    assert found.disagrees.sum() <= 21
    assert (found.r_hat > 1.02).sum() > 150  # what a fixed limit would report


@pytest.mark.parametrize("kind", ["binary", "label", "continuous"])
def test_one_stuck_site_is_found_among_thousands(rng, kind):
    draws = autoregressive(rng, 400, (*SHAPE, 2000))
    cuts = {"binary": [1.0], "label": [-0.4, 0.4]}
    z = np.digitize(draws, cuts[kind]).astype(np.int8) if kind in cuts else draws
    assert not alarms(diagnose(trace(z=z)))
    z[2, :, 1234] = 1
    row = diagnose(trace(z=z)).loc["z"]
    assert row["status"] == "stuck"
    assert row["note"].startswith("z[1234]: chain 2 stays at 1. Sample with")


def test_a_drift_of_all_sites_shows_in_their_sum(rng):
    z = rng.random((*SHAPE, 1000)) < np.array([0.2, 0.2, 0.23, 0.2])[:, None, None]
    assert diagnose(trace(z=z)).loc["z", "note"].startswith("The sum of z: the draws differ")


def test_one_long_visit_to_a_rare_value_is_no_alarm(rng):
    z = np.zeros((4, 1000), int)
    z[1, 100:150] = 1
    assert not alarms(diagnose(trace(z=z)))
    z[1, 100:450] = 1
    assert alarms(diagnose(trace(z=z)))


@pytest.mark.parametrize(
    ("spoil", "status", "words"),
    [
        (lambda x: x + np.c_[[0, 2, 0, 0]], "unmixed", "between chain 1 and chains 0, 2, 3"),
        (lambda x: x * np.c_[[1, 1, 1, 5]], "unmixed", "between chain 3 and"),
        (lambda x: x[:1] + np.repeat([0, 3], 150), "unmixed", "chain 0 drifts"),
        (lambda x: x[:2, :20], "slow", "times as many draws"),
        (lambda x: np.where(x > 3, np.nan, x), "invalid", "NaN"),
        (lambda x: 0 * x + 0.5, "stuck", "No chain ever moved"),
    ],
)
def test_each_fault_has_its_status_and_cure(rng, spoil, status, words):
    row = diagnose(trace(x=spoil(rng.normal(size=SHAPE)))).loc["x"]
    assert row["status"] == status
    assert words in row["note"]


def test_slow_chains_are_reported(rng):
    table = diagnose(trace(x=autoregressive(rng, 25, (4, 1000))))
    assert alarms(table) and table.loc["x", "ess"] < 100


def test_two_items_that_never_trade_places_are_named(rng):
    order = np.concatenate([rng.random((*SHAPE, 6)).argsort(), np.full((*SHAPE, 2), [6, 7])], -1)
    assert not alarms(diagnose(trace(order=order)))
    order[0, :, 6:] = [7, 6]
    assert diagnose(trace(order=order)).loc["order", "note"].startswith("order[place of item 6]")


def test_variables_made_in_a_loop_share_a_row(rng):
    variables = {f"x_{k}": rng.normal(size=SHAPE) for k in range(50)}
    variables["x_17"][0] += 3
    table = diagnose(trace(**variables))
    assert table.index.tolist() == ["x_*"]
    assert table.loc["x_*", "note"].startswith("x_17: ")


def test_a_frozen_family_is_stuck(rng):
    with pm.Model() as model:
        names = [pm.Normal(f"x_{k}").name for k in range(21)]
    idata = trace(None, {"lp": rng.normal(size=SHAPE)}, **dict.fromkeys(names, np.zeros(SHAPE)))
    assert alarms(diagnose(idata, model=model)) == {"x_*": "stuck"}


def selection(rng):
    """While it is switched off, a coefficient hardly moves."""
    include = (rng.random((*SHAPE, 5)) < [1, 0.5, 0.5, 0, 0]).astype(int)
    idle = autoregressive(rng, 5, include.shape)
    return include, np.where(include, rng.normal(1, 0.1, include.shape), idle)


def test_coefficients_count_only_while_they_are_on(rng):
    include, beta = selection(rng)
    assert not alarms(diagnose(trace(include=include, beta=beta)))
    beta[3, :, 0] += 0.5
    assert alarms(diagnose(trace(include=include, beta=beta))) == {"beta": "unmixed"}


@pytest.mark.parametrize(
    ("prior", "is_product"), [(pm.Normal, True), (pm.Normal, False), (pm.Flat, False)]
)
def test_the_model_says_whether_indicators_are_a_switch(rng, prior, is_product):
    with pm.Model() as model:
        z, b = pm.Bernoulli("include", 0.5, shape=5), prior("beta", shape=5)
        pm.Normal("y", z * b if is_product else z + b, observed=np.ones(5))
    include, beta = selection(rng)
    idata = trace(None, {"lp": rng.normal(size=SHAPE)}, include=include, beta=beta)
    assert set(alarms(diagnose(idata, model=model))) == (set() if is_product else {"beta"})


def test_opposite_models_are_not_taken_for_switched_labels(rng):
    chosen = np.array([0, 0, 1, 1])[:, None, None] == np.arange(10) % 2
    include = chosen ^ (rng.random((*SHAPE, 10)) < 0.02)
    assert "include" in alarms(diagnose(trace(include=include, b=rng.normal(size=include.shape))))
    spins = np.array([0, 0, 1, 1])[:, None, None] ^ (rng.random((*SHAPE, 50)) < 0.05)
    assert alarms(diagnose(trace(spins=spins)))


@pytest.mark.parametrize("name", ["lp", "dhmc_logp", "sampler_1__lp"])
def test_the_poorer_chains_are_named_even_if_they_are_most(rng, name):
    logp = rng.normal(size=SHAPE) - np.c_[[9, 0, 9, 20]]
    row = diagnose(trace(None, {name: logp}, x=rng.normal(size=SHAPE))).loc["(log density)"]
    assert row["status"] == "poorer mode"
    assert "of chains 0, 2, 3 is lower" in row["note"]


def test_the_model_gives_the_log_density_if_the_trace_does_not(rng):
    idata = trace(x=rng.normal(size=SHAPE) + np.c_[[0, 0, 6, 0]])
    with pm.Model():
        pm.Normal("x")
        assert "of chain 2 is lower" in diagnose(idata).loc["(log density)", "note"]


def test_the_rounding_of_a_flat_density_is_no_drift(rng):
    logp = -7 + 1e-13 * rng.normal(size=SHAPE).cumsum(axis=1)
    assert not alarms(diagnose(trace(None, {"dhmc_logp": logp}, x=rng.normal(size=SHAPE))))


def test_divergences_of_all_steps_are_counted(rng):
    theirs, ours = np.zeros((*SHAPE, 2), bool), np.zeros(SHAPE, bool)
    x, statistics = rng.normal(size=SHAPE), {"diverging": theirs, "dhmc_diverging": ours}
    assert not alarms(diagnose(trace(None, statistics, x=x)))
    theirs[1, :2, 1] = ours[3, 5] = True
    note = diagnose(trace(None, statistics, x=x)).loc["(divergences)", "note"]
    assert "3 of 1200 draws, in chains 1, 3" in note


def test_too_few_round_trips_are_reported(rng):
    trips = (np.arange(300) < np.c_[[10, 9, 50, 50]]).astype(int)
    table = diagnose(trace(None, {"dhmc_round_trips": trips}, x=rng.normal(size=SHAPE)))
    assert alarms(table) == {"(round trips)": "few round trips"}
    assert "in chain 1," in table.loc["(round trips)", "note"]


def test_a_warning_that_pymc_has_dropped_still_counts():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Potential("broken", pm.math.switch(z.sum() > 2, np.nan, 0.0))
        idata = sample(DiscreteHMC(sweeps=1), initvals={"z": np.zeros(3, int)}, tune=60)
    assert alarms(diagnose(idata))["(warnings)"] == "warned"


def test_stored_warnings_are_repeated_but_not_news(rng):
    stored = np.full(SHAPE, None)
    stored[0, 0] = SamplerWarning(WarningType.CONVERGENCE, "Warm-up chose 3 sweeps.", "info")
    x = rng.normal(size=SHAPE)
    assert not alarms(diagnose(trace(None, {"warning": stored}, x=x)))
    stored[1:3, -1] = SamplerWarning(WarningType.CONVERGENCE, "It has rival modes.", "warn")
    row = diagnose(trace(None, {"warning": stored}, x=x)).loc["(warnings)"]
    assert (row["status"], row["note"]) == ("warned", "From chains 1, 2: It has rival modes.")


def test_any_form_of_trace_is_read(rng):
    posterior = dataset({"x": rng.normal(size=(*SHAPE, 2))}, {"chain": list("abcd")})
    statistics = dataset({"lp": rng.normal(size=SHAPE)}, {"chain": list("abcd")})
    idata = of_groups(posterior=posterior, sample_stats=statistics)
    assert diagnose(posterior.transpose(..., "chain")).equals(diagnose(idata).loc[["x"]])
    for one in (idata.sel(chain="b"), idata.sel(chain=["b"])):
        assert diagnose(one)["status"].to_dict() == {"x": "ok", "(log density)": "ok"}


def test_bad_input_gets_a_clear_error(rng):
    idata = trace(x=rng.normal(size=(*SHAPE, 2)))
    with pm.Model() as other:
        pm.Normal("unrelated")
        assert not alarms(diagnose(idata))  # a model that is merely in context need not fit
    with pm.Model() as longer:
        pm.Normal("x", shape=3)
    for given, model, error, words in [
        (np.zeros(3), None, TypeError, "Pass the trace"),
        (idata.isel(draw=slice(5)), None, ValueError, "at least 8 draws"),
        (idata.isel(draw=0), None, ValueError, "no numeric variable with draws"),
        (idata, "model", TypeError, "must be a `pm.Model`"),
        (idata, other, ValueError, "none of the trace's variables"),
        (idata, longer, ValueError, "'x' has shape"),
    ]:
        with pytest.raises(error, match=words):
            diagnose(given, model=model)


@pytest.mark.slow
def test_a_run_of_pymcs_own_steps_passes():
    with pm.Model():
        pm.Normal("x", 0.5 * pm.Bernoulli("z", 0.4))
        steps = [pm.BinaryGibbsMetropolis([pm.modelcontext(None)["z"]], compile_kwargs=INTERPRETED)]
        idata = sample(steps, 400, tune=100, chains=2, nuts_sampler="pymc")
        assert not alarms(diagnose(idata))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["default", "zarr"])
def test_a_chains_own_warning_comes_through(backend):
    if backend == "zarr" and pytest.importorskip("zarr").__version__.startswith("2."):
        pytest.skip("PyMC 5 reads its own pickles back from Zarr, which numcodecs may refuse")
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=4)
        pm.Potential("undefined", pm.math.log(2.5 - z.sum()))
        store = ZarrTrace(draws_per_chunk=80) if backend == "zarr" else None
        table = diagnose(sample(DiscreteHMC(), tune=0, keep_warning_stat=True, trace=store))
    assert alarms(table)["(warnings)"] == "warned"
    assert "NaN or plus infinity" in table.loc["(warnings)", "note"]
