"""The models with their labels summed out, which leaves only continuous variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from benchmarks.peers.problems import Arrays

Data = dict[str, Any]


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
    mu = pm.Normal("mu", 0, 5, shape=5, transform=pm.distributions.transforms.ordered)
    _add_mixture(data["y"], w, mu, pm.HalfNormal("sigma", 2, shape=5), 5)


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


def draw_presence(data: Data, draws: Arrays, rng: np.random.Generator) -> np.ndarray:
    """The number of occupied sites is judged, so the labels have to be drawn afterwards."""
    unseen = ~data["y"].any(axis=1)
    forest, wind = data["forest"][unseen], data["wind"][unseen].T.copy()
    z = np.ones((len(draws["occ"]), unseen.size), np.int8)
    for row, occ, det in zip(z, draws["occ"], draws["det"], strict=True):
        log_missed = -np.log((1 + np.exp(det[0] + det[1] * wind)).prod(axis=0))
        row[unseen] = rng.random(forest.size) < expit(occ[0] + occ[1] * forest + log_missed)
    return z


MODELS = {
    "easy_mixture": unit_mixture,
    "overlapping_mixture": unit_mixture,
    "ordered_mixture": ordered_mixture,
    "lda": lda,
    "occupancy": occupancy,
}
