"""Calls with their arguments bound, which compiled code makes one after another.

Each routine is compiled alone, and reached by its address. So any arrangement of them is one call
from Python, and needs no compilation of its own. Exceptions pass through, Ctrl-C included.
"""

import functools
import pkgutil
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import kernel, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    call_python,
    call_routine,
    pointer_to,
    raise_pending,
    words_at,
)
from pymc_discrete_hmc.native.packing import kind_of, unpacked, words_of

# The words of a cell: the addresses of what unpacks the arguments, of the routine, and of those.
_UNPACKER, _ROUTINE, _ARGUMENTS = range(3)
_PLAIN_TYPES = {"float64", "float32", "int64"}  # a rarer one is not worth a compilation

_compiled: dict[Hashable, tuple[int, int]] = {}


class Call:
    """`function(*arguments)`, for a function that returns nothing and works on arrays in place.

    It may be a routine or plain Python. It does not pickle: each process binds its own.
    """

    def __init__(self, function: Callable[..., None], *arguments: Any, keeps: Any = None) -> None:
        """`keeps` is anything of which the arguments hold only an address."""
        self._function = function
        self._keeps = keeps
        self.cell = np.zeros(3, np.int64)
        self.bind(*arguments)

    def bind(self, *arguments: Any) -> None:
        """Change the arguments, also for the calls that this one is a part of."""
        function = self._function
        if not is_jitted(function):
            self._bound = functools.partial(function, *arguments)
            function = _run_python
            arguments = (id(self._bound),)
        if (key := (function, kind_of(arguments))) not in _compiled:
            _compiled[key] = _compile(function, numba.typeof(arguments))
        self._held: list[Any] = [arguments]
        self._words = np.array(words_of(arguments, self._held), np.int64)
        self.cell[:] = *_compiled[key], self._words.ctypes.data

    def become(self, other: "Call") -> None:
        """Do what the other does, also in the calls that this one is a part of."""
        self._keeps = other
        self.cell[:] = other.cell

    def __call__(self) -> None:
        _run(self.cell)

    def __reduce__(self) -> Any:
        raise TypeError("A call holds addresses, so it cannot be copied.")


class ByName:
    """A compiled function in a form that pickles. Pickled itself, it would lose its cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}:{function.__name__}"

    @property
    def function(self) -> Any:
        return pkgutil.resolve_name(self._name)


def repeated(times: Ints, *calls: Call) -> Call:
    """The calls in order, as often as `times[0]` says when their turn comes."""
    cells = np.array([call.cell.ctypes.data for call in calls], np.int64)
    return Call(_run_all, cells, times, keeps=calls)


def in_order(*calls: Call) -> Call:
    return calls[0] if len(calls) == 1 else repeated(np.ones(1, np.int64), *calls)


def copying(sources: Sequence[np.ndarray], destinations: Sequence[np.ndarray]) -> Call:
    """Each source into the contiguous destination of its size, whatever their types."""
    calls = []
    for source, destination in zip(sources, destinations, strict=True):
        assert source.size == destination.size
        assert source.flags.c_contiguous and destination.flags.c_contiguous
        is_plain = {source.dtype.name, destination.dtype.name} <= _PLAIN_TYPES
        copy = _copy if is_plain else functools.partial(np.copyto, casting="unsafe")
        calls.append(Call(copy, destination.reshape(-1), source.reshape(-1)))
    return in_order(*calls)


def counting(counters: Ints, places: Sequence[int] = (0,)) -> Call:
    """Add 1 to these counters."""
    return Call(_count, counters, np.array(places, np.int64))


def clearing(numbers: np.ndarray) -> Call:
    """For an array of 8-byte words."""
    words = numbers.reshape(-1).view(np.int64)
    return copying([np.zeros_like(words)], [words])


def _compile(function: Any, arguments: types.Type) -> tuple[int, int]:
    """The addresses of what unpacks such arguments, and of the routine."""
    unpacker = _address(_unpack, (types.int64, types.CPointer(arguments)))
    return unpacker, _address(function, tuple(arguments))


def _address(function: Any, signature: tuple[types.Type, ...]) -> int:
    function.compile(signature)
    compiled = function.overloads[signature]
    assert compiled.signature.return_type == types.none
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@routine
def _unpack(address: int, arguments: Pointer) -> None:
    call_routine(address, unpacked(arguments))


@routine
def run_cell(cell: Pointer) -> None:
    call_routine(cell[_UNPACKER], (cell[_ROUTINE], words_at(cell[_ARGUMENTS])))


@kernel
def _run(cell: Ints) -> None:
    run_cell(pointer_to(cell))


@routine
def _run_all(cells: Ints, times: Ints) -> None:
    for turn in range(times[0]):
        for address in cells:
            run_cell(words_at(address))
        if turn:
            raise_pending()


@routine
def _run_python(address: int) -> None:
    call_python(address)
    raise_pending()


@routine
def _count(counters: Ints, places: Ints) -> None:
    for place in places:
        counters[place] += 1


@routine
def _copy(destination: np.ndarray, source: np.ndarray) -> None:
    given, room = pointer_to(source), pointer_to(destination)
    for k in range(destination.size):
        room[k] = given[k]
