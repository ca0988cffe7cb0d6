"""What worked in release 0.1.0 still works. The values here are that release's own."""

import functools
import inspect

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_discrete_hmc
from pymc_discrete_hmc import DiscreteHMC, EventDrivenDiscreteHMC, UnadjustedDiscreteHMC
from tests.exactness import INTERPRETED
from tests.sampling import sample

# Without `self` and `cls`. A law passes its arguments on to `dist`.
SIGNATURES = {
    "DiscreteHMC.__init__": (
        "vars=None, *, directions='auto', sweeps=None, collapse=True, record_probabilities=False,"
        " model=None, rng=None, initial_point=None, compile_kwargs=None, blocked=True"
    ),
    "DiscreteHMC.explain": "",
    "DiscreteHMC.step": "point",
    "EventDrivenDiscreteHMC.__init__": (
        "vars=None, *, directions, duration, refresh_rate, refresh='periodic', persistence=0.0, "
        "momentum='gaussian', balance='barker', stratified=False, extra_rate=0.0, edges=None, "
        "record_momentum=False, model=None, rng=None, initial_point=None, compile_kwargs=None, "
        "blocked=True"
    ),
    "EventDrivenDiscreteHMC.explain": "",
    "EventDrivenDiscreteHMC.step": "point",
    "GPriorRegression.__new__": "name, X, include, g, observed, **kwargs",
    "GPriorRegression.dist": "X, include, g, **kwargs",
    "Mallows.__new__": "name, *args, **kwargs",
    "Mallows.dist": "center, alpha, distance='footrule', **kwargs",
    "Permutation.__new__": "name, *args, **kwargs",
    "Permutation.dist": "n, **kwargs",
    "PlackettLuce.__new__": "name, *args, **kwargs",
    "PlackettLuce.dist": "scores, **kwargs",
    "UnadjustedDiscreteHMC.__init__": (
        "vars=None, *, directions, step_size, n_steps, refresh_rate, integrator='leapfrog', "
        "tau_leap=True, gradient=False, balance='barker', stratified=False, "
        "record_momentum=False, model=None, rng=None, initial_point=None, compile_kwargs=None, "
        "blocked=True"
    ),
    "UnadjustedDiscreteHMC.explain": "",
    "UnadjustedDiscreteHMC.step": "point",
    "averaged_predictions": (
        "idata, var_name, X, *, coefficients, intercept=0.0, sigma=None, inverse_link=None, "
        "prob=0.9, random_seed=0"
    ),
    "cluster_count_probabilities": "idata, var_name",
    "coclustering": "idata, var_name",
    "consensus_ordering": "idata, var_name, *, items=None, method='footrule'",
    "credible_sets": "idata, var_name, X, *, prob=0.95, min_correlation=0.5",
    "discrete_summary": "idata, var_names=None",
    "draw_g_prior_parameters": "idata, var_name=None, *, model=None, random_seed=None",
    "inclusion_probabilities": "idata, var_name, *, conditional=False",
    "inclusion_summary": "idata, var_name, *, coefficients=None, conditional=False",
    "median_model": "idata, var_name, *, conditional=False",
    "membership_probabilities": "idata, var_name, *, component_dim=None",
    "mixture_diagnostics": "idata, var_name",
    "model_size_probabilities": "idata, var_name",
    "plot_coclustering": "idata, var_name, *, ax=None",
    "plot_inclusion": "idata, var_name, *, conditional=False, max_predictors=30, ax=None",
    "plot_mixture_density": (
        "idata, data, *, weights, parameters, family=stats.norm, prob=0.9, ax=None"
    ),
    "plot_models": "idata, var_name, *, count=20, max_predictors=30, ax=None",
    "plot_ranks": "idata, var_name, *, items=None, ax=None",
    "point_partition": "idata, var_name, *, loss='vi'",
    "rank_probabilities": "idata, var_name, *, items=None",
    "rank_summary": "idata, var_name, *, items=None, prob=0.9",
    "relabel": "idata, var_name, *, component_dims",
    "to_orderings": "ranks, *, first=None",
    "to_ranks": "orderings, *, first=0",
    "top_k_probabilities": "idata, var_name, k, *, items=None",
    "top_models": "idata, var_name, *, count=10",
}

COMMON_STATISTICS = {
    "dhmc_ratios": "int64",
    "dhmc_jumps": "int64",
    "dhmc_logp": "float64",
    "dhmc_kinetic_energy": "float64",
}
STATISTICS = COMMON_STATISTICS | {
    "dhmc_sweeps": "int64",
    "dhmc_directions": "int64",
    "dhmc_relaxation": "float64",
    "dhmc_paired_moves": "int64",
    "dhmc_passes": "int64",
    "dhmc_rounds": "int64",
    "dhmc_collapsed": "bool",
}


def parameters_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {x.name: x for x in parameters if x.name not in ("self", "cls")}


def is_variadic(parameter):
    return parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)


def broken_parameters(released, present):
    """The names of those that would make an old call fail, or mean something else."""
    old, new = parameters_of(released), parameters_of(present)

    def is_kept(place, x):
        if (now := new.get(x.name)) is None:
            return False
        if x.default is not x.empty and repr(now.default) != repr(x.default):
            return False
        if x.kind is x.KEYWORD_ONLY:
            return now.kind in (x.KEYWORD_ONLY, x.POSITIONAL_OR_KEYWORD)
        return now.kind is x.kind and (x.kind is x.VAR_KEYWORD or list(new).index(x.name) == place)

    changed = [x.name for place, x in enumerate(old.values()) if not is_kept(place, x)]
    required = [x.name for x in new.values() if x.default is x.empty and not is_variadic(x)]
    return changed + [name for name in required if name not in old]


