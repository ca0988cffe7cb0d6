"""`diagnose` on mixtures. Healthy tables raise a false alarm here for about 1 seed in 20."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_discrete_hmc as dhmc
from tests.sampling import sample
from tests.summaries.traces import alarms, autoregressive, trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pymc_discrete_hmc")

SHAPE = (4, 200)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def mixture(rng, sizes=(20, 12, 8), count=3, noise=0.05):
    """Before any switching. The parameters of empty components hardly move."""
    truth = np.repeat(range(len(sizes)), sizes)
    shape = (*SHAPE, len(truth))
    z = np.where(rng.random(shape) < noise, rng.integers(len(sizes), size=shape), truth)
    mean = 10 * autoregressive(rng, 5, (*SHAPE, count))
    mean[..., : len(sizes)] = rng.normal(3 * np.arange(len(sizes)), 0.2, (*SHAPE, len(sizes)))
    weight = rng.dirichlet(1 + np.bincount(truth, minlength=count), SHAPE)
    return {"z": z, "mean": mean, "weight": weight}


def switched(rng, draws, every=SHAPE[1]):
    """Renamed every so many draws, and in the first two chains differently."""
    count = draws["mean"].shape[-1]
    names = rng.random((SHAPE[0], SHAPE[1] // every, count)).argsort().repeat(every, axis=1)
    names[1] = (names[0] + 1) % count
    return {
        name: np.take_along_axis(*((names, x) if name == "z" else (x, names.argsort())), -1)
        for name, x in draws.items()
    }


def model_of(count=3, sites=40):
    with pm.Model() as model:
        weight, mean = pm.Dirichlet("weight", np.ones(count)), pm.Normal("mean", 0, 9, shape=count)
        pm.Normal("y", mean[pm.Categorical("z", weight, shape=sites)], observed=np.zeros(sites))
        pm.Deterministic("gap", mean[1] - mean[0])
    return model


@pytest.mark.parametrize("every", [1, 50, 200])
@pytest.mark.parametrize(("sizes", "count"), [((25, 15), 2), ((20, 12, 8), 3), ((30, 9, 1), 12)])
def test_switching_and_empty_components_are_no_fault(rng, sizes, count, every):
    draws = switched(rng, mixture(rng, sizes, count), every)
    assert not alarms(dhmc.diagnose(trace(**draws)))
    assert not alarms(dhmc.diagnose(trace(z=draws["z"])))


def merge(draws):
    draws["z"][2][draws["z"][2] == 2] = 1


def trade_members(draws):
    draws["z"][2, :, [0, -1]] = draws["z"][2, :, [-1, 0]]


def shift_a_mean(draws):
    draws["mean"][2, :, 1] += 0.6


@pytest.mark.parametrize("every", [1, 200])
@pytest.mark.parametrize(
    ("spoil", "name"), [(merge, "z"), (trade_members, "z"), (shift_a_mean, "mean")]
)
def test_a_chain_in_another_mode_is_named(rng, spoil, name, every):
    spoil(draws := mixture(rng))
    table = dhmc.diagnose(trace(**switched(rng, draws, every)))
    assert table.loc[name, "status"] == "unmixed"
    assert "between chain 2 and chains 0, 1, 3" in table.loc[name, "note"]


def test_other_spellings_of_the_parameters_switch_too(rng):
    draws = switched(rng, mixture(rng, (25, 15), 2))
    mean = draws["mean"]
    idata = trace(
        z=draws["z"],
        p=draws["weight"][..., 0],
        mu_low=mean[..., 0],
        mu_high=mean[..., 1],
        scales0=rng.normal([0, 0.2], 0.05, (*SHAPE, 2)) + mean[..., :1],
        scales1=rng.normal([0, 0.2], 0.05, (*SHAPE, 2)) + mean[..., 1:],
        centre=np.stack([mean, -mean], axis=-1),
        matrix=mean[..., :, None] + 2 * mean[..., None, :],
    )
    assert not alarms(dhmc.diagnose(idata))


def test_a_parameter_that_only_has_the_components_length_is_judged_as_it_is(rng):
    slopes = rng.normal([-5, 0, 5], 0.1, (*SHAPE, 3))
    slopes[0, :, 1] += 0.3
    idata = trace(**switched(rng, mixture(rng)), slopes=slopes)
    assert alarms(dhmc.diagnose(idata)) == {"slopes": "unmixed"}


def test_labels_that_are_summed_out_leave_the_sorted_parameters(rng):
    draws = switched(rng, mixture(rng))
    del draws["z"]
    assert not alarms(dhmc.diagnose(trace(**draws)))
    assert alarms(dhmc.diagnose(trace(mean=draws["mean"])))  # nothing says that it is a mixture
    draws["mean"][0] += 1
    assert alarms(dhmc.diagnose(trace(**draws))) == {"mean": "unmixed"}


@pytest.mark.parametrize(("centres", "is_symmetric"), [([0, 0, 0], True), ([0, 1, 2], False)])
def test_the_model_says_whether_an_order_is_arbitrary(rng, centres, is_symmetric):
    with pm.Model() as model:
        pm.Normal("mean", centres, 10)
    idata = trace(mean=switched(rng, mixture(rng))["mean"])
    assert ("mean" not in alarms(dhmc.diagnose(idata, model=model))) == is_symmetric


def test_the_model_clears_a_deterministic_that_switches(rng):
    draws = switched(rng, mixture(rng))
    idata = trace(**draws, gap=draws["mean"][..., 1] - draws["mean"][..., 0])
    assert "pass `model`" in dhmc.diagnose(idata).loc["gap", "note"]
    assert not alarms(dhmc.diagnose(idata, model=model_of()))


def test_labels_with_a_meaning_may_not_switch(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Categorical("z", np.ones(3) / 3, shape=40), observed=np.arange(40) / 20)
    idata = trace(z=switched(rng, mixture(rng))["z"])
    assert "z" in alarms(dhmc.diagnose(idata, model=model))


def sticks_by_hand():
    breaks = pm.Beta("breaks", 1, 2, shape=2)
    return pt.concatenate([breaks, [1]]) * pt.concatenate([[1], pt.cumprod(1 - breaks)])


WEIGHTS = {
    "even": lambda: pm.Dirichlet("weight", np.ones(3)),
    "uneven": lambda: pm.Dirichlet("weight", np.array([1.0, 1.5, 2.0])),
    "sticks": lambda: pm.StickBreakingWeights("weight", 2.0, 2),
    "breaks": lambda: pm.Deterministic("weight", sticks_by_hand()),
}


def alarms_with_model(draws, is_summed, weights="even", centres=0, **options):
    """The priors are so wide that the log density cannot tell the modes apart."""
    weight, y = draws["weight"], np.repeat([0.0, 3, 6], [20, 12, 8])
    draws = draws | {"breaks": weight[..., :2] / (1 - weight.cumsum(axis=-1) + weight)[..., :2]}
    with pm.Model() as model:
        weight, mean = WEIGHTS[weights](), pm.Normal("mean", centres, 9, shape=3, **options)
        if is_summed:
            pm.NormalMixture("y", weight, mean, sigma=1, observed=y)
        else:
            pm.Normal("y", mean[pm.Categorical("z", weight, shape=40)], observed=y)
    idata = trace(**{name: x for name, x in draws.items() if name in model.named_vars})
    table = dhmc.diagnose(idata, model=model)
    return set(alarms(table)) - {"(log density)"}


@pytest.mark.parametrize("is_summed", [False, True])
@pytest.mark.parametrize(
    ("options", "is_named"),
    [
        ({}, False),
        ({"weights": "sticks"}, False),
        ({"weights": "breaks"}, False),
        ({"centres": [0, 1, 2]}, True),
        ({"weights": "uneven"}, True),
        ({"weights": "sticks", "centres": [0, 1, 2]}, True),
    ],
)
def test_components_that_the_priors_name_may_not_switch(rng, options, is_named, is_summed):
    found = alarms_with_model(switched(rng, mixture(rng)), is_summed, **options)
    assert "mean" in found if is_named else not found
    assert ("z" in found) == (is_named and not is_summed)


@pytest.mark.parametrize("is_summed", [False, True])
@pytest.mark.parametrize(("order", "is_fine"), [([0, 2, 1], True), ([1, 0, 2], False)])
def test_only_the_components_with_equal_priors_may_switch(rng, order, is_fine, is_summed):
    draws = mixture(rng)
    draws["weight"] = rng.dirichlet([200, 120, 50], SHAPE)
    draws["z"][1] = np.take(order, draws["z"][1])
    for name in ("mean", "weight"):
        draws[name][1] = draws[name][1][:, order]
    assert (not alarms_with_model(draws, is_summed, centres=[0, 1, 1])) == is_fine


def test_an_ordered_transform_names_the_components(rng):
    """The spare component is below the two clusters in one chain, and above them in the rest."""
    draws = mixture(rng, (20, 20))
    draws["mean"][..., 2] = rng.normal(12, 0.2, SHAPE)
    draws["mean"][0, :, 2] *= -1
    draws["z"][0] += 1
    for name in ("mean", "weight"):
        draws[name][0] = np.roll(draws[name][0], 1, axis=-1)
    assert not alarms_with_model(draws, False)
    assert "mean" in alarms_with_model(draws, False, transform=pm.distributions.transforms.ordered)


def test_sorting_does_not_hide_which_values_share_a_component(rng):
    draws = mixture(rng)
    del draws["z"]
    centre = rng.normal(np.c_[[0, 3, 6], [0, 3, 6]], 0.2, (*SHAPE, 3, 2))
    centre[1] = centre[1, :, ::-1]
    assert not alarms(dhmc.diagnose(trace(**draws, centre=centre)))
    centre[1, ..., 0] = centre[1, :, ::-1, 0]
    assert alarms(dhmc.diagnose(trace(**draws, centre=centre))) == {"centre": "unmixed"}
    draws["weight"][1] = draws["weight"][1, :, ::-1]
    assert alarms_with_model(draws, True) == {"weight"}


def test_several_mixtures_in_one_array_switch_each_by_itself(rng):
    first, second = (switched(rng, mixture(rng)) for _ in range(2))
    draws = {name: np.stack([first[name], second[name]], axis=2) for name in ("mean", "weight")}
    with pm.Model() as model:
        weight, mean = (
            pm.Dirichlet("weight", np.ones((2, 3))),
            pm.Normal("mean", 0, 9, shape=(2, 3)),
        )
        pm.NormalMixture("y", weight, mean, sigma=1, observed=np.zeros((5, 2)))
    assert not alarms(dhmc.diagnose(trace(**draws), model=model))


def test_other_spellings_of_an_exchangeable_model_may_switch(rng):
    draws = switched(rng, mixture(rng))
    mean, y = draws["mean"], np.repeat([0.0, 3, 6], [20, 12, 8])
    scales = {f"scale{k}": np.exp(rng.normal(mean[..., k] / 9, 0.01)) for k in range(3)}
    moves = np.exp((mean[..., None, :] - mean[..., :, None] ** 2 / 9) ** 2 / 30)
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=40)
        pm.Potential("chain", pt.log(pm.Dirichlet("moves", np.ones((3, 3)))[z[:-1], z[1:]]).sum())
        centre = pm.Deterministic("mean", 9 * pm.Normal("offset", shape=3))
        pm.Normal("y", centre[z], pt.stack(list(map(pm.HalfNormal, scales)))[z], observed=y)
    moves /= moves.sum(axis=-1, keepdims=True)
    idata = trace(z=draws["z"], mean=mean, offset=mean / 9, moves=moves, **scales)
    assert not alarms(dhmc.diagnose(idata, model=model))


def test_a_variable_outside_the_mixture_may_not_switch_with_it(rng):
    draws = switched(rng, mixture(rng) | {"slopes": rng.normal([-5, 0, 5], 0.1, (*SHAPE, 3))})
    with model_of() as model:
        pm.Normal("slopes", [0, 1, 0.5], 9)
    idata = trace(None, {"lp": rng.normal(size=SHAPE)}, **draws)
    assert not alarms(dhmc.diagnose(idata))
    assert alarms(dhmc.diagnose(idata, model=model)) == {"slopes": "unmixed"}


def test_mixture_diagnostics_does_not_blame_the_chains_that_rest(rng):
    z = mixture(rng, noise=0)["z"]
    z[3, :, -8:] = rng.random((SHAPE[1], 1)) < 0.5
    z[3, ::5, -1] = 2
    row = dhmc.mixture_diagnostics(trace(z=z), "z").loc["clusters"]
    assert row["status"] == "unmixed"
    assert row["note"] == "the draws differ between chain 3 and chains 0, 1, 2"
    logp = rng.normal(size=SHAPE) - np.c_[[0, 0, 0, 30]]
    table = dhmc.mixture_diagnostics(trace(None, {"dhmc_logp": logp}, z=z), "z")
    assert set(table["note"]) == {"the log density is lower in chain 3"}
    assert table.columns.tolist() == ["mean", "sd", "ess", "r_hat", "status", "note"]


@pytest.mark.slow
def test_a_real_run_with_an_unknown_number_of_clusters_passes(rng):
    y = rng.normal(np.repeat([-4, 0, 5], 10))
    with pm.Model() as model:
        z = dhmc.ChineseRestaurant("z", 1.0, n=len(y), max_clusters=15)
        pm.Normal("y", pm.Normal("mean", 0, 5, shape=15)[z], observed=y)
        idata = sample(dhmc.DiscreteHMC(continuous=True), 500, tune=100, chains=2)
    for given in (None, model):
        table = dhmc.diagnose(idata, model=given)
        assert not alarms(table)
        assert table.loc["mean", "judged"] == "occupied components"
