"""Which variables are labels, what goes with each label, and which labels are alike."""

import pickle
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

from pymc_discrete_hmc import Mallows, Permutation
from pymc_discrete_hmc.collapse import find_collapse
from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.grouping import find_components
from pymc_discrete_hmc.model.ownership import Survey
from pymc_discrete_hmc.model.per_component import Packing, Sticks
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.variables import choose_variables
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.starts.labelling import common_order

N = 12
RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=N), RNG.normal(size=(N, 3))
EDGES = RNG.integers(2, size=(N, N))
VOTES = np.argsort(RNG.random((N, 4)))


def labels(name="z", count=3, shape=N):
    return pm.Categorical(name, pm.Dirichlet(f"w_{name}", np.ones(count)), shape=shape)


def mixture():
    z = labels()
    pm.Normal("y", pm.Normal("mu", shape=3)[z], pm.HalfNormal("s", shape=3)[z], observed=Y)


def as_many_columns_as_labels():
    means = pm.Normal("mu", shape=(3, 3)).T[labels()] + pm.Normal("shift", [0, 1, 2])
    pm.Normal("y", means, pm.HalfNormal("s", shape=3), observed=X)


def one_hot():
    pm.Normal("y", pt.eq(labels()[:, None], np.arange(3)) @ pm.Normal("mu", shape=3), observed=Y)


def separate_variables():
    means = pt.stack([pm.Normal(name) for name in "cab"])
    pm.Normal("y", means[labels()] + pm.Normal("shift") * X[:, 0], observed=Y)


def switched():
    z = pm.Bernoulli("z", pm.Beta("p", 2, 2), shape=N)
    pm.Normal("y", z * pm.Normal("high") + (1 - z) * pm.Normal("low"), observed=Y)


def counted_from_one():
    pm.Normal("y", pm.Normal("mu", shape=3)[pm.DiscreteUniform("z", 1, 3, shape=N) - 1], observed=Y)


def rows(count=8):
    w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", shape=3)
    z = pt.stack([pm.Categorical(f"z{k}", w) for k in range(count)])
    pm.Normal("y", mu[z], observed=Y[:count])


def few_rows():
    rows(4)


def hierarchical():
    mu = pm.Normal("mu", pm.Normal("centre", shape=3))
    pm.Normal("y", mu[labels()], observed=Y)


def zero_sum():
    pm.Normal("y", pm.ZeroSumNormal("mu", shape=3)[labels()], observed=Y)


def topics():
    shares, words = (pm.Dirichlet(name, np.ones(3), shape=(3, 3)) for name in ("shares", "words"))
    z = pm.Categorical("z", shares[np.arange(N) % 3])
    pm.Categorical("y", words[z], observed=np.arange(N) // 4)


def hidden_states():
    moves, z = pm.Dirichlet("P", np.ones(3), shape=(3, 3)), pm.DiscreteUniform("z", 0, 2, shape=N)
    pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]).sum())
    pm.Normal("y", pm.Normal("mu", shape=3)[z], observed=Y)


def undirected_blocks():
    z, (i, j) = labels(), np.triu_indices(N, 1)
    chances = pm.Beta("B", 1, 1, shape=(3, 3))[pt.minimum(z[i], z[j]), pt.maximum(z[i], z[j])]
    pm.Bernoulli("y", chances, observed=EDGES[i, j])


def rankings():
    z = labels()
    Mallows("y", Permutation("c", 4, shape=(3, 4))[z], 1.0, observed=VOTES)


def magnet(field=0.0):
    spins = 2 * pm.Bernoulli("z", 0.5, shape=N) - 1
    pm.Potential("energy", 0.1 * spins.sum() ** 2 + field * spins.sum())


def magnet_in_a_field():
    magnet(0.01)


def named(centres=(0, 1, 0)):
    pm.Normal("y", pm.Normal("mu", centres)[labels()], observed=Y)


def barely_named():
    named((0, 1e-5, 2e-5))


def named_by_wide_priors():
    mu = pm.StudentT("mu", 4, sigma=[1e5, 1e4, 1e5])
    pm.Normal("y", mu[labels()], 1e3, observed=1e5 * Y)


