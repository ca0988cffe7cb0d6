"""The compile cache: one checksummed file for each compiled function.

Numba's own cache raises on a damaged file, misses changes in callees, and keeps an index that
concurrent writers can leave inconsistent. Here any trouble with a file only means compiling again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32


def cache_directory() -> Path:
    if chosen := os.environ.get("PYMC_DISCRETE_HMC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pymc_discrete_hmc"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def source_digest(folder: Path) -> str:
    """Covers all that a function in `folder` may use: that folder, `native` and the limits.

    A folder inside `dynamics` may also use `dynamics` itself.
    """
    native = Path(__file__).parent
    folders = {
        folder,
        native,
        *(parent for parent in folder.parents[:1] if parent.name == "dynamics"),
    }
    files = sorted([native.parent / "limits.py", *(f for d in folders for f in d.glob("*.py"))])
    return digest(*(file.read_bytes() for file in files))


class DiskCache(NullCache):
    """Stands in for the cache of a Numba function. `key` must cover the function's source."""

    def __init__(self, key: str) -> None:
        self.key = key

    def _path(self, signature: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        name = digest(self.key, str(signature), processor, numba.__version__, sys.version)
        return cache_directory() / f"{name}.bin"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        context.refresh()
        with contextlib.suppress(Exception):
            path = self._path(signature, context)
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        payload = dumps(result._reduce())
        with contextlib.suppress(OSError, RuntimeError):  # the latter: there is no home folder
            path = self._path(signature, result.target_context)
            _write_atomically(path, _checksum(path, payload) + payload)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".partial")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    # No fastmath: minus infinity marks an impossible state, and NaN a faulty one.
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    folder = Path(function.__code__.co_filename).parent
    name = f"{function.__module__}.{function.__qualname__}"
    dispatcher._cache = DiskCache(digest(name, source_digest(folder)))
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return _compile(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. It counts no references, so it is cheap
    to pass it arrays, but it cannot allocate any."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A routine that is copied into its callers, for the innermost loops."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)
