"""The many ways to write a conjugate model, and the near misses that must be left alone."""

# ruff: noqa: E501  (the tables have a line for each model)

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

from pymc_discrete_hmc.collapse import find_collapse, normal, search
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from tests import zoo
from tests.collapse import models
from tests.collapse.models import X, Y
from tests.collapse.support import Case
from tests.exactness import perturbed_point

COUNTS, BITS = np.array([0, 4, 1, 7, 2, 0]), np.array([0, 1, 1, 0, 1, 0])
GROUP = np.array([0, 2, 1, 1, 0, 2])
WIDE = np.random.default_rng(1).normal(size=(6, 15))


def labels():
    return pm.Categorical("z", [0.2, 0.5, 0.3], shape=6)


def bits(n=6):
    return pm.Bernoulli("z", 0.5, shape=n)


def means(name="a", shape=3, **options):
    return pm.Normal(name, 0.0, 2.0, shape=shape, **options)


def observe(mean, sigma=0.8):
    pm.Normal("y", mean, sigma, observed=Y)


def scale(name="s", **options):
    return pm.HalfNormal(name, **options)


def through_deterministics_and_data():
    z, a = labels(), pm.Normal("a", pm.Data("m", 0.5), scale(), shape=3)
    mean = pm.Deterministic("mean", pm.Deterministic("copy", a)[pm.Deterministic("k", z)])
    pm.Normal("y", mean, tau=pm.Data("tau", 2.0), observed=pm.Data("data", Y), shape=mean.shape)


def own_scales():
    z = labels()
    observe(means()[z], scale(shape=3)[z])


def normal_gamma_precisions():
    z, b = labels(), pm.Gamma("b", 3.0, 2.0, shape=3)
    a = pm.Normal("a", 0.0, tau=0.1 * b)
    pm.Normal("y", a[z], tau=b[z], observed=Y)


def one_variance_for_all_means():
    sigma = pm.InverseGamma("b", 3.0, 2.0) ** 0.5
    observe(pm.Normal("a", 0.0, 3 * sigma, shape=3)[labels()], sigma)


def a_variance_for_each_vector():
    z, sigma = labels(), pt.sqrt(pm.InverseGamma("b", 3.0, 2.0, shape=3))
    a = pm.Normal("a", 0.0, 2 * sigma[:, None], shape=(3, 4))
    pm.Normal("y", a[z], sigma[z][:, None], observed=X)


def independent_variances():
    z = labels()
    observe(means()[z], pt.sqrt(pm.InverseGamma("b", 3.0, 2.0, shape=3))[z])


def variances_under_another_label():
    z, sigma = labels(), pt.sqrt(pm.InverseGamma("b", 3.0, 2.0, shape=3))
    observe(pm.Normal("a", 0.0, sigma)[z], sigma[z[::-1]])


def variances_of_ordered_means():
    z, a = labels(), means("c", transform=transforms.ordered, initval=[-1, 0, 1])
    observe(a[z], 1 / pt.sqrt(pm.Gamma("a", 3.0, 2.0, shape=3)[z]))


def two_likelihoods():
    z, a = labels(), means()
    observe(a[z])
    pm.Normal("x", 2 - a[z[:4]] / 3, 0.5, observed=Y[:4])


def latent_observations():
    pm.StudentT("y", nu=4, mu=pm.Normal("x", means()[labels()], 0.5), observed=Y)


def a_chain_of_means():
    observe(pm.Normal("a", means("c", ()), 1.0, shape=3)[labels()])


def correlated_prior():
    a = pm.MvNormal("a", np.zeros(4), np.eye(4) + 0.5, shape=(3, 4))
    pm.MvNormal("y", a[labels(), :], tau=scale() * (np.eye(4) + 0.2), observed=X)


def own_covariances(other=lambda z: z):
    z, roots = labels(), scale(shape=(3, 4, 1)) * np.tril(np.ones((4, 4)))
    pm.MvNormal("y", means(shape=(3, 4))[z], chol=roots[other(z)], observed=X)


def a_bad_factor_behind_a_switch():
    x = np.array([1.0, -2, 0, 3, 2, 1])
    observe(0.0, pt.switch(bits() * x > 0, x * pm.Gamma("a", 2, 1) ** -0.5, 1.0))


