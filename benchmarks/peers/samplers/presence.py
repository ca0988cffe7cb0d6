"""The labels of the occupancy problem, for the peers that sum them out."""

from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.peers.problems import Arrays


def draw_presence(data: dict[str, Any], draws: Arrays, rng: np.random.Generator) -> np.ndarray:
    """The number of occupied sites is judged, so the labels have to be drawn afterwards."""
    unseen = ~data["y"].any(axis=1)
    forest, wind = data["forest"][unseen], data["wind"][unseen].T.copy()
    z = np.ones((len(draws["occ"]), unseen.size), np.int8)
    for row, occ, det in zip(z, draws["occ"], draws["det"], strict=True):
        log_missed = -np.log((1 + np.exp(det[0] + det[1] * wind)).prod(axis=0))
        row[unseen] = rng.random(forest.size) < expit(occ[0] + occ[1] * forest + log_missed)
    return z
