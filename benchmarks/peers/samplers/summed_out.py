"""The models with their labels summed out, which leaves only continuous variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.special import gammaln

Data = dict[str, Any]

# How many counts of a site are summed, from the largest that was seen there upwards.
COUNTS = 40


def _add_mixture(y: np.ndarray, w: Any, mu: Any, sigma: Any, count: int) -> None:
    """Spelled out term by term, it runs and compiles faster than `pm.NormalMixture`."""
    heights, scales = w / sigma, 1 / sigma
    terms = [heights[k] * pt.exp(-0.5 * ((y - mu[k]) * scales[k]) ** 2) for k in range(count)]
    pm.Potential("y", pt.log(pt.add(*terms)).sum())


def unit_mixture(data: Data) -> None:
    count = data["concentration"].size
    w = pm.Dirichlet("w", data["concentration"])
    mu = pm.Normal("mu", 0, data["prior_sd"], shape=count)
    _add_mixture(data["y"], w, mu, np.ones(count), count)


def ordered_mixture(data: Data) -> None:
    w = pm.Dirichlet("w", np.ones(5))
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 5, shape=5, transform=ordered, initval=np.linspace(-1, 1, 5))
    _add_mixture(data["y"], w, mu, pm.HalfNormal("sigma", 2, shape=5), 5)


def close_mixture(data: Data) -> None:
    w, mu = pm.Dirichlet("w", np.full(2, 2.0)), pm.Normal("mu", 0, 2, shape=2)
    _add_mixture(data["y"], w, mu, pm.HalfNormal("sigma", 1, shape=2), 2)


def lkj_mixture(data: Data) -> None:
    w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", 0, 2, shape=(3, 4))
    sd, columns, terms = pm.HalfNormal.dist(1, shape=4), data["y"].T.copy(), []
    for k in range(3):
        packed = pm.LKJCholeskyCov(f"chol{k}", n=4, eta=2, sd_dist=sd, compute_corr=False)
        chol = pm.math.expand_packed_triangular(4, packed)
        inverse = pt.linalg.solve_triangular(chol, np.eye(4), lower=True)
        squares = ((inverse @ (columns - mu[k][:, None])) ** 2).sum(axis=0)
        terms.append(w[k] * pt.exp(-0.5 * squares - pt.log(pt.diagonal(chol)).sum()))
    pm.Potential("y", pt.log(pt.add(*terms)).sum())


def _log_sum_of_product(matrices: Any, count: int) -> Any:
    """Multiplies `matrices[:, :, t]` in pairs, and those in pairs, rescaling them on the way."""
    total = 0.0
    while count > 1:
        scales = disconnected_grad(matrices.sum(axis=(0, 1)))
        matrices, total = matrices / scales, total + pt.log(scales).sum()
        left, right = matrices[:, :, 0 : count - 1 : 2], matrices[:, :, 1:count:2]
        products = (left[:, :, None] * right[None]).sum(axis=1)
        matrices = pt.concatenate([products, matrices[:, :, -1:]], 2) if count % 2 else products
        count -= count // 2
    return total + pt.log(matrices.sum())


def hidden_markov(data: Data) -> None:
    """The forward algorithm as a `scan` compiles in half the time, but runs four times slower."""
    P = pm.Dirichlet("P", 1 + 20 * np.eye(3))
    mu, sigma = pm.Normal("mu", 0, 3, shape=3), pm.HalfNormal("sigma", 2)
    y = data["y"]
    heights = pt.exp(-0.5 * ((y - mu[:, None]) / sigma) ** 2)
    steps = pt.switch(np.arange(y.size) == 0, 1.0, P[:, :, None]) * heights
    pm.Potential("y", _log_sum_of_product(steps, y.size) - y.size * pt.log(sigma))


def lda(data: Data) -> None:
    theta = pm.Dirichlet("theta", np.full(5, 0.5), shape=(40, 5))
    phi = pm.Dirichlet("phi", np.full(100, 0.5), shape=(5, 100))
    (doc, word), counts = np.unique([data["doc"], data["word"]], axis=1, return_counts=True)
    pm.Potential("words", (counts * pt.log((theta @ phi)[doc, word])).sum())


def occupancy(data: Data) -> None:
    occ, det = pm.Normal("occ", 0, 1.5, shape=2), pm.Normal("det", 0, 1.5, shape=2)
    present = pt.sigmoid(occ[0] + occ[1] * data["forest"])
    signs = 2.0 * data["y"] - 1
    visits = [pt.sigmoid(signs[:, j] * (det[0] + det[1] * data["wind"][:, j])) for j in range(4)]
    never_seen = 1.0 - data["y"].any(axis=1)
    pm.Potential("y", pt.log(present * pt.mul(*visits) + (1 - present) * never_seen).sum())


def multispecies_occupancy(data: Data) -> None:
    y, is_seen = data["y"], data["y"] > 0
    mu, sigma = pm.Normal("mu", 0, 1.5, shape=3), pm.HalfNormal("sigma", 1, shape=3)
    effects = mu[:, None] + sigma[:, None] * pm.Normal("offset", shape=(3, len(y)))
    omega, p = pm.Beta("omega", 1, 1), pt.sigmoid(effects[2])
    odds = pt.exp(effects[0][:, None] + effects[1][:, None] * data["forest"])
    sites = (odds * ((1 - p) ** 4)[:, None] + (1.0 - is_seen)) / (1 + odds)
    member = pt.log(omega) + pt.log(sites).sum(axis=1) + y.sum(axis=1) * effects[2]
    either = pt.switch(is_seen.any(axis=1), member, pt.logaddexp(member, pt.log1p(-omega)))
    pm.Potential("y", either.sum())


def n_mixture(data: Data) -> None:
    """Each site's sum is a power series in the expected number of animals that are never seen."""
    y, extra = data["y"], np.arange(COUNTS, dtype=float)
    least = y.max(axis=1)
    N = least + extra[:, None]
    ways = (gammaln(N + 1)[..., None] - gammaln(N[..., None] - y + 1)).sum(axis=2) - gammaln(N + 1)
    abundance, det = pm.Normal("abundance", 0, 2, shape=2), pm.Normal("det", 0, 1.5, shape=2)
    log_rate = abundance[0] + abundance[1] * data["forest"]
    logits = det[0] + det[1] * data["wind"].T.copy()
    log_unseen = log_rate - pt.softplus(logits).sum(axis=0)
    series = pt.exp(ways - ways[0] + extra[:, None] * log_unseen).sum(axis=0)
    sites = pt.log(series) + least * log_unseen - pt.exp(log_rate)
    pm.Potential("y", sites.sum() + det[0] * y.sum() + det[1] * (y * data["wind"]).sum())


