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
from benchmarks.peers.samplers import OUR_ENTRIES, package_version

ROOT = Path(__file__).parents[2]
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OPENBLAS", "OMP", "MKL", "NUMBA", "RAYON")}
_ONE_THREAD |= {"NPROC": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}  # for JAX
_CACHING = (*OUR_ENTRIES, "pymc", "nutpie")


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
    cache = caches / f"{problem}-{sampler}"
    is_cold = sampler not in _CACHING or not cache.exists()
    if sampler in OUR_ENTRIES:
        shutil.copytree(caches / "kernels" / "ours", cache / "ours", dirs_exist_ok=True)
    with tempfile.NamedTemporaryFile("r") as output:
        try:
            _call("worker", root, cache, sampler, problem, seed, budget, output.name)
        except RuntimeError as error:
            print(f"{problem}, {sampler}, seed {seed} failed:\n{error}", file=sys.stderr)
            return None
        summary = json.load(output)
    print(f"{problem}, {sampler}, seed {seed}: {summary['seconds']:.1f} s", file=sys.stderr)
    known = {"problem": problem, "sampler": sampler, "seed": seed, "is_cold": is_cold}
    return as_run({**known, **summary})


def run_all(
    pairs: list[tuple[str, str]], seeds: int, budget: float, jobs: int, caches: Path
) -> Iterator[Run | None]:
    """Seed by seed, so that a slow spell of the machine falls on all samplers alike."""
    with ThreadPoolExecutor(jobs) as pool:
        for seed in range(1, seeds + 1):
            yield from pool.map(partial(run_one, caches, budget, seed), pairs)


def describe_setting(versions: dict[str, str], jobs: int) -> str:
    names = {"jags": "JAGS", "bms": "BMS", "nutpie": "nutpie", "numpyro": "NumPyro"}
    software = [f"Python {platform.python_version()}"]
    software += [f"{name} {package_version(name)}" for name in ("PyMC", "PyTensor", "Numba")]
    software += [f"{title} {versions[name]}" for name, title in names.items() if name in versions]
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = found[1] if found else platform.machine()
    return f"{', '.join(software)}.\n{processor}, {os.cpu_count()} cores; runs at a time: {jobs}."
