"""One run, in a process of its own: `worker SAMPLER PROBLEM SEED BUDGET OUTPUT`."""

import contextlib
import importlib
import json
import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.peers.chain import Chains, Runner
from benchmarks.peers.convergence import columns_of, described, seconds_to_answer
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.samplers import OUR_ENTRIES

CHAINS, _USUAL_DRAWS, _FEWEST = 4, 1000, 8


def _cpu_seconds() -> float:
    """With those of JAGS and R, whether or not they have ended."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15])) * (int(fields[1]) == os.getpid())
    return sum(os.times()[:4]) + ticks / os.sysconf("SC_CLK_TCK")


def _affordable(run: Runner, tune: int, budget: float) -> int:
    """The iterations of each chain, from a pilot that grows until it can be timed."""
    length = 10
    while (seconds := run(0, 1, length, length).seconds) < budget / 40 and length < tune:
        length *= 3
    return int(budget / CHAINS * 2 * length / max(seconds, 1e-3))


def until_converged(
    run: Runner, seed: int, tune: int, draws: int, most: int, budget: float
) -> tuple[Chains, int, float | None]:
    """Ever longer runs, while one fits the budget. Returns the last, its draws, and its time."""
    while True:
        chains = run(seed, CHAINS, tune, draws)
        share = (budget - chains.warm_up_seconds) / max(chains.draw_seconds, 1e-3)
        more = int(min(most, 5 * draws, share * draws))
        if (answer := seconds_to_answer(chains)) is not None or more < 1.5 * draws:
            return chains, draws, answer
        draws = more


def measure(sampler: str, name: str, seed: int, budget: float) -> dict[str, Any]:
    module = importlib.import_module(f"benchmarks.peers.samplers.{sampler}")
    problem, began = PROBLEMS[name](), _cpu_seconds()
    run = module.prepare(name, problem)
    setup, tune, draws = _cpu_seconds() - began, module.TUNE, _USUAL_DRAWS
    if sampler not in OUR_ENTRIES:  # a warm-up that would take all the time is cut short
        length = max(_affordable(run, tune, budget), 2 * _FEWEST)
        tune = min(tune, max(length * 2 // 3, _FEWEST))
        draws = min(draws, max(length - tune, _FEWEST))
    chains, draws, answer = until_converged(run, seed, tune, draws, module.MOST_DRAWS, budget)
    return {
        "draws": CHAINS * draws,
        "setup_seconds": setup,
        "warm_up_seconds": chains.warm_up_seconds,
        "draw_seconds": chains.draw_seconds,
        "answer_seconds": answer,
        "peak_bytes": chains.peak_bytes,
        "columns": {name: described(series) for name, series in columns_of(chains)},
    }


if __name__ == "__main__":
    sampler, name, seed, budget, output = sys.argv[1:]
    Path(output).write_text(json.dumps(measure(sampler, name, int(seed), float(budget))))
