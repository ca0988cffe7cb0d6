"""Sums of tiny models against enumeration: the marginal, its gradient, and every joint state."""

import itertools
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_discrete_hmc import PlackettLuce
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.summation import LinkedSummation
from pymc_discrete_hmc.model.variables import split_variables
from pymc_discrete_hmc.sampler.gradient_parts import GradientParts
from tests.exactness import INTERPRETED, perturbed_point

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

Y = np.array([-0.8, 0.3, 1.9, 0.6])
MOST = 5  # of a count that is enumerated


def student_mixture():
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=3)
    mu, sigma = pm.Normal("mu", shape=3), pm.HalfNormal("sigma", shape=3)
    pm.StudentT("y", pm.Gamma("nu", 2, 0.5), mu=mu[z], sigma=sigma[z], observed=Y[:3])


def regression_mixture():
    x = np.c_[np.ones(4), Y[::-1]]
    z = pm.Bernoulli("z", logit_p=x @ pm.Normal("gate", shape=2))
    pm.Normal("y", (x * pm.Normal("beta", shape=(2, 2))[z]).sum(axis=1), 0.7, observed=Y)


def lkj_mixture():
    scales = pm.Exponential.dist(1.0, shape=2)
    roots = [pm.LKJCholeskyCov(f"root{k}", n=2, eta=2, sd_dist=scales)[0] for k in range(2)]
    z, mu = pm.Categorical("z", [0.3, 0.7], shape=2), pm.Normal("mu", shape=(2, 2))
    pm.MvNormal("y", mu[z], chol=pt.stack(roots)[z], observed=Y.reshape(2, 2))


def occupancy():
    z = pm.Bernoulli("z", pm.math.invlogit(pm.Normal("a") + pm.Normal("b") * Y))
    seen = np.array([[0, 0], [1, 0], [0, 0], [1, 1]])
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 2, 2), observed=seen)


def zero_inflation():
    z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=4)
    pm.Poisson("y", z * pt.exp(pm.Normal("b") * Y), observed=[0, 2, 0, 1])


def outliers():
    z, mu = pm.Bernoulli("z", 0.1, shape=4), pm.Normal("mu")
    usual, wild = pm.logp(pm.Normal.dist(mu), Y), pm.logp(pm.Cauchy.dist(0, 5), Y)
    pm.Potential("y", pt.switch(z, wild, usual))


def missing_covariates():
    x = pm.Bernoulli("x", pm.Beta("p", 2, 2), observed=np.ma.masked_less([1, -1, 0, -1], 0))
    group = pm.Categorical("g", [0.2, 0.3, 0.5], observed=np.ma.masked_less([-1, -1, 2, 0], 0))
    pm.Normal("y", pm.Normal("b") * x + pm.Normal("a", shape=3)[group], observed=Y)


def mixture_of_rankings():
    z, worth = pm.Categorical("z", [0.4, 0.6], shape=3), pm.Normal("worth", shape=(2, 3))
    PlackettLuce("order", worth[z], observed=[[0, 1, 2], [2, 0, 1], [1, 2, 0]])


def scale_that_a_label_makes_negative():
    z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=3)
    pm.Normal("y", 0, pm.HalfNormal("s") + 3 - pm.Normal("b", 3, 0.1) * z, observed=Y[:3])


def _emit(z, labels=2):
    pm.Normal("y", pm.Normal("mu", shape=labels)[z], observed=np.resize(Y, z.type.shape))


def chain_by_potential():
    z, moves = pm.DiscreteUniform("z", 0, 2, shape=4), pm.Dirichlet("P", np.ones((3, 3)))
    pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]).sum())
    _emit(z, 3)


def chains_by_logp():
    z, moves = pm.Bernoulli("z", 0.5, shape=(2, 3)), pm.Dirichlet("P", np.ones((2, 2)))
    pm.Potential("chain", pm.logp(pm.Categorical.dist(moves[z[:, :-1]]), z[:, 1:]))
    _emit(z)