def occupancy():
    seen = np.outer(BITS, [1, 0, 1])
    z = pm.Bernoulli("z", pm.Uniform("a"), shape=6, initval=np.ones(6, int))
    pm.Bernoulli("y", z[:, None] * pm.Beta("b", 1, 1), observed=seen)


def zero_inflation():
    pm.Poisson("y", bits() * pm.Gamma("a", mu=2.0, sigma=scale()), observed=COUNTS)


def error_rates():
    p = pm.math.switch(bits(), pm.Beta("a", 3, 1), pm.Beta("b", 1, 3))
    pm.Binomial("y", 9, p, observed=COUNTS)


def indicators_by_group():
    z, a = pm.Bernoulli("z", 0.5, shape=3), means()
    observe((z * a)[GROUP] + means("b", ()), scale())


def one_term_for_each_predictor():
    z, a, b = bits(2), means(shape=()), means("b", ())
    observe(1.0 + z[0] * a * X[:, 0] - X[:, 1] * b * z[1])


def two_switched_blocks():
    z = bits(4)
    observe(X[:, :2] @ (z[:2] * means(shape=2)) + X[:, 2:] @ (z[2:] * means("b", 2)))


def intercept_among_the_coefficients():
    a = means(shape=6)
    observe(a[0] + X @ (bits(4) * a[1:5]))


def random_spike_and_slab():
    sigma = pt.stack([scale("spike"), scale("slab")])[bits(15)]
    observe(WIDE @ pm.Normal("a", 0.0, sigma), scale())


def precision_spike_and_slab():
    z = bits(4)
    observe(X @ pm.Normal("a", 0.0, tau=z * 0.5 + (1 - z) * np.array([50.0, 90, 20, 70])))


def spike_set_by_neighbours():
    z = bits(5)
    observe(X @ pm.Normal("a", 0.0, pt.switch(pt.eq(z[1:], z[:-1]), 2.0, 0.1)))


