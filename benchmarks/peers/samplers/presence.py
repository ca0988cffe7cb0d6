"""The labels of the occupancy problem, for the peers that sum them out."""

import time
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.peers.problems import Arrays


def with_presence(data: dict[str, Any], chains: list[dict[str, np.ndarray]], seed: int) -> float:
    """The number of occupied sites is judged, so the labels are drawn afterwards. Returns the
    seconds that this took."""
    began, rng = time.process_time(), np.random.default_rng(seed)
    for draws in chains:
        draws["z"] = _draw_presence(data, draws, rng)
    return time.process_time() - began


def _draw_presence(data: dict[str, Any], draws: Arrays, rng: np.random.Generator) -> np.ndarray:
    unseen = ~data["y"].any(axis=1)
    forest, wind = data["forest"][unseen], data["wind"][unseen].T.copy()
    z = np.ones((len(draws["occ"]), unseen.size), np.int8)
    for row, occ, det in zip(z, draws["occ"], draws["det"], strict=True):
        log_missed = -np.log((1 + np.exp(det[0] + det[1] * wind)).prod(axis=0))
        row[unseen] = rng.random(forest.size) < expit(occ[0] + occ[1] * forest + log_missed)
    return z
