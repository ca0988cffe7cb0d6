"""NIMBLE's reversible jump, for selection under a logistic or Poisson likelihood."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers.chain import Chains, Runner, in_turn, peak_bytes
from benchmarks.peers.problems import Problem

TUNE, MOST_DRAWS = 1000, 25_000


def prepare(name: str, problem: Problem) -> Runner:
    """Its proposals get the size of the true effects, which a user would have to guess.

    R stays alive, since it takes a minute to compile. It ends when its input is closed.
    """
    data, effects, folder = problem.data, problem.truth["beta"], tempfile.TemporaryDirectory()
    np.savetxt(Path(folder.name, "data"), np.column_stack([data["y"], data["X"]]))
    scale = np.sqrt(np.mean(effects[effects != 0] ** 2))
    settings = name.removesuffix("_selection"), data["rate"], scale
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), *map(str, settings)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(command, cwd=folder.name, text=True, **pipes)

    def run_one(seed: int, tune: int, draws: int) -> Chains:
        print(seed, tune, draws, file=process.stdin, flush=True)
        seconds = map(float, process.stdout.readline().split())
        rows = np.loadtxt(Path(folder.name, "draws"))
        quantities = problem.quantities({"alpha": rows[:, 0], "include": rows[:, 1:]})
        return Chains(quantities, *seconds, peak_bytes(process.pid))

    run_one(0, 2, 2)  # which waits for the compilation
    return in_turn(run_one)