# Each with the variables to be collapsed. A name that starts with `_` also has its ratios tested.
SPELLINGS = {
    "deterministics": (through_deterministics_and_data, "a"),
    "_own_scales": (own_scales, "a"),
    "precisions": (normal_gamma_precisions, "ab"),
    "one_variance": (one_variance_for_all_means, "ab"),
    "vector_variance": (a_variance_for_each_vector, "ab"),
    "independent_variances": (independent_variances, "a"),
    "another_label": (variances_under_another_label, "a"),
    "ordered_means": (variances_of_ordered_means, "a"),
    "two_likelihoods": (two_likelihoods, "a"),
    "latent": (latent_observations, "a"),
    "chain": (a_chain_of_means, "a"),
    "correlated_prior": (correlated_prior, "a"),
    "_own_covariances": (own_covariances, "a"),
    "bad_factor": (a_bad_factor_behind_a_switch, "a"),
    "non_centred": (lambda: observe((scale("m") + scale() * means())[labels()]), "a"),
    "slopes": (lambda: observe(means()[labels()] * X[:, 0] + scale()), "a"),
    "take": (lambda: observe(pt.take(means(), labels())), "a"),
    "negative_index": (lambda: observe(means()[labels() - 2]), "a"),
    "stack": (lambda: observe(pt.stack([means(shape=()), means("b", ())])[bits()]), "ab"),
    "null_label": (lambda: observe(pt.concatenate([[0.0], means(shape=2)])[labels()]), "a"),
    "by_group_and_label": (lambda: observe(means(shape=(3, 3))[GROUP, labels()]), "a"),
    "diagonal": (lambda: pm.Normal("y", means(shape=(4, 3)).T[labels()], 1, observed=X), "a"),
    "_occupancy": (occupancy, "ab"),
    "zero_inflation": (zero_inflation, "a"),
    "error_rates": (error_rates, "ab"),
    "latent_class": (lambda: pm.Bernoulli("y", pm.Beta("a", 1, 2, shape=(3, 4))[labels()], observed=X > 0), "a"),
    "multinomial": (lambda: pm.Multinomial("y", 7, pm.Dirichlet("a", np.ones((3, 2)))[labels()], observed=np.c_[COUNTS, 7 - COUNTS]), "a"),
    "waiting_times": (lambda: pm.Exponential("y", pm.Exponential("a", 2, shape=3)[labels()], observed=abs(Y)), "a"),
    "repeated_counts": (lambda: pm.Poisson("y", pm.Gamma("a", 2, 1, shape=3)[labels()][:, None], observed=np.c_[COUNTS, BITS]), "a"),
    "masked_design": (lambda: observe((X * bits(4)) @ means(shape=4)), "a"),
    "dot": (lambda: observe(pm.math.dot(pm.Data("X", X), pm.Deterministic("d", means(shape=4) * bits(4)))), "a"),
    "transposed": (lambda: observe(pt.dot(bits(4) * means(shape=4), X.T)), "a"),
    "summed": (lambda: observe((X * bits(4) * means(shape=4)).sum(axis=1)), "a"),
    "switch": (lambda: observe(X @ pt.switch(bits(4), means(shape=4), 0.0)), "a"),
    "scaled_raw": (lambda: observe(X @ (bits(4) * (scale(shape=4) * means(shape=4))) / 2), "a"),
    "normal_scale": (lambda: observe(X @ (bits(4) * means("c", ()) * means(shape=4))), "a"),
    "grouped": (lambda: observe(X @ (bits(2)[[0, 0, 1, 1]] * means(shape=4))), "a"),
    "random_effects": (lambda: observe(X @ (bits(4) * means(shape=4)) + (scale() * means("b"))[GROUP]), "ab"),
    "forced": (lambda: observe(X @ (bits(4) * means(shape=4)) + WIDE[:, :3] @ pm.Normal("b", 1, 1, shape=3)), "ab"),
    "other_terms": (lambda: observe(X @ (bits(4) * means(shape=4)) + scale() * pt.exp(X[:, 0] * means("c", ()))), "a"),
    "_wide_weighted": (lambda: observe(WIDE @ (bits(15) * means(shape=15)), scale(shape=3)[GROUP]), "a"),
    "column_response": (lambda: pm.Normal("y", X @ (bits(4) * means(shape=4))[:, None], observed=Y[:, None]), "a"),
    "indicators_by_group": (indicators_by_group, "ab"),
    "separate_terms": (one_term_for_each_predictor, "ab"),
    "two_blocks": (two_switched_blocks, "ab"),
    "intercept_inside": (intercept_among_the_coefficients, "a"),
    "_random_spike": (random_spike_and_slab, "a"),
    "precision_spike": (precision_spike_and_slab, "a"),
    "raw_spike": (lambda: observe(X @ (pt.switch(bits(4), 2.0, 0.1) * means(shape=4))), "a"),
    "neighbours": (spike_set_by_neighbours, "a"),
}  # fmt: skip


def case_from(body, **options):
    with pm.Model(**options) as model:
        body()
    return Case(model)


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(name):
    body, expected = SPELLINGS[name]
    case = case_from(body)
    assert case.collapsed == set(expected), case.notes
    case.assert_factorises()
    if name.startswith("_"):
        case.assert_ratios_follow()


def test_data_far_from_zero_lose_no_accuracy():
    def at(centre):
        pm.Normal("y", pm.Normal("a", centre, shape=3)[labels()], observed=Y + centre)

    near, far = case_from(lambda: at(0.0)), case_from(lambda: at(1e9))
    assert far.collapsed == {"a"}
    assert far.marginal(far.point) == pytest.approx(near.marginal(far.point), abs=1e-5)


def test_variables_without_transforms_are_drawn_as_they_are():
    with pm.Model(check_bounds=False) as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3), default_transform=None), shape=6)
        pm.Poisson("y", pm.Gamma("a", 9, 1, shape=3, default_transform=None)[z], observed=COUNTS)
        pm.Bernoulli("x", pm.Beta("b", 1, 1, shape=3, default_transform=None)[z], observed=BITS)
    case, logp = Case(model), model.logp()
    assert case.collapsed == set("wab")
    draw, density = case.draw_with_density(case.point, np.random.default_rng(0))
    point = {v: {**case.point, **draw}[v.name] for v in model.value_vars}
    expected = logp.eval(point, mode=pytensor.compile.mode.Mode("py", None))
    assert case.marginal(case.point) + density == pytest.approx(expected)


@pytest.mark.parametrize("build", models.FAMILIES, ids=lambda build: build.__name__)
def test_single_precision(build):
    with pytensor.config.change_flags(floatX="float32"):
        case = Case(build())
        assert case.collapsed == models.FAMILIES[build], case.notes
        case.assert_factorises(tolerance=1e-4)


