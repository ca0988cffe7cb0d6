"""BMS, which keeps no trace. So its chain runs twice: once timed, and once recorded by a hook."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peers.chain import Chains, Runner, in_turn, peak_in_status
from benchmarks.peers.problems import Problem

SAMPLER = "bd"  # "rev.jump" spends half of its proposals on swaps, which leave the size as it is
# A given indicator is proposed once in hundreds of iterations. So a draw here is this many.
_STRIDE = 100
TUNE, MOST_DRAWS = 1000 // _STRIDE, 25_000


class Fit(NamedTuple):
    seconds: float
    inclusion_counts: list[float]
    peak_bytes: int


def _fit(problem: Problem, folder: Path, seed: int, tune: int, draws: int, stride: int) -> Fit:
    data = problem.data
    size = data["rate"] * data["X"].shape[1]
    settings = (SAMPLER, seed, tune * _STRIDE, draws * _STRIDE, stride, data["g"], size)
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *map(str, settings)]
    figures, _, status = subprocess.check_output(command, cwd=folder, text=True).partition("\n")
    seconds, *counts = map(float, figures.split())
    return Fit(seconds, counts, peak_in_status(status))


def _read_models(path: Path, columns: int) -> np.ndarray:
    lines = path.read_text().splitlines()
    include = np.zeros((len(lines), columns), np.int8)
    for row, line in zip(include, lines, strict=True):
        row[[int(column) - 1 for column in line.split()]] = 1
    return include


def prepare(name: str, problem: Problem) -> Runner:
    def run_one(seed: int, tune: int, draws: int) -> Chains:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            np.savetxt(folder / "data", np.column_stack([problem.data["y"], problem.data["X"]]))
            timed, hooked = (_fit(problem, folder, seed, tune, draws, k) for k in (0, _STRIDE))
            include = _read_models(folder / "models", problem.data["X"].shape[1])
        if timed.inclusion_counts != hooked.inclusion_counts:
            raise RuntimeError("The recorded chain of BMS is not the one that was timed.")
        seconds = (timed.seconds * x / (tune + draws) for x in (tune, draws))
        return Chains(problem.quantities({"include": include}), *seconds, timed.peak_bytes)

    subprocess.run(["Rscript", "-e", "library(BMS)"], check=True)  # all the set-up that it has
    return in_turn(run_one)
