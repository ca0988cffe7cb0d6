"""Whatever happens to the compile cache costs only time."""

import multiprocessing
import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import pytest
from numba.core.ccallback import CFunc

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.native.cache import cache_directory
from pymc_discrete_hmc.ratios.compiler import compile_ratios
from tests import zoo
from tests.exactness import perturbed_point
from tests.ratios.walks import N, density_of


@pytest.fixture
def folder(tmp_path, monkeypatch):
    target = compile_ratios(density_of(lambda z, b: z * b))
    target.restart(np.zeros(N, int))  # load the kernels first: they are not under test
    monkeypatch.setenv("PYMC_DISCRETE_HMC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compilations():
    """Use a model as a new process would, and count the functions that had to be compiled."""
    for name in [name for name in sys.modules if name.startswith("_discrete_hmc_")]:
        KEPT_ALIVE.append(sys.modules.pop(name))
    target = compile_ratios(density_of(lambda z, b: pt.tanh(z.sum())))
    target.condition_on([np.zeros(N)])
    assert target.restart(np.eye(N, dtype=int)[0]) == pytest.approx(np.tanh(1))
    (module,) = [
        module for name, module in sys.modules.items() if name.startswith("_discrete_hmc_")
    ]
    assert all(isinstance(function, CFunc) for function in module.compiled)
    return sum(function.cache_hits == 0 for function in module.compiled)


KEPT_ALIVE = []  # other tests' targets still hold addresses inside these modules


def test_a_second_use_compiles_nothing(folder):
    assert (compilations(), compilations()) == (2, 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-999] + bytes([content[-999] ^ 1]) + content[-998:],
    ],
    ids=["emptied", "one_bit"],
)
def test_damaged_files_are_replaced(folder, damage):
    compilations()
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert (compilations(), compilations()) == (2, 0)


def test_a_cache_that_cannot_be_made(folder):
    folder.write_text("a file is in the way")
    assert (compilations(), compilations()) == (2, 2)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_read_only_cache(folder, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    compilations()
    next(folder.iterdir()).unlink()
    folder.chmod(0o500)
    if os.geteuid() == 0:  # no permission stops root
        monkeypatch.setattr("tempfile.mkstemp", refuse)
    assert (compilations(), compilations()) == (1, 1)
    folder.chmod(0o700)


def test_several_processes_fill_it_at_once(folder):
    workers = [multiprocessing.get_context("fork").Process(target=compilations) for _ in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 4
    assert [file.suffix for file in folder.iterdir()] == [".bin"] * 2
    assert compilations() == 0


WORKER = """
import pickle, sys
from numba.core import event
step, point = pickle.load(sys.stdin.buffer)
with event.install_recorder("numba:run_pass") as passes:
    step.set_rng(1)
    step.step(point)
print(len(passes.buffer))
"""


def test_a_spawned_worker_compiles_nothing():
    model = zoo.logistic_selection("tiny")
    parcel = cloudpickle.dumps((DiscreteHMC(model=model), perturbed_point(model)))
    assert cache_directory().is_dir()
    worker = subprocess.run(
        [sys.executable, "-c", WORKER], input=parcel, capture_output=True, check=True
    )
    assert int(worker.stdout) == 0