def chain_of_variables():
    moves, states = pm.Dirichlet("P", np.ones((2, 2))), [pm.Categorical("z0", [0.3, 0.7])]
    for t in range(1, 4):
        states.append(pm.Categorical(f"z{t}", moves[states[-1]]))
    _emit(pt.stack(states))


def switching_autoregression():
    """Each observation reads two states, and each state the two before."""
    z, mu = pm.Bernoulli("z", 0.5, shape=4), pm.Normal("mu", shape=2)
    pm.Potential("chain", pm.Normal("pull", shape=(2, 2, 2))[z[:-2], z[1:-1], z[2:]])
    pm.Normal("y", mu[z[1:]] + pm.Normal("rho") * (Y[:-1] - mu[z[:-1]]), observed=Y[1:])


def recapture_in_two_states():
    phi, move, p = (pm.Beta(name, 2, 2) for name in ("phi", "move", "p"))
    stay, go = phi * (1 - move), phi * move
    moves = pt.stacklists([[stay, go, 1 - phi], [go, stay, 1 - phi], [0.0, 0.0, 1.0]])
    sights = pt.stacklists([[p, 0.0, 1 - p], [0.0, p, 1 - p], [0.0, 0.0, 1.0]])
    z = np.array([0, 1])
    for t, seen in enumerate([[2, 2], [1, 2]]):
        z = pm.Categorical(f"z{t}", moves[z], initval=np.array([1, 1]))
        pm.Categorical(f"y{t}", sights[z], observed=seen)


def recapture(seen=((0, 1, 0), (1, 1, 0))):
    """A sighting makes a site certain, also in the middle of a chain."""
    phi, p, z = pm.Beta("phi", 2, 2), pm.Beta("p", 2, 2), np.ones(len(seen))
    for t, column in enumerate(np.transpose(seen)):
        z = pm.Bernoulli(f"z{t}", phi * z, initval=np.ones(len(seen), int))
        pm.Bernoulli(f"y{t}", p * z, observed=column)


def dynamic_occupancy():
    stays, comes, p = (pm.Beta(name, 2, 2) for name in ("stays", "comes", "p"))
    z = pm.Bernoulli("z", 0.6, shape=2)
    for t, seen in enumerate([[0, 1], [2, 0]]):
        z = pm.Bernoulli(f"z{t}", z * stays + (1 - z) * comes)
        pm.Binomial(f"y{t}", 3, z * p, observed=seen)


def nested_indicators():
    exists = pm.Bernoulli("exists", pm.Beta("omega", 2, 2), shape=2)
    z = pm.Bernoulli("z", exists[:, None] * pm.Beta("psi", 2, 2), shape=(2, 2))
    pm.Binomial("y", 2, z * pm.Beta("p", 2, 2), observed=[[0, 1], [0, 0]])


def logic_network():
    a, b = pm.Bernoulli("a", 0.2), pm.Bernoulli("b", 0.1)
    c, d = pm.Bernoulli("c", pt.maximum(a, b)), pm.Bernoulli("d", a * b)
    e = pm.Categorical("e", pt.constant(np.eye(3))[c + d])
    pm.Bernoulli("y", pt.constant([0.2, 0.9, 0.5])[e], observed=1)


def change_point():
    year = pm.DiscreteUniform("year", 1990, 1999)
    early, late = pm.Exponential("early", 1.0), pm.Exponential("late", 1.0)
    rate = pt.switch(np.arange(1990, 2000) <= year, early, late)
    pm.Poisson("y", rate, observed=[3, 4, 2, 5, 1, 0, 1, 0, 0, 2])


def model_index():
    index, b = pm.Categorical("index", [0.5, 0.3, 0.2]), pm.Normal("b")
    laws = pm.Normal.dist(b), pm.Laplace.dist(b, 1.0), pm.Exponential.dist(pt.exp(b))
    pm.Potential("y", pt.stack([pm.logp(law, Y).sum() for law in laws])[index])


def coupling_times_a_sum():
    spins = 2 * pm.Bernoulli("z", 0.5, shape=5) - 1
    ring = (spins * pt.roll(spins, 1)).sum()
    pm.Potential("energy", (pm.Normal("J") * ring - spins.sum()) / pm.HalfNormal("T"))


