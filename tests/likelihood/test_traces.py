"""What is added to a trace, what ArviZ makes of it, and what is refused."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.graph import Apply, Op
from scipy import stats

from pymc_discrete_hmc import ChineseRestaurant, Permutation, compute_log_likelihood
from pymc_discrete_hmc.likelihood import sums
from tests.exactness import INTERPRETED
from tests.likelihood.draws import likelihoods, one_chain
from tests.summaries.traces import of_groups, trace

Y = np.array([-1.0, 0.3, 2.0, 0.8])
ROWS = ["d", "b", "c", "a"]


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"row": ROWS, "side": ["low", "high"], "axis": ["u", "v"]}) as model:
        mu = pm.Normal("mu", dims="side")
        z = pm.Bernoulli("z", np.array([0.2, 0.4, 0.6, 0.8]), dims="row")
        pm.Normal("y", mu[z], pm.HalfNormal("sigma"), observed=Y, dims="row")
        pm.MvNormal("pair", mu, np.eye(2), observed=np.c_[Y, Y], dims=("row", "axis"))
        pm.Normal("plain", mu[0], observed=np.zeros((2, 3)))
    return model


def fitted(draws=3, shift=0.0):
    rng = np.random.default_rng(0)
    return trace(
        {"row": ROWS, "side": ["low", "high"], "draw": 10 + np.arange(draws)},
        mu=(["side"], rng.normal([shift, shift + 1], 0.1, (2, draws, 2))),
        z=(["row"], rng.integers(2, size=(2, draws, 4))),
        sigma=rng.uniform(1, 1.1, (2, draws)),
    )


def group(idata, name):
    return idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]


def test_it_replaces_pymcs_group_by_one_of_the_same_form(model):
    idata = fitted()
    with model:
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs=dict(INTERPRETED))
        theirs = group(idata, "log_likelihood").copy(deep=True)
        assert compute_log_likelihood(idata) is idata
    ours = group(idata, "log_likelihood")
    theirs["draw"] = idata.posterior["draw"].values  # PyMC 5 numbers them afresh
    xr.testing.assert_allclose(ours[["pair", "plain"]], theirs[["pair", "plain"]])
    xr.testing.assert_equal(ours["y"] * 0, theirs["y"] * 0)
    assert not np.isclose(ours["y"], theirs["y"]).any()


def test_a_reordered_trace_gives_the_same(model):
    posterior = group(fitted(), "posterior")
    changed = posterior.sortby(["row", "side"]).transpose("row", "side", "draw", "chain")
    ours, expected = (
        compute_log_likelihood(of_groups(posterior=x), model=model).log_likelihood["y"]
        for x in (changed.sel(chain=1), posterior)
    )
    assert_allclose(ours[0], expected[1])


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_arviz_compares_the_results(model):
    fits = {"near": fitted(100), "far": fitted(100, shift=3.0)}
    scores = {
        name: az.loo(compute_log_likelihood(x, model=model), var_name="y", pointwise=True)
        for name, x in fits.items()
    }
    assert list(scores["near"].pareto_k["row"].values) == ROWS
    assert list(az.compare(scores).index) == ["near", "far"]


def test_a_missing_model_or_observation_is_named():
    with pytest.raises(TypeError, match="There is no model"):
        compute_log_likelihood(fitted())
    with pm.Model(), pytest.raises(ValueError, match="no observed variable"):
        compute_log_likelihood(fitted())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop_vars("sigma"), "no draws of 'sigma'"),
        (lambda x: x.drop_vars("z"), "no draws of 'z'"),
        (lambda x: x.isel(row=[0, 1]), r"'z' has shape \(2,\) in the trace"),
        (lambda x: x.assign(z=x["z"] + 1), "'z' has draws outside its support"),
        (lambda x: x.assign(sigma=-x["sigma"]), "impossible under 'y'"),
        (lambda x: x.assign(sigma=np.nan * x["sigma"]), "'sigma' has missing draws"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(model, change, message):
    with pytest.raises(ValueError, match=message):
        compute_log_likelihood(
            of_groups(posterior=change(group(fitted(), "posterior"))), model=model
        )


def test_a_bare_posterior_is_refused(model):
    with pytest.raises(TypeError, match="whole trace"):
        compute_log_likelihood(fitted().posterior, model=model)


def test_a_wrong_sum_is_caught(model, monkeypatch):
    monkeypatch.setattr(sums, "_all_but_one", lambda circuit, terms: terms)
    with pytest.raises(ValueError, match="differs from that of the model's own density"):
        compute_log_likelihood(fitted(), model=model)


class Doubled(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])


def test_labels_behind_an_unknown_op_are_refused_and_the_cure_works():
    def model_with(op):
        with pm.Model() as model:
            pm.Normal("y", op(pm.Bernoulli("z", 0.5, shape=4)), observed=Y)
        return model

    with pytest.raises(ValueError, match=r"Op Doubled hides .* `pt.vectorize`"):
        likelihoods(model_with(Doubled()), z=[[0, 1, 1, 0]])
    found, _ = likelihoods(model_with(pt.vectorize(Doubled(), "()->()")), z=[[0, 1, 1, 0]])
    assert_allclose(found[0], np.log(stats.norm.pdf(Y[:, None], [0, 2]).mean(axis=1)), rtol=1e-6)


@pytest.mark.parametrize(("groups", "members"), [(3, 13), (30, 40)])
def test_hidden_labels_are_refused_however_many_observations_share_each(groups, members):
    group, y = np.repeat(range(groups), members), np.linspace(0, 2, groups * members)

    def summed(op):
        with pm.Model() as model:
            pm.Normal("y", op(pm.Bernoulli("z", 0.5, shape=groups))[group], observed=y)
        return likelihoods(model, z=[np.arange(groups) % 2])[0][0]

    with pytest.raises(ValueError, match="Op Doubled hides"):
        summed(Doubled())
    each = stats.norm.pdf(y.reshape(groups, members, 1), [0, 2])
    whole = each.prod(axis=1, keepdims=True)
    expected = np.log(whole.sum(axis=-1) / (whole / each).sum(axis=-1))
    assert_allclose(summed(pt.vectorize(Doubled(), "()->()")), expected.ravel(), rtol=1e-6)


def test_hidden_counts_are_refused_though_both_ends_fail_a_check():
    with pm.Model() as model:
        count = Doubled()(pm.DiscreteUniform("count", 0, 9, shape=20))
        pm.Bernoulli("y", (count - 1) / 16, observed=np.arange(20) % 2)
        pm.Normal("other", observed=0.0)
    with pytest.raises(ValueError, match="Op Doubled hides"):
        likelihoods(model, count=[np.full(20, 4)])


def test_global_variables_behind_an_unknown_op_stay_as_drawn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40)) * (rng.random((200, 40)) < 0.12)
    with pm.Model() as model:
        changes = Doubled()(pm.DiscreteUniform("changes", 0, 100, shape=2))
        shift = (np.arange(200)[:, None] >= changes).sum(axis=1)
        include = Doubled()(pm.Bernoulli("include", 0.5, shape=40))
        pm.Normal("y", X @ include + shift, observed=rng.normal(size=200))
    assert likelihoods(model, changes=[[30, 70]], include=[np.arange(40) % 2])[1] == ""


def test_labels_that_a_test_of_the_whole_array_hides_are_refused():
    def logp(value, mean):
        return pt.switch(pt.all(mean < 9), -((value - mean) ** 2), -np.inf)

    with pm.Model() as model:
        mean = pm.Normal("mu", shape=2)[pm.Bernoulli("z", 0.5, shape=4)]
        pm.CustomDist("y", mean, logp=logp, observed=Y)
    with pytest.raises(ValueError, match="an operation on all of them hides"):
        likelihoods(model, mu=[[0.0, 1.0]], z=[[0, 1, 1, 0]])


@pytest.mark.parametrize(
    ("mean", "draw", "message"),
    [
        (lambda: Permutation("z", 4), np.arange(4), "one place of an ordering"),
        (
            lambda: ChineseRestaurant("z", 1, 8, 3).reshape((4, 2)).sum(axis=1),
            np.zeros(8, int),
            "several labels of one ChineseRestaurant",
        ),
        (
            lambda: pm.Bernoulli("z", 0.5, shape=(4, 15)).sum(axis=1),
            np.zeros((4, 15), int),
            "its 15 own site",
        ),
    ],
)
def test_what_cannot_be_summed_is_refused(mean, draw, message):
    with pm.Model(), pytest.raises(ValueError, match=f"'z' cannot be summed .* 'y': .*{message}"):
        pm.Normal("y", mean(), observed=Y)
        compute_log_likelihood(one_chain(z=[draw]))
