"""Whatever happens to the compile cache costs only time."""

import importlib.util
import logging
import multiprocessing
import os
import subprocess
import sys
from types import ModuleType

import cloudpickle
import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from numba.core import ccallback, codegen, compiler

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.native import cache, sources
from pymc_discrete_hmc.native.store import cache_directory
from pymc_discrete_hmc.ratios import source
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
    assert all(isinstance(function, ccallback.CFunc) for function in module.compiled)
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_spawned_worker_compiles_nothing():
    model = zoo.logistic_selection("tiny")
    parcel = cloudpickle.dumps((DiscreteHMC(model=model), perturbed_point(model)))
    assert cache_directory().is_dir()
    worker = subprocess.run(
        [sys.executable, "-c", WORKER], input=parcel, capture_output=True, check=True
    )
    assert int(worker.stdout) == 0


SIGNATURE = numba.float64(numba.float64)


def inverse(x):
    return 1 / x


@pytest.fixture
def empty(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_DISCRETE_HMC_CACHE", str(tmp_path / "cache"))


def hits():
    """Import the cache's module anew, and use a kernel and a C function."""
    spec = importlib.util.spec_from_file_location("copy_of_cache", cache.__file__)
    spec.loader.exec_module(copy := importlib.util.module_from_spec(spec))
    kernel, function = copy.kernel(inverse), copy.c_function(inverse, SIGNATURE)
    assert (kernel(4.0), function.ctypes(4.0), function.ctypes(0.0)) == (0.25, 0.25, np.inf)
    return kernel.stats.cache_hits.total(), function.cache_hits


def hide(module, name):
    """From later imports only: Numba's own modules go on using it."""
    copy = ModuleType(module)
    vars(copy).update({key: x for key, x in vars(sys.modules[module]).items() if key != name})
    return lambda patch: patch.setitem(sys.modules, module, copy)


def change_the_constructor(patch):
    start = ccallback.CFunc.__init__
    patch.setattr(
        ccallback.CFunc, "__init__", lambda self, f, sig, **named: start(self, f, sig, **named)
    )


def rename_the_attribute(patch):
    for kind in (ccallback.CFunc, numba.core.dispatcher.Dispatcher):
        unused = property(lambda self: numba.core.caching.NullCache(), lambda self, value: None)
        patch.setattr(kind, "_cache", unused, raising=False)


CHANGES = {
    "nothing": (lambda patch: None, (1, 1)),
    "NullCache": (hide("numba.core.caching", "NullCache"), (1, 1)),
    "CompileResult": (hide("numba.core.compiler", "CompileResult"), (0, 0)),
    "dumps": (hide("numba.core.serialize", "dumps"), (0, 0)),
    "_rebuild": (lambda patch: patch.delattr(compiler.CompileResult, "_rebuild"), (0, 0)),
    "_reduce": (lambda patch: patch.delattr(compiler.CompileResult, "_reduce"), (0, 0)),
    "magic_tuple": (lambda patch: patch.delattr(codegen.CPUCodegen, "magic_tuple"), (0, 0)),
    "globals": (lambda patch: patch.delattr(codegen.CodeLibrary, "has_dynamic_globals"), (0, 0)),
    "_cache": (rename_the_attribute, (0, 0)),
    "CFunc": (change_the_constructor, (1, 0)),
}


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=CHANGES)
def test_a_change_in_numba_costs_only_time(empty, monkeypatch, change, expected):
    numba.njit(inverse)(1.0)  # Numba imports much at its first use
    change(monkeypatch)
    assert (hits(), hits()) == ((0, 0), expected)


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_costs_only_time(empty, caplog):
    hits()
    cache_directory().chmod(0o777)
    assert hits() == (0, 0)
    assert len([text for text in caplog.messages if str(cache_directory()) in text]) == 1


def test_a_faulty_c_function_raises(empty):
    with pytest.raises(numba.TypingError):
        cache.c_function(lambda x: x.missing, SIGNATURE)


def test_functions_that_differ_in_what_they_capture_are_kept_apart(empty):
    def times(factor):
        return cache.kernel(lambda x: factor * x)

    assert (times(2)(1), times(3)(1)) == (2, 3)


@pytest.mark.parametrize("is_generated", [False, True])
def test_an_edit_in_another_folder_compiles_again(empty, tmp_path, monkeypatch, is_generated):
    source = "if False:\n    from pkg.far.away import y\ndef same(x):\n    return x"

    def hits_with(number, imported):
        package = tmp_path / str(number) / "pkg"
        (package / "far").mkdir(parents=True)
        (package / "far" / "away.py").write_text(imported)
        (file := package / "near.py").write_text(source)
        monkeypatch.setattr(sources, "PACKAGE", package)
        monkeypatch.setitem(sys.modules, "near", module := ModuleType("near"))
        exec(compile(source, "<near>" if is_generated else file, "exec"), vars(module))
        return cache.c_function(module.same, SIGNATURE, source if is_generated else None).cache_hits

    assert [hits_with(*x) for x in enumerate(["y = 1", "y = 1", "y = 2"])] == [0, 1, 0]


def test_a_long_compilation_is_announced_once(folder, caplog, monkeypatch):
    caplog.set_level(logging.INFO, logger="pymc")
    monkeypatch.setattr(source, "SLOW", 0)
    assert (compilations(), compilations()) == (2, 0)
    (record,) = caplog.records
    assert record.levelno == logging.INFO and "compiling this model" in record.message


def test_a_short_compilation_is_not_announced(folder, caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    assert compilations() == 2 and not caplog.records


def test_the_first_use_is_announced_before_the_wait(folder, caplog, monkeypatch):
    caplog.set_level(logging.INFO, logger="pymc")
    seen, save = [], cache.DiskCache.save_overload

    def saving(*arguments):
        seen.append(len(caplog.records))
        save(*arguments)

    monkeypatch.setattr(cache.DiskCache, "save_overload", saving)
    for _ in range(2):  # as two processes would
        monkeypatch.setattr(cache, "FIRST_USE", cache.Notice("compiling"))
        double = cache.kernel(_doubled)
        assert (double(1), double(1.5)) == (2, 3.0)
    assert seen == [1, 1] and len(caplog.records) == 1


def _doubled(x):
    return 2 * x
