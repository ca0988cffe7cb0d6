"""The problems in the BUGS language. The glm module is loaded where it is no slower."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.problems import Arrays, Problem
from benchmarks.peers.samplers.ranks import footrule_costs


class Spelling(NamedTuple):
    code: str
    data: dict[str, Any]
    monitors: tuple[str, ...]
    # Where a trace of every label would be too large as text, JAGS computes the quantities.
    quantities: Callable[[Arrays], dict[str, np.ndarray]] = dict
    uses_glm: bool = False


def unit_mixture(problem: Problem) -> Spelling:
    code = """
    w ~ ddirch(concentration)
    for (k in 1:length(concentration)) { mu[k] ~ dnorm(0, 1 / prior_sd^2) }
    for (i in 1:length(y)) { z[i] ~ dcat(w); y[i] ~ dnorm(mu[z[i]], 1) }
    """
    return Spelling(code, problem.data, ("w", "mu"), problem.quantities)


def ordered_mixture(problem: Problem) -> Spelling:
    """Sorting the draws gives the same posterior as `sort` in the model, and keeps conjugacy."""
    code = """
    w ~ ddirch(rep(1, 5))
    for (k in 1:5) {
      mu[k] ~ dnorm(0, 1 / 25); sigma[k] ~ dnorm(0, 1 / 4) T(0,); tau[k] <- 1 / sigma[k]^2
    }
    for (i in 1:length(y)) { z[i] ~ dcat(w); y[i] ~ dnorm(mu[z[i]], tau[z[i]]) }
    """
    monitors = ("w", "mu", "sigma")
    return Spelling(code, problem.data, monitors, problem.quantities)


def linear_selection(problem: Problem) -> Spelling:
    code = """
    tau ~ dgamma(1, 1)
    for (j in 1:length(X[1,])) {
      include[j] ~ dbern(rate); beta[j] ~ dnorm(0, 1); effect[j] <- include[j] * beta[j]
    }
    eta <- X %*% effect
    for (i in 1:length(y)) { y[i] ~ dnorm(eta[i], tau) }
    """
    return Spelling(code, problem.data, ("include", "tau"), problem.quantities)


def logistic_selection(problem: Problem) -> Spelling:
    code = """
    alpha ~ dnorm(0, 1 / 1.5^2)
    for (j in 1:length(X[1,])) {
      include[j] ~ dbern(rate); beta[j] ~ dnorm(0, 1 / 1.5^2); effect[j] <- include[j] * beta[j]
    }
    eta <- X %*% effect
    for (i in 1:length(y)) { logit(p[i]) <- alpha + eta[i]; y[i] ~ dbern(p[i]) }
    """
    monitors = ("include", "alpha")
    return Spelling(code, problem.data, monitors, problem.quantities, uses_glm=True)


def lda(problem: Problem) -> Spelling:
    code = """
    for (d in 1:40) { theta[d, 1:5] ~ ddirch(rep(0.5, 5)) }
    for (k in 1:5) { phi[k, 1:100] ~ ddirch(rep(0.5, 100)) }
    for (i in 1:length(word)) { z[i] ~ dcat(theta[doc[i], ]); word[i] ~ dcat(phi[z[i], ]) }
    """
    data = {name: values + 1 for name, values in problem.data.items()}
    return Spelling(code, data, ("theta", "phi"), problem.quantities)


def block_model(problem: Problem) -> Spelling:
    """The zeros trick on the counts of each pair of blocks.

    The time to compile `dbern(B[z[i], z[j]])` grows with the square of the number of pairs, to
    many minutes for these 40,000.
    """
    code = """
    w ~ ddirch(rep(2, 4))
    for (i in 1:200) { z[i] ~ dcat(w); for (k in 1:4) { member[i, k] <- z[i] == k } }
    hits <- t(member) %*% (links %*% member)
    for (k in 1:4) {
      size[k] <- sum(member[, k])
      for (l in 1:4) {
        B[k, l] ~ dbeta(1, 1)
        misses[k, l] <- size[k] * size[l] - hits[k, l]
        zero[k, l] ~ dpois(-hits[k, l] * log(B[k, l]) - misses[k, l] * log(1 - B[k, l]))
      }
    }
    """
    data = {**problem.data, "zero": np.zeros((4, 4), int)}
    return Spelling(code, data, ("w", "B"), problem.quantities)


def ising(problem: Problem) -> Spelling:
    """The ones trick: an edge whose ends differ costs a factor of `exp(-2 * coupling)`."""
    code = """
    for (i in 1:length(y)) { z[i] ~ dbern(0.5); y[i] ~ dnorm(2 * z[i] - 1, 1 / sd^2) }
    for (e in 1:length(one)) {
      differs[e] <- z[a[e]] != z[b[e]]
      one[e] ~ dbern(ifelse(differs[e], exp(-2 * coupling), 1))
    }
    area <- sum(z)
    edges <- sum(differs)
    """
    y = problem.data["y"]
    site = 1 + np.arange(y.size).reshape(y.shape)
    a, b = np.append(site[1:], site[:, 1:]), np.append(site[:-1], site[:, :-1])
    data = {**problem.data, "y": y.ravel(), "a": a, "b": b, "one": np.ones_like(a)}
    return Spelling(code, data, ("area", "edges"))


def occupancy(problem: Problem) -> Spelling:
    """As is usual, a site with a sighting is given as occupied."""
    code = """
    for (k in 1:2) { occ[k] ~ dnorm(0, 1 / 1.5^2); det[k] ~ dnorm(0, 1 / 1.5^2) }
    for (i in 1:length(forest)) {
      logit(psi[i]) <- occ[1] + occ[2] * forest[i]
      z[i] ~ dbern(psi[i])
      for (j in 1:4) {
        logit(p[i, j]) <- det[1] + det[2] * wind[i, j]
        y[i, j] ~ dbern(z[i] * p[i, j])
      }
    }
    occupied <- sum(z)
    """
    seen = problem.data["y"].any(axis=1)
    data = {**problem.data, "z": np.where(seen, 1, np.nan)}
    return Spelling(code, data, ("occ", "det", "occupied"), uses_glm=True)


def ranking(problem: Problem) -> Spelling:
    """The zeros trick, on the ranks of independent scores."""
    code = """
    place <- rank(score)
    for (i in 1:length(cost[1,])) { score[i] ~ dnorm(0, 1); paid[i] <- cost[i, place[i]] }
    zero ~ dpois(sum(paid))
    """

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        return problem.quantities({"center": np.argsort(draws["place"], axis=1)})

    data = {"cost": footrule_costs(problem), "zero": 0}
    return Spelling(code, data, ("place",), quantities)


MODELS: dict[str, Callable[[Problem], Spelling]] = {
    "easy_mixture": unit_mixture,
    "overlapping_mixture": unit_mixture,
    "ordered_mixture": ordered_mixture,
    "sparse_selection": linear_selection,
    "correlated_selection": linear_selection,
    "logistic_selection": logistic_selection,
    "lda": lda,
    "block_model": block_model,
    "ising": ising,
    "occupancy": occupancy,
    "ranking": ranking,
}