def test_variables_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"k": range(3), "i": range(6)}) as model:
        w = pmd.Dirichlet("w", pmd.as_xtensor(np.ones(3), dims=("k",)), core_dims="k")
        z = pmd.Categorical("z", w, core_dims="k", dims="i")
        a, y = pmd.Normal("a", 0, 2, dims="k"), pmd.as_xtensor(Y, dims=("i",))
        pmd.Normal("y", a.isel(k=z), pmd.HalfNormal("s"), observed=y)
    case = Case(model)
    assert case.collapsed == {"w", "a"}, case.notes
    case.assert_factorises()


def test_new_data_are_seen():
    model = models.normal_means()
    pm.set_data({"data": Y[1:]}, model=model)
    case = Case(model)
    assert case.marginal(case.point) == Case(models.normal_means(Y[1:])).marginal(case.point)


@pytest.mark.parametrize("build", models.FAMILIES, ids=lambda build: build.__name__)
def test_live_data_are_read_at_each_draw(build):
    model = build()
    data, point = model["data"], perturbed_point(model)
    live = Case(model, [data], **point)
    data.set_value(np.minimum(data.get_value(), 1))
    fresh = Case(model)
    assert live.collapse.values == fresh.collapse.values
    terms = Program([*fresh.rest, data], live.terms)
    marginal = sum(map(np.sum, terms(*(point[v.name] for v in fresh.rest), data.get_value())))
    assert marginal == pytest.approx(fresh.marginal(point))
    assert live.log_conditional(point) == pytest.approx(fresh.log_conditional(point))


def with_potential():
    a = means()
    pm.Potential("order", pt.switch(a[0] < 40, 0.0, -np.inf))
    observe(a[labels()])


def in_mean_and_scale():
    a = means()[labels()]
    observe(a, pt.exp(a))


def as_a_bound():
    a = pm.Gamma("a", 9, 1, shape=3)
    pm.Uniform("u", 0, a[0])
    pm.Poisson("y", a[labels()], observed=COUNTS)


def twice_in_the_mean():
    z, a = labels(), means()
    observe(a[z] + a[z[::-1]])


def second_use(other):
    a = means(shape=4)
    observe(X @ (bits(4) * a))
    other(a)


def labelled_noise():
    z = bits(4)
    observe(X @ (z * means(shape=4)), 1.0 + z.sum())


BOUNDED = transforms.Interval(0.001, 1.0)
NEAR_MISSES = {
    "ordered": (lambda: observe(means(transform=transforms.ordered, initval=[0, 1, 2])[labels()]), "Remove `transform`"),
    "ordered_rates": (lambda: pm.Poisson("y", pm.Gamma("a", 2, 1, shape=3, transform=transforms.ordered, initval=[1, 2, 3])[labels()], observed=COUNTS), "Remove `transform`"),
    "log_transform": (lambda: observe(means(transform=transforms.log, initval=[1, 1, 1])[labels()]), "Remove `transform`"),
    "interval": (lambda: pm.Bernoulli("z", pm.Beta("a", 1, 1, default_transform=BOUNDED), shape=4), "Remove `transform`"),
    "truncated": (lambda: observe(pm.TruncatedNormal("a", 0, 1, lower=-9, shape=3)[labels()]), "truncation"),
    "part_of_the_unit": (lambda: pm.Bernoulli("z", pm.Uniform("a", 0, 0.9), shape=4), "prior is not conjugate"),
    "potential": (with_potential, "the Potential 'order'"),
    "mean_and_scale": (in_mean_and_scale, "not conjugate"),
    "bound": (as_a_bound, "'u' uses it"),
    "twice": (twice_in_the_mean, "operation Add"),
    "link": (lambda: observe(pt.exp(means())[labels()]), "operation Exp"),
    "absolute": (lambda: observe(abs(pm.Normal("a", 50, 1, shape=3))[labels()]), "operation Abs"),
    "clipped": (lambda: observe(pt.clip(means(), -90, 90)[labels()]), "operation Clip"),
    "sorted": (lambda: observe(pt.sort(means())[labels()]), "operation Sort"),
    "heavy_tails": (lambda: pm.StudentT("y", nu=3, mu=means()[labels()], observed=Y), "'y' uses it"),
    "censored": (lambda: pm.Censored("y", pm.Normal.dist(means()[labels()]), -9, 9, observed=Y), "'y' uses it"),
    "gamma_on_sigma": (lambda: observe(0.0, pm.Gamma("a", 2, 1, shape=3)[labels()]), "power"),
    "background": (lambda: pm.Poisson("y", 0.1 + pm.Gamma("a", 2, 1, shape=3)[labels()], observed=COUNTS), "added"),
    "thinned": (lambda: pm.Bernoulli("z", 0.9 * pm.Beta("a", 1, 1), shape=4), "scaled"),
    "reversed": (lambda: pm.Categorical("z", pm.Dirichlet("a", np.ones(3))[::-1], shape=4), "last axis"),
    "untied": (lambda: (bits(), observe(means()[GROUP])), "nothing would be gained"),
    "other_covariances": (lambda: own_covariances(lambda z: z[::-1]), "neither shared nor picked"),
    "second_likelihood": (lambda: second_use(lambda a: pm.Poisson("x", pt.exp(a[0]), observed=1)), "'x' uses it"),
    "penalty": (lambda: second_use(lambda a: pm.Potential("x", -abs(a).sum())), "the Potential 'x'"),
    "shifted_slab": (lambda: observe(X @ (bits(4) * pm.Normal("a", 1, 1, shape=4))), "other than zero"),
    "random_design": (lambda: observe((X + scale(shape=(6, 4))) @ (bits(4) * means(shape=4))), "not data"),
    "labelled_noise": (labelled_noise, "another way"),
}  # fmt: skip