def test_the_names_and_signatures_are_kept():
    assert {name.partition(".")[0] for name in SIGNATURES} <= set(pymc_discrete_hmc.__all__)
    for name, listed in SIGNATURES.items():
        released = eval(f"lambda {listed}: None", {"stats": stats})
        present = functools.reduce(getattr, name.split("."), pymc_discrete_hmc)
        assert not broken_parameters(released, present), name


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b=1, *, c=2, **more: None, []),
        (lambda a, b=1, new=0, *, newer=0, c=2, **more: None, []),
        (lambda a, b=1, **more: None, ["c"]),
        (lambda a, b=1, *, c=2: None, ["more"]),
        (lambda x, b=1, *, c=2, **more: None, ["a", "x"]),
        (lambda a, new=0, b=1, *, c=2, **more: None, ["b"]),
        (lambda a, *, b=1, c=2, **more: None, ["b"]),
        (lambda a, /, b=1, *, c=2, **more: None, ["a"]),
        (lambda a, b=True, *, c=3, **more: None, ["b", "c"]),
        (lambda a, b, *, c=2, **more: None, ["b"]),
        (lambda a, b=1, *, c=2, new, **more: None, ["new"]),
    ],
)
def test_only_optional_additions_pass_the_check(present, broken):
    assert broken_parameters(lambda a, b=1, *, c=2, **more: None, present) == broken


X = np.random.default_rng(0).normal(size=(12, 3))
Y = X[:, 0] - X[:, 1] + np.random.default_rng(1).normal(size=12)


def not_conjugate():
    pm.Normal("y", pm.Bernoulli("z", 0.3, shape=12) * pm.Laplace("shift", 0, 1), observed=Y)


def readme():
    include = pm.Bernoulli("include", pm.Beta("rate", 1, 1), shape=3)
    beta = pm.Normal("beta", 0, 1, shape=3)
    pm.Normal("y", X @ (include * beta), pm.HalfNormal("sigma"), observed=Y)


def ordered_means():
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2)), shape=12)
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 3, shape=2, transform=ordered, initval=[-1, 1])
    pm.Normal("y", mu[z], observed=Y)


def logistic_selection():
    include, beta = pm.Bernoulli("include", 0.3, shape=3), pm.Normal("beta", shape=3)
    pm.Bernoulli("y", logit_p=X @ (include * beta), observed=Y > 0)


def conjugate():
    pm.Normal("y", pm.Bernoulli("z", pm.Beta("rate", 1, 1), shape=12), observed=Y)


def assert_has_statistics(trace, expected):
    found = {name: str(values.dtype) for name, values in trace.sample_stats.data_vars.items()}
    assert {name: found.get(name) for name in expected} == expected


@pytest.mark.parametrize(
    ("build", "options", "taken"),
    [
        (not_conjugate, {}, ["z"]),
        (readme, {}, ["include", "beta", "rate_logodds__"]),
        (ordered_means, {}, ["z", "w_simplex__"]),
        (logistic_selection, {}, ["include"]),
        (conjugate, {"collapse": False}, ["z"]),
    ],
)
def test_target_accept_still_reaches_nuts(build, options, taken, monkeypatch):
    targets, start = [], pm.NUTS.__init__

    @functools.wraps(start)
    def record(self, *args, **kwargs):
        start(self, *args, **kwargs)
        targets.append(self.target_accept)

    monkeypatch.setattr(pm.NUTS, "__init__", record)
    monkeypatch.setattr(pytensor.config, "mode", INTERPRETED["mode"])
    with pm.Model():
        build()
        step = DiscreteHMC(**options)
        assert [value.name for value in step.vars] == taken
        trace = sample(step, draws=5, tune=5, target_accept=0.9)
    assert targets == [0.9]
    assert_has_statistics(trace, STATISTICS)
    # A second statistic of the same name would add an axis.
    names = [*STATISTICS, "lp", "energy", "diverging", "step_size", "tree_depth"]
    assert {trace.sample_stats[name].shape for name in names} == {(1, 5)}


def test_recorded_probabilities_keep_their_name():
    with pm.Model():
        conjugate()
        trace = sample(DiscreteHMC(record_probabilities=True), draws=5, tune=5)
    assert_has_statistics(trace, {"dhmc_probability_z": "float64"})
    assert trace.sample_stats["dhmc_probability_z"].shape == (1, 5, 12)


@pytest.mark.filterwarnings("ignore:.*biased")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (EventDrivenDiscreteHMC, {"duration": 1}),
        (UnadjustedDiscreteHMC, {"step_size": 1, "n_steps": 1}),
    ],
)
def test_the_papers_steps_keep_their_statistics(kind, options):
    with pm.Model():
        pm.Bernoulli("z", 0.3, shape=3)
        step = kind(directions="count", refresh_rate=1, record_momentum=True, **options)
        trace = sample(step, draws=5, tune=0)
    assert_has_statistics(trace, COMMON_STATISTICS | {"dhmc_momentum": "float64"})
