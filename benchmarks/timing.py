"""Timing contenders side by side."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_discrete_hmc.model.variables import Point, default_start


def best_seconds(
    contenders: Mapping[str, Callable[[], Any]], rounds: int = 9, least: float = 0.01
) -> dict[str, float]:
    """CPU seconds for one call of each: the best of several rounds, in which they take turns."""
    repeats = {}
    for name, run in contenders.items():
        run()  # may compile
        repeats[name] = 1 + int(least / max(_seconds(run, 1), 1e-6))
    timings = [
        {name: _seconds(run, repeats[name]) for name, run in contenders.items()}
        for _ in range(rounds)
    ]
    return {name: min(timing[name] for timing in timings) for name in contenders}


def _seconds(run: Callable[[], Any], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        run()
    return (time.process_time() - start) / repeats


def perturbed_start(model: Any) -> Point:
    """Away from zero coefficients and equal means, where many moves would change nothing."""
    rng = np.random.default_rng(0)
    return {
        name: np.asarray(x + 0.3 * rng.standard_normal(x.shape)) if x.dtype.kind == "f" else x
        for name, x in default_start(model).items()
    }


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_heading(*cells: str) -> None:
    print_row(*cells)
    print("|---|" + "--:|" * (len(cells) - 1))
