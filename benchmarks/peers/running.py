"""Starting the runs, each in a process of its own with one thread."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.peers.results import Run, as_run
from benchmarks.peers.samplers import OUR_ENTRIES, OURS, REFERENCE, SAMPLERS, package_version

ROOT = Path(__file__).parents[2]
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")}
_ONE_THREAD |= {"NPROC": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}  # for JAX
OUR_BUDGET = 200  # CPU seconds


def _call(module: str, root: Path, cache: Path, *arguments: object) -> str:
    """Runs this checkout's benchmark on the library in `root`, which may lack some problems."""
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={cache / 'pytensor'}"
    caches = {"PYMC_DISCRETE_HMC_CACHE": str(cache / "ours"), "PYTENSOR_FLAGS": flags.lstrip(",")}
    command = [sys.executable, "-m", f"benchmarks.peers.{module}", *map(str, arguments)]
    environment = {**os.environ, **_ONE_THREAD, **caches, "PYTHONPATH": str(root)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return done.stdout


def compile_kernels(entries: Sequence[str], caches: Path, root: Path = ROOT) -> float | None:
    is_cold = not (caches / "kernels").exists()
    seconds = float(_call("kernels", root, caches / "kernels", *entries).split()[-1])
    return seconds if is_cold else None


def run_one(
    caches: Path, budget: float, seed: int, pair: tuple[str, str], root: Path = ROOT
) -> Run | None:
    """Each pair has its own cache, so that no model profits from another's compilation."""
    problem, sampler = pair
    cache = caches / f"{problem}-{OURS if sampler == REFERENCE else sampler}"
    if sampler in OUR_ENTRIES:
        shutil.copytree(caches / "kernels" / "ours", cache / "ours", dirs_exist_ok=True)
    with tempfile.NamedTemporaryFile("r") as output:
        try:
            _call("worker", root, cache, sampler, problem, seed, budget, output.name)
        except RuntimeError as error:
            print(f"{problem}, {sampler}, seed {seed} failed:\n{error}", file=sys.stderr)
            return None
        summary = json.load(output)
    run = as_run({"problem": problem, "sampler": sampler, "seed": seed, **summary})
    print(f"{problem}, {sampler}, seed {seed}: {run.seconds:.1f} s", file=sys.stderr)
    return run


def _run_problem(
    caches: Path, budget: float, samplers: Sequence[str], seed: int, problem: str
) -> list[Run | None]:
    """Ours goes first, so that a peer that is given up on has had twice as long as it needed."""
    runs = []
    for sampler in (name for name in samplers if SAMPLERS[name].takes(problem)):
        allowed = OUR_BUDGET if sampler in OUR_ENTRIES else budget
        runs.append(run := run_one(caches, allowed, seed, (problem, sampler)))
        if run and sampler == OURS:
            budget = max(budget, 2 * (run.answer_seconds or run.seconds))
    return runs


def run_all(
    problems: list[str], samplers: list[str], seeds: int, budget: float, jobs: int, caches: Path
) -> Iterator[Run | None]:
    """A problem's samplers run back to back, so that a slow spell falls on them alike."""
    with ThreadPoolExecutor(jobs) as pool:
        for seed in range(1, seeds + 1):
            for runs in pool.map(partial(_run_problem, caches, budget, samplers, seed), problems):
                yield from runs


def describe_setting(versions: dict[str, str], jobs: int) -> str:
    names = {
        "jags": "JAGS",
        "bms": "BMS",
        "nimble": "NIMBLE",
        "nutpie": "nutpie",
        "numpyro": "NumPyro",
    }
    software = [f"Python {platform.python_version()}"]
    software += [f"{name} {package_version(name)}" for name in ("PyMC", "PyTensor", "Numba")]
    software += [f"{title} {versions[name]}" for name, title in names.items() if name in versions]
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = found[1] if found else platform.machine()
    return f"{', '.join(software)}.\n{processor}, {os.cpu_count()} cores; runs at a time: {jobs}."
