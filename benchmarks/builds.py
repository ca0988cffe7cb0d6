"""The CPU time to build a step for many scalar variables, beside the same model as one vector.

Each figure comes from a fresh process, in which the shared kernels are loaded and the model's own
code is not in the cache. Arguments pick rows. `--baseline PATH` also measures another checkout.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from typing import NamedTuple

import pymc as pm

from benchmarks.many_variables import FORMS
from benchmarks.peers.problems.ecology import recapture
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.ratios import target

HERE = Path(__file__).parent.parent
COUNT, MOST = 160, 1000
ROWS = [*FORMS, "thousand", "recapture"]


class Result(NamedTuple):
    build: float  # seconds
    first_draw: float  # seconds, with the build
    memory: float  # the process's peak, in GB


def model_of(name: str, count: int, as_vector: bool) -> pm.Model:
    if name == "recapture":
        return recapture().model
    with pm.Model() as model:
        FORMS[name](count, as_vector)
    return model


def to_first_draw(name: str, count: int, as_vector: bool) -> Result:
    model = model_of(name, count, as_vector)
    start = time.process_time()
    step = DiscreteHMC(model=model)
    build = time.process_time() - start
    point = model.initial_point(0) if name == "recapture" else None  # PyMC's own compilation
    start = time.process_time()
    if point:
        step.step(point)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return Result(build, build + time.process_time() - start, peak)


def work(name: str, count: int, as_vector: bool, limit: int) -> None:
    """Runs in the fresh process, on whichever checkout is first on its path."""
    with pm.Model() as model:  # loads the kernels
        FORMS["conjugate" if name == "recapture" else name](50, True)
        DiscreteHMC().step(model.initial_point(0))
    compile_source, salt = target.compile_source, f"# {uuid.uuid4()}\n"
    target.compile_source = lambda source: compile_source(source + salt)
    seconds = int(time.process_time()) + limit
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    print(json.dumps(to_first_draw(name, count, as_vector)))


def measure(checkout: Path, limit: int, name: str, count: int, as_vector: bool) -> Result | None:
    """None if it takes more than `limit` seconds."""
    code = (
        f"import sys; sys.path.insert(0, {str(checkout)!r}); import pymc_discrete_hmc\n"
        f"sys.path.insert(0, {str(HERE)!r}); from benchmarks.builds import work\n"
        f"work({name!r}, {count}, {as_vector}, {limit})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    if run.returncode > 0:
        raise RuntimeError(run.stderr)
    return None if run.returncode else Result(*json.loads(run.stdout.splitlines()[-1]))


def cells(checkout: Path, limit: int, row: str) -> list[str]:
    """The seconds, those of one vector, their ratio, and the memory."""
    name, count = ("chain", MOST) if row == "thousand" else (row, COUNT)
    many = measure(checkout, limit, name, count, False)
    one = None if row == "recapture" else measure(checkout, limit, name, count, True)
    return [
        f"{many.first_draw if row == 'recapture' else many.build:.1f}" if many else f"> {limit}",
        f"{one.build:.2f}" if one else "",
        f"{many.build / one.build:.1f}" if many and one else "",
        f"{many.memory:.2f}" if many else "",
    ]


def label(row: str) -> str:
    special = {"thousand": f"`chain`, {MOST:,}", "recapture": "`recapture`, to the first draw"}
    return special.get(row, f"`{row}`, {COUNT}")


def main() -> None:
    # Only here, since a worker imports this file with a baseline that may lack them.
    from benchmarks.timing import print_heading, print_row
    from pymc_discrete_hmc.native.store import cache_directory

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--limit", type=int, default=600, help="CPU seconds for one build")
    options = parser.parse_args()
    checkouts = {"this": HERE} | ({"baseline": options.baseline} if options.baseline else {})
    print_heading("model", "checkout", "seconds", "as one vector", "ratio", "peak GB")
    with tempfile.TemporaryDirectory() as folder:  # so that the salted code is not left behind
        if cache_directory().exists():
            shutil.copytree(cache_directory(), folder, dirs_exist_ok=True)
        os.environ["PYMC_DISCRETE_HMC_CACHE"] = folder
        for row in options.rows:
            for name, checkout in checkouts.items():
                print_row(label(row), name, *cells(checkout, options.limit, row))


if __name__ == "__main__":
    main()
