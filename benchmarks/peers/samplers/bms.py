"""BMS, which keeps no trace. So its chain runs twice: once timed, and once recorded by a hook."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peers.chain import Chain, affordable, peak_in_status, warm_up
from benchmarks.peers.problems import Problem

SAMPLER = "bd"  # "rev.jump" spends half of its proposals on swaps, which leave the size as it is
_PILOT, _MOST = 20_000, 10_000_000
# A given indicator is proposed once in hundreds of iterations, so this thinning loses nothing.
_STRIDE = 25


class Fit(NamedTuple):
    setup_seconds: float
    seconds: float
    inclusion_counts: list[float]
    peak_bytes: int


def _fit(problem: Problem, folder: Path, seed: int, length: int, stride: int = 0) -> Fit:
    data, burn = problem.data, warm_up(length)
    size = data["rate"] * data["X"].shape[1]
    settings = (SAMPLER, seed, burn, length - burn, stride, data["g"], size)
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *map(str, settings)]
    figures, _, status = subprocess.check_output(command, cwd=folder, text=True).partition("\n")
    setup, seconds, *counts = map(float, figures.split())
    return Fit(setup, seconds, counts, peak_in_status(status))


def _read_models(path: Path, columns: int) -> np.ndarray:
    lines = path.read_text().splitlines()
    include = np.zeros((len(lines), columns), np.int8)
    for row, line in zip(include, lines, strict=True):
        row[[int(column) - 1 for column in line.split()]] = 1
    return include


def sample(name: str, problem: Problem, seed: int, budget: float) -> Chain:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        np.savetxt(folder / "data", np.column_stack([problem.data["y"], problem.data["X"]]))
        np.savetxt(folder / "start", problem.start["include"])
        length = affordable(budget, _fit(problem, folder, seed, _PILOT).seconds / _PILOT, _MOST)
        timed, hooked = (_fit(problem, folder, seed, length, stride) for stride in (0, _STRIDE))
        include = _read_models(folder / "models", problem.data["X"].shape[1])
    if timed.inclusion_counts != hooked.inclusion_counts:
        raise RuntimeError("The recorded chain of BMS is not the one that was timed.")
    quantities = problem.quantities({"include": include})
    return Chain(quantities, length, timed.seconds, timed.setup_seconds, timed.peak_bytes)