def tempered_chain():
    """PyMC's check of the probabilities covers all sites, and is multiplied too."""
    z, moves = pm.Bernoulli("z", 0.5, shape=5), pm.Dirichlet("P", np.ones((2, 2)))
    logp = pm.logp(pm.Categorical.dist(moves[z[:-1]]), z[1:]).sum()
    pm.Potential("chain", pm.Beta("heat", 2, 2) * logp)


def n_mixture():
    n = pm.Poisson("n", pt.exp(pm.Normal("a")), shape=2, initval=np.array([3, 3]))
    pm.Binomial("y", n[:, None], pm.Beta("p", 2, 2), observed=[[0, 1], [2, 1]])


def tied_counts():
    first = pm.Poisson("first", pm.Exponential("rate", 1.0))
    second = pm.Poisson("second", 0.5 + first * pm.Bernoulli("z", 0.5))
    pm.Normal("y", second, pm.HalfNormal("s"), observed=1.4)


def labels_beside_an_ordering():
    order, z = PlackettLuce("order", [0.0, 0.5]), pm.Bernoulli("z", 0.4, shape=2)
    pm.Normal("y", pm.Normal("b") * z + order, observed=Y[:2])


QUICK = [student_mixture, occupancy, chain_by_potential, logic_network, change_point, tied_counts]
OTHERS = [
    regression_mixture,
    lkj_mixture,
    zero_inflation,
    outliers,
    missing_covariates,
    mixture_of_rankings,
    scale_that_a_label_makes_negative,
    chains_by_logp,
    chain_of_variables,
    switching_autoregression,
    recapture,
    recapture_in_two_states,
    dynamic_occupancy,
    nested_indicators,
    model_index,
    coupling_times_a_sum,
    tempered_chain,
    n_mixture,
    labels_beside_an_ordering,
]


def parts_of(build, *arguments):
    """At a point that is no special one."""
    with pm.Model() as model:
        build(*arguments)
    discrete, owned = split_variables(model, None, True)
    prepared = PreparedModel(model, discrete, perturbed_point(model), INTERPRETED, owned=owned)
    sites = prepared.space.state_of(prepared.point)
    return prepared, GradientParts(prepared, sites)


def linked_to_a_state(summation, prepared):
    state = State(prepared.space, prepared.others)
    state.take(prepared.point)
    return LinkedSummation(summation, state, np.random.default_rng(0)), state


def enumerated(prepared, states, direction):
    """Each state's log density: at the point, and a small step to either side."""
    for step in (0.0, 1e-5, -1e-5):
        others = [np.asarray(x + step * direction[v.name]) for v, x in prepared.others.items()]
        found = np.array([prepared.written(sites, others).logp for sites in states])
        yield np.where(found < np.inf, found, -np.inf)


@pytest.mark.parametrize(
    "build", [*QUICK, *(pytest.param(build, marks=pytest.mark.slow) for build in OTHERS)]
)
def test_a_sum_is_that_of_enumeration(build):
    """A count's window misses much of its mass. States that hold the same sites form a class."""
    prepared, parts = parts_of(build)
    summation = parts.summation(prepared.owned)
    is_partial = build is labels_beside_an_ordering
    assert len(summation.integrates) == len(prepared.sampled) - is_partial
    assert len(parts.notes) == is_partial
    linked, state = linked_to_a_state(summation, prepared)
    if count := summation.summable.windows.size:
        linked.use(summation.with_windows(np.full(count, 2), np.full(count, 2)))
    lower, upper, labels = *prepared.space.sites[-2:], linked.marginal.labels
    ranges = map(range, lower, np.where(upper < 10_000, upper, MOST) + 1)
    states = np.array(list(itertools.product(*ranges)))
    held = np.where((states >= labels.lower) & (states < labels.lower + labels.width), -1, states)
    rng = np.random.default_rng(1)
    direction = {v.name: rng.normal(size=prepared.others[v].shape) for v in prepared.owned}
    logps = np.array(list(enumerated(prepared, states, direction)))
    assert np.isfinite(logps[0]).sum() > 1
    if build in (coupling_times_a_sum, tempered_chain):
        assert max(map(len, summation.summable.factors.scopes)) == 2
    for sites, own, logp in zip(states, held, logps[0], strict=True):
        state.take(prepared.point | prepared.space.values_of(sites))
        assert linked.log_joint() == pytest.approx(logp, abs=1e-6)
        if np.isfinite(logp):
            total, above, below = special.logsumexp(logps[:, (held == own).all(axis=1)], axis=1)
            assert linked.log_marginals() == pytest.approx((total, total), abs=1e-6)
            slope = linked.gradient @ np.concatenate([[], *direction.values()], axis=None)
            assert slope == pytest.approx((above - below) / 2e-5, abs=1e-5)


