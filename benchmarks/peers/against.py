"""Beside another checkout: `python -m benchmarks.peers.against PATH [SEEDS] [PROBLEM ...]`.

Both libraries run this checkout's problems, with the default options and from the true values.
They run at the same time, from cold caches, so it needs two cores.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.results import Run
from benchmarks.peers.running import ROOT, compile_kernels, run_one
from benchmarks.peers.samplers import DEFAULTS, REFERENCE
from benchmarks.peers.scores import judged_columns, total_ess
from benchmarks.timing import print_heading, print_row


def figures(runs: list[Run], columns: list[str]) -> list[float]:
    """Effective samples a second, cold seconds to the first draw, and peak megabytes."""
    rate = min(total_ess(runs, column) for column in columns) / sum(run.seconds for run in runs)
    return [rate, runs[0].setup_seconds, max(run.peak_bytes for run in runs) / 2**20]


def cell(ours: float, theirs: float) -> str:
    return (
        f"{ours / theirs:.2f} ({ours:,.{int(ours < 100)}f} against {theirs:,.{int(theirs < 100)}f})"
    )


def main(options: argparse.Namespace, scratch: Path) -> None:
    roots, caches = [ROOT, options.path.resolve()], [scratch / "ours", scratch / "baseline"]
    entries = [REFERENCE if options.continuous else DEFAULTS, DEFAULTS]
    with ThreadPoolExecutor(2) as pool:
        kernel_seconds = pool.map(compile_kernels, [[entry] for entry in entries], caches, roots)
        print(f"First use on a machine, s: {cell(*kernel_seconds)}.\n")
        print_heading("problem", "ESS a second", "cold start, s", "memory, MB")
        for problem in options.problems or PROBLEMS:
            pairs = [(problem, entry) for entry in entries]
            both = [
                list(pool.map(run_one, caches, [np.inf] * 2, [seed] * 2, pairs, roots))
                for seed in range(1, options.seeds + 1)
            ]
            sides = [list(runs) for runs in zip(*both, strict=True)]
            columns = judged_columns([*sides[0], *sides[1]])
            print_row(f"`{problem}`", *map(cell, *(figures(runs, columns) for runs in sides)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.peers.against", description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("seeds", type=int, nargs="?", default=3)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--continuous", action="store_true", help="on this checkout's side")
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder))