def recapture(data: Data) -> None:
    """The histories enter through a few counts, so the cost does not grow with the animals."""
    y, t = data["y"], np.arange(data["y"].shape[1])
    last = (y * t).max(axis=1)
    survived = (t > data["first"][:, None]) & (t <= last[:, None])
    phi, p = pm.Beta("phi", 1, 1, shape=t.size - 1), pm.Beta("p", 1, 1)
    never_again = [pt.ones(())]
    for interval in reversed(range(t.size - 1)):
        never_again.insert(0, 1 - phi[interval] + phi[interval] * (1 - p) * never_again[0])
    survivals = survived[:, 1:].sum(axis=0) * pt.log(phi)
    catches = y[survived].sum() * pt.log(p) + (1 - y[survived]).sum() * pt.log1p(-p)
    ends = np.bincount(last, minlength=t.size) * pt.log(pt.stack(never_again))
    pm.Potential("y", survivals.sum() + catches + ends.sum())


MODELS = {
    "easy_mixture": unit_mixture,
    "overlapping_mixture": unit_mixture,
    "ordered_mixture": ordered_mixture,
    "close_mixture": close_mixture,
    "lkj_mixture": lkj_mixture,
    "lda": lda,
    "hidden_markov": hidden_markov,
    "occupancy": occupancy,
    "multispecies_occupancy": multispecies_occupancy,
    "n_mixture": n_mixture,
    "recapture": recapture,
}