# These are small enough for the joint Normal family, which claims nothing.
JOINT = {"twice", "shifted_slab", "random_design", "labelled_noise"}


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_near_miss_is_left_alone(name):
    body, reason = NEAR_MISSES[name]
    case = case_from(body)
    collapse = find_collapse(case.prepared, with_extras=False)
    assert not collapse.values
    assert case.collapsed == ({"a"} if name in JOINT else set())
    (line,) = [x for x in collapse.notes if x.startswith("'a' is not collapsed")]
    assert reason in line


def test_a_wrong_marginal_drops_only_its_own_parent(monkeypatch):
    residual = normal.residual
    monkeypatch.setattr(normal, "residual", lambda *arguments: 1.001 * residual(*arguments))
    case = Case(models.normal_means())
    assert case.collapsed == {"w"}
    assert "says otherwise" in case.notes
    case.assert_factorises()


def test_an_error_in_a_family_is_only_a_reason(monkeypatch):
    monkeypatch.setattr(search, "FAMILIES", [lambda view, law: 1 / 0])
    case = Case(models.normal_means())
    assert not case.collapsed
    assert "ZeroDivisionError" in case.notes


def test_an_impossible_start_does_not_hinder():
    with pm.Model() as model:
        occupancy()
    assert Case(model, z=np.zeros(6, int)).collapsed == {"a", "b"}


ZOO_COLLAPSES = {
    "spike_slab_linear": {"alpha", "beta"},
    "ssvs_switch": {"beta"},
    "fixed_sum": {"beta"},
    "model_index": {"slope", "height"},
    "gaussian_mixture": {"w"},
    "mvnormal_mixture": {"w", "mu"},
    "dawid_skene": {"prevalence", "confusion"},
    "lda": {"theta", "phi"},
    "hmm_indexed": {"mu", "P"},
    "hmm_markov_chain": {"mu", "P"},
    "change_point": {"before", "after"},
    "stochastic_block": {"w", "B"},
    "n_mixture": {"p"},
    "missing_covariate": {"w", "rate", "level", "slope"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.ZOO)
def test_zoo(name):
    if name in zoo.NEEDS_PYMC_EXTRAS:
        pytest.importorskip("pymc_extras")
    case = Case(zoo.ZOO[name]("tiny"))
    assert case.collapsed == ZOO_COLLAPSES.get(name, set()), case.notes
    assert "not understood" not in case.notes
    for value in set(case.rest) - set(case.sampled):
        assert f"{case.model.values_to_rvs[value].name!r} is not collapsed" in case.notes
    if case.collapsed:
        case.assert_factorises()
    if name in ("change_point", "stochastic_block"):
        case.assert_ratios_follow()