def ordered():
    mu = pm.Normal("mu", shape=3, transform=pm.distributions.transforms.ordered, initval=[0, 1, 2])
    pm.Normal("y", mu[labels()], observed=Y)


def sticks(breaks=2):
    v = pm.Beta("v", 1, 2, shape=breaks)
    w = (pt.concatenate([v, [1.0]]) * pt.concatenate([[1.0], pt.cumprod(1 - v)]))[:3]
    pm.Normal("y", pm.Normal("mu", shape=3)[pm.Categorical("z", w / w.sum(), shape=N)], observed=Y)


def sticks_with_a_rest():
    sticks(3)


def pinned():
    z = labels()
    pm.Potential("known", pt.switch(pt.eq(z[0], 0), 0, -np.inf))
    pm.Normal("y", pm.Normal("mu", shape=3)[z], observed=Y)


def selection():
    z = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=2)
    pm.Normal("y", X[:, :2] @ (z * pm.Normal("b", shape=2)), observed=Y)


def spike_and_slab():
    scales = pt.stack([0.01, pm.HalfNormal("slab")])[pm.Bernoulli("z", 0.5, shape=3)]
    pm.Normal("y", X @ pm.Normal("b", 0, scales), observed=Y)


def change_points():
    passed = np.arange(N)[:, None] > pm.Categorical("z", np.ones(N) / N, shape=2)
    pm.Normal("y", pm.Normal("mu", shape=3)[passed.sum(axis=1)], observed=Y)


def counts():
    pm.Normal("y", pm.Normal("b") * pm.Binomial("z", 2, 0.5, shape=N), observed=Y)


def found_in(build, collapse=False):
    """With a stand-in for the density, which needs no compilation."""
    with pm.Model() as model:
        build()
    prepared = PreparedModel(model, choose_variables(model, None))
    terms = find_collapse(prepared).marginal if collapse else prepared.terms
    graph = prepared.graph_of(terms)
    density = SimpleNamespace(
        graph=graph,
        reference=Reference(graph),
        integrates=frozenset(terms.integrated),
        possible_sites=None,
    )
    return prepared, find_components(prepared, density)


def names(variables):
    return " ".join(sorted(variable.name.split("_")[0] for variable in variables))


def logp_at(prepared, state):
    return prepared.written(state.sites, [state.values[v] for v in prepared.others]).logp


# The first label's own parameters, all that a relabelling changes beside the labels, and classes.
EXPECTED = {
    mixture: ("mu s", "mu s w", [0, 0, 0]),
    as_many_columns_as_labels: ("mu", "mu w", [0, 0, 0]),
    one_hot: ("mu", "mu w", [0, 0, 0]),
    separate_variables: ("c", "a b c w", [0, 0, 0]),
    switched: ("low", "high low p", [0, 0]),
    counted_from_one: ("mu", "mu", [0, 0, 0]),
    rows: ("mu", "mu w", [0, 0, 0]),
    few_rows: ("mu", "mu w", [0, 0, 0]),
    hierarchical: ("mu", "centre mu w", [0, 0, 0]),
    zero_sum: ("", "mu w", [0, 0, 0]),
    topics: ("words", "shares words", [0, 0, 0]),
    hidden_states: ("mu", "P mu", [0, 0, 0]),
    undirected_blocks: ("", "B w", [0, 0, 0]),
    rankings: ("c", "c w", [0, 0, 0]),
    magnet: ("", "", [0, 0]),
    magnet_in_a_field: ("", "", [0, 1]),
    named: ("mu", "mu w", [0, 1, 0]),
    barely_named: ("mu", "mu w", [0, 1, 2]),
    named_by_wide_priors: ("mu", "mu w", [0, 1, 0]),
    ordered: ("", "w", [0, 1, 2]),
    sticks: ("mu", "mu v", [0, 1, 2]),
    sticks_with_a_rest: ("mu", "mu v", [0, 1, 2]),
    pinned: ("mu", "mu w", [0, 1, 1]),
}