def outliers_in_a_selection():
    chosen = pt.stack([pm.Bernoulli(f"g{k}", 0.5) for k in range(13)])
    x = np.random.default_rng(0).normal(size=(8, 13))
    pm.Normal("y", x @ chosen, 1 + pm.Bernoulli("z", 0.1, shape=8), observed=np.ones(8))


def labels_beside_a_lattice():
    spins = 2.0 * pm.Bernoulli("spin", 0.5, shape=(24, 24)) - 1
    pm.Potential("energy", (spins[1:] * spins[:-1]).sum() + (spins[:, 1:] * spins[:, :-1]).sum())
    pm.Normal("y", pm.Categorical("z", np.full(40, 1 / 40), shape=4), observed=Y)


def crossed_labels():
    a, z = (pm.Categorical(name, np.full(40, 1 / 40), shape=100) for name in "az")
    pm.Normal("y", a - z, observed=np.arange(100.0))


def two_change_points():
    ends, times = pm.DiscreteUniform("z", 0, 99, shape=2), np.arange(100)
    pm.Poisson("y", 1.0 + (times > ends[0]) + (times > ends[1]), observed=times % 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "note"),
    [
        (outliers_in_a_selection, "'g0', .*'g12', because a term .* more than 12 sites at once"),
        (labels_beside_a_lattice, "'spin', because its sites are tied too closely"),
        (crossed_labels, r"'a', because the tables would have [\d,]+ entries"),
        (two_change_points, None),
    ],
)
def test_only_what_is_too_large_is_left_to_the_scan(build, note):
    _, parts = parts_of(build)
    assert [member.name for member in parts.summable.members] == ["z"]
    assert re.match(f"Left to the scan: {note}" if note else "$", "".join(parts.notes))


@pytest.mark.slow
def test_a_held_site_that_decides_the_others_raises_no_alarm():
    def build():
        order, z = PlackettLuce("order", [0.0, 0.0]), pm.Bernoulli("z", 0.5)
        pm.Potential("prize", 1000.0 * order[0] * (1 - z) + 500.0 * (1 - order[0]) * z)
        pm.Potential("rest", 500.0 * order[0] * z)

    _, parts = parts_of(build)
    assert parts.summation([]) and not parts.warnings


@pytest.mark.slow
def test_memory_and_work_are_linear_in_the_sites():
    def chains(length):
        z = pm.Bernoulli("z", 0.5, shape=(2, length))
        pm.Potential("chain", pm.Normal("pull", shape=(2, 2))[z[:, :-1], z[:, 1:]])
        pm.Normal(
            "y", pm.Normal("b") * z, observed=np.random.default_rng(0).normal(size=z.type.shape)
        )

    def sizes(length):
        prepared, parts = parts_of(chains, length)
        first = parts.summation(prepared.owned).first
        return np.array([first.gradient.size, first.conditionals.size, first.gradient.cost])

    assert np.all(sizes(1000) < 12 * sizes(100))


@pytest.mark.slow
def test_chains_that_end_alike_share_their_sums():
    def cost(seen):
        prepared, parts = parts_of(recapture, seen)
        return parts.summation(prepared.owned).first.gradient.cost

    histories = np.array(list(itertools.product([0, 1], repeat=6)))
    one_of_each_ending = np.tri(7, 6, -1, dtype=int)
    assert cost(histories) < 1.5 * cost(one_of_each_ending)
