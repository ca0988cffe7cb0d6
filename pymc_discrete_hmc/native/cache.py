"""Compiling with Numba, through our own cache: one file for each compiled function.

Numba's cache raises on a damaged file, misses changes in callees, and keeps an index that
concurrent writers can leave inconsistent. Ours rests on Numba's private names, so each use of one
is guarded. Any trouble with them, or with a file, only means compiling again.
"""

import contextlib
import logging
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from pymc_discrete_hmc.native import store
from pymc_discrete_hmc.native.sources import digest, file_digest, text_digest


class Notice:
    """A line for the log that explains a wait. It is given once."""

    def __init__(self, message: str) -> None:
        self._message = message
        self._is_given = False

    def give(self) -> None:
        if not self._is_given:
            self._is_given = True
            logging.getLogger("pymc").info(self._message)


FIRST_USE = Notice(
    "DiscreteHMC: compiling the kernels that all models share. This can take a minute, and later "
    "runs load them from the cache."
)


class DiskCache:
    """Stands in for the cache of a Numba function. `key` must cover the function's source.

    The `notice` is given at a miss, before Numba starts to compile.
    """

    def __init__(self, key: str, notice: Notice | None = None) -> None:
        self.key = key
        self._notice = notice

    def __getattr__(self, name: str) -> Callable[..., None]:
        """Whatever else Numba asks of a cache, such as `flush`, does nothing."""
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *arguments, **options: None

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        with contextlib.suppress(Exception):
            if (found := self._load(*arguments, **options)) is not None:
                return found
        if self._notice:
            self._notice.give()
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(*arguments, **options)

    def _key_for(self, signature: Any, context: Any) -> str:
        processor = context.codegen().magic_tuple()
        return digest(self.key, str(signature), processor, numba.__version__, sys.version)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        payload = store.load(self._key_for(signature, context))
        return None if payload is None else CompileResult._rebuild(context, *pickle.loads(payload))

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not result.library.has_dynamic_globals:  # addresses that hold in this process only
            store.save(self._key_for(signature, result.target_context), dumps(result._reduce()))


def _attach_cache(
    compiled: Any,
    function: Callable[..., Any],
    options: dict[str, Any],
    source: str | None = None,
    notice: Notice | None = None,
) -> None:
    if function.__closure__:  # its source does not say what it has captured
        return
    with contextlib.suppress(OSError, AttributeError):  # no source to read, or no such attribute
        code = text_digest(source) if source else file_digest(Path(function.__code__.co_filename))
        compiled._cache = DiskCache(
            digest(function.__module__, function.__qualname__, options, code), notice
        )


def c_function(
    function: Callable[..., Any],
    signature: Any,
    source: str | None = None,
    notice: Notice | None = None,
    **options: bool,
) -> Any:
    """Compile a C function now. Its `address` is valid while the result lives.

    `source` is the text of the function's module, if that is generated.
    """
    # Under any other error model a division could raise, and a C function that raises returns
    # 0.0: a move that the sampler would accept.
    settings = {"error_model": "numpy", "_nrt": False, **options}
    with contextlib.suppress(Exception):  # a fault in the function itself is raised again below
        from numba.core.ccallback import CFunc

        compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(settings))
        _attach_cache(compiled, function, settings, source, notice)
        compiled.compile()
        if compiled.address:
            return compiled
    return numba.cfunc(signature, **settings)(function)


def _compile(function: Callable[..., Any], notice: Notice | None = None, **options: bool) -> Any:
    # No fastmath: minus infinity marks an impossible state, and NaN a faulty one.
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    _attach_cache(dispatcher, function, options, notice=notice)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    return _compile(function, FIRST_USE)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. It counts no references, so it is cheap
    to pass it arrays, but it cannot allocate any."""
    return _compile(function, FIRST_USE, no_cpython_wrapper=True, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A routine that is copied into its callers, for the innermost loops."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)
