"""The transition matrix of a Markov chain. A correct draw fails with probability `ALPHA`."""

# ruff: noqa: E501  (the tables have a line for each model)

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc.collapse import search, transitions
from pymc_discrete_hmc.collapse.coordinates import SIMPLEX
from tests.collapse.extras import (
    assert_collapses,
    assert_is_refused,
    case_from,
    mostly_slow,
    uniform_p_value,
)
from tests.collapse.models import Y
from tests.collapse.test_families import dirichlet_uniforms, polya, table
from tests.exactness import ALPHA

A, S = np.ones((3, 3)) + 2 * np.eye(3), np.array([0, 0, 1, 2, 0, 1])


def one_matrix():
    return pm.Dirichlet("a", A)


def chain(term, matrix=one_matrix):
    s = pm.Categorical("s", np.ones(3) / 3, shape=6)
    pm.Potential("steps", term(matrix(), s))
    pm.Normal("y", s, observed=Y)


def indexed(P, s):
    return pt.log(P[s[:-1], s[1:]]).sum()


def by_logp(P, s):
    return pm.logp(pm.Categorical.dist(P[s[:-1]]), s[1:]).sum()


def markov_chain():
    extras = pytest.importorskip("pymc_extras")
    first = pm.Categorical.dist(np.ones(3) / 3)
    s = extras.DiscreteMarkovChain("s", P=one_matrix(), init_dist=first, shape=(6,))
    pm.Normal("y", s, observed=Y)


def stacked_rows():
    return pt.stack([pm.Dirichlet("a", A[0]), pm.Dirichlet("b", A[1]), [0.2, 0.3, 0.5]])


def with_a_law_too(P, s):
    pm.Categorical("next", P[s[-1]], observed=1)
    return indexed(P, s)


SPELLINGS = {
    "indexed": (lambda: chain(indexed), "a"),
    "logp": (lambda: chain(by_logp), "a"),
    "markov_chain": (markov_chain, "a"),
    "log_first": (lambda: chain(lambda P, s: pt.log(P)[s[:-1], s[1:]] - 0.3 * s[1:]), "a"),
    "stacked_rows": (lambda: chain(by_logp, stacked_rows), "ab"),
    "first_state": (lambda: chain(lambda P, s: indexed(P, s) + pt.log(pm.Dirichlet("b", A[0])[s[0]])), "ab"),
    "second_order": (lambda: chain(lambda P, s: pt.log(P[s[:-2], s[1:-1], s[2:]]), lambda: pm.Dirichlet("a", A, shape=(3, 3, 3))), "a"),
    "a_law_too": (lambda: chain(with_a_law_too), "a"),
}  # fmt: skip

NEAR_MISSES = {
    "no_log": lambda P, s: P[s[:-1], s[1:]].sum(),
    "smoothed": lambda P, s: indexed(P + 1e-12, s),
    "tempered": lambda P, s: 0.5 * indexed(P, s),
    "subtracted": lambda P, s: s.sum() - pt.log(P[s[0], s[1]]),
    "two_steps": lambda P, s: indexed(P @ P, s),
    "broadcast": lambda P, s: pt.log(P[s[0], s[1]]) + 0.1 * s,
    "floor": lambda P, s: pt.switch(P[0, 0] > 1e-9, indexed(P, s), -np.inf),
    "skipped": lambda P, s: pt.switch(s.sum() < 12, indexed(P, s), 0.0),
    "columns": lambda P, s: by_logp(pt.switch(pt.eq(s.sum(), 11), P.T, P), s),
}


@pytest.mark.parametrize("name", mostly_slow(SPELLINGS))
def test_spelling(name):
    body, expected = SPELLINGS[name]
    assert_collapses(body, expected, extras=expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["markov_chain", "stacked_rows"])
def test_ratios_follow_the_marginal(name):
    case_from(SPELLINGS[name][0]).assert_ratios_follow()


@pytest.mark.parametrize("name", mostly_slow(NEAR_MISSES))
def test_near_miss_is_left_alone(name):
    assert_is_refused(lambda: chain(NEAR_MISSES[name]))


def p_value_of_draws(case):
    draws = case.draws({**case.point, "s": S}, np.random.default_rng(0))
    rows = SIMPLEX.natural(np.array([x["a_simplex__"] for x, _ in itertools.islice(draws, 2000)]))
    posterior = A + table(S[:-1], S[1:], (3, 3))
    return uniform_p_value(dirichlet_uniforms(rows, posterior).reshape(2000, -1))


def test_marginal_and_draws_follow_the_closed_form():
    case = case_from(lambda: chain(indexed))
    others = -6 * np.log(3 * np.sqrt(2 * np.pi)) - np.square(Y - S).sum() / 2
    expected = polya(A, table(S[:-1], S[1:], (3, 3))) + others
    assert case.marginal({"s": S}) == pytest.approx(expected)
    assert p_value_of_draws(case) > ALPHA


@pytest.mark.slow
def test_transposed_counts_are_noticed(monkeypatch):
    count = transitions.Counts.count_cells

    def transposed(self, shape, pick):
        count(self, shape, pick._replace(cell=pick.cell % 3 * 3 + pick.cell // 3))

    monkeypatch.setattr(transitions.Counts, "count_cells", transposed)
    assert "says otherwise" in case_from(lambda: chain(indexed)).notes
    for name in ("check_block", "check_together"):
        monkeypatch.setattr(search, name, lambda *_: None)
    assert p_value_of_draws(case_from(lambda: chain(indexed))) < ALPHA