@pytest.mark.parametrize("build", EXPECTED)
def test_what_goes_with_a_label(build):
    prepared, (components,) = found_in(build)
    own = names(variable for variable, _ in components.parameters[0])
    changed = names(components.variables - components.labels)
    assert (own, changed, components.classes.tolist()) == EXPECTED[build]

    rng = np.random.default_rng(5)
    state, order = Survey(prepared).generic_state(1.0, rng), rng.permutation(components.count)
    before, logp = state.to_point(), logp_at(prepared, state)
    components.relabel(state, order)
    if components.is_symmetric:
        assert logp_at(prepared, state) == pytest.approx(logp, rel=1e-10)
    for old, new in enumerate(order):
        pairs = zip(components.parameters[old], components.parameters[new], strict=True)
        for (source, here), (destination, there) in pairs:
            assert np.all(before[source.name].flat[here] == state.values[destination].flat[there])
    components.relabel(state, np.argsort(order))
    assert all(np.allclose(x, before[name]) for name, x in state.to_point().items())


@pytest.mark.parametrize("build", [selection, spike_and_slab, change_points, counts])
@pytest.mark.parametrize("collapse", [False, True])
def test_other_switches_are_no_labels(build, collapse):
    assert found_in(build, collapse)[1] == []


def test_collapsed_parents_are_left_alone():
    (components,) = pickle.loads(pickle.dumps(found_in(mixture, collapse=True)[1]))
    assert names(components.variables) == "s z"
    assert components.is_symmetric


def test_rows_and_columns_have_their_own_components():
    def build():
        cells = labels("r")[:, None], labels("c")
        pm.Bernoulli("y", pm.Beta("B", 1, 1, shape=(3, 3))[cells], observed=EDGES)

    _, groups = found_in(build)
    assert [(names(x.variables), x.is_symmetric) for x in groups] == [
        ("B r w", True),
        ("B c w", True),
    ]


def test_indicators_beside_a_mixture_are_not_in_its_group():
    def build():
        effects = X @ (pm.Bernoulli("g", 0.5, shape=3) * pm.Normal("b", shape=3))
        pm.Normal("y", pm.Normal("mu", shape=2)[labels(count=2)] + effects, observed=Y)

    _, (components,) = found_in(build)
    assert (names(components.variables), components.is_symmetric) == ("mu w z", True)


def test_zero_sums_are_unpacked_as_pymc_does():
    transform = pm.distributions.transforms.ZeroSumTransform([-2, -1])
    packing, x = Packing.of(transform, 2), X[:2]
    expected = transform.backward(pt.as_tensor(x)).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(packing.unpack(x), expected)
    np.testing.assert_allclose(packing.pack(expected), x)


@pytest.mark.parametrize("breaks", [3, 4])
def test_reordering_the_pieces_of_a_stick_keeps_volume(breaks):
    def reordered(x):
        Sticks("v").reorder({"v": x}, np.array([2, 1, 0, 3]))
        return x

    def pieces(x):
        return np.append(expit(x), 1) * np.append(1, expit(-x).cumprod())

    x, steps = Y[:breaks], 1e-6 * np.eye(breaks)
    np.testing.assert_allclose(pieces(reordered(x.copy()))[:4], pieces(x)[[2, 1, 0, 3]])
    slopes = (reordered(x + steps) - reordered(x - steps)) / 2e-6
    assert abs(np.linalg.det(slopes)) == pytest.approx(1)


def test_chains_agree_on_an_order():
    """Sorted rows, equal sizes, a tenth of the items ambiguous, and two empty components.

    Two chains can differ only if a component's first item is one on which they disagree.
    """
    rng, items, count = np.random.default_rng(2), 120, 6
    components = Components(np.arange(items), 0, count, [], np.zeros(count, int), frozenset(), ())
    truth, failures = np.arange(items) // 30, 0
    for _ in range(200):
        doubt = np.where(rng.random(items) < 0.1, rng.uniform(0, 0.5, items), 0.0)
        results = []
        for names_in_chain in (rng.permutation(count), rng.permutation(count)):
            draws = (truth + (rng.random((50, items)) < doubt)) % 4
            results.append(common_order(components, names_in_chain[draws])[names_in_chain[:4]])
            assert results[-1].max() == 3
        failures += np.any(results[0] != results[1])
    # They disagree on an item with probability 0.009 at most. The first items of four equal
    # components lie among the first 8.3 on average, and only 4 of those matter, so the rate is
    # below 0.04. At that rate, more than 21 failures have a probability under 1e-4.
    assert failures <= 21
