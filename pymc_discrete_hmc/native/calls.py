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
from numba.experimental import structref
from numba.extending import is_jitted

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import kernel, routine
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    call_python,
    call_routine,
    contents_address,
    pointer_to,
    raise_pending,
    words_at,
)

# The words of a cell: the addresses of what unpacks the arguments, of the routine, and of those.
_UNPACKER, _ROUTINE, _ARGUMENTS = range(3)
_PLAIN_TYPES = {"float64", "float32", "int64"}  # a rarer one is not worth a compilation

_compiled: dict[Hashable, tuple[Callable, int, int]] = {}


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
            function, arguments = _run_python, (id(self._bound),)
        if (key := (function, _kind(arguments))) not in _compiled:
            _compiled[key] = _compile(function, numba.typeof(arguments))
        box, self.cell[_UNPACKER], self.cell[_ROUTINE] = _compiled[key]
        self._box, self.cell[_ARGUMENTS] = box(arguments)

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


def _kind(x: Any) -> Hashable:
    """All that Numba's type of it depends on. That type takes milliseconds to work out."""
    if isinstance(x, np.ndarray):
        flags = x.flags
        return x.dtype, x.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(x), *map(_kind, x)) if isinstance(x, tuple) else type(x)


def _compile(function: Any, arguments: types.Type) -> tuple[Callable, int, int]:
    """What boxes such arguments, and the addresses of their unpacker and of the routine."""
    unpacker = _address(_unpack, (types.int64, types.CPointer(arguments)))
    return _boxed.compile((arguments,)), unpacker, _address(function, tuple(arguments))


def _address(function: Any, signature: tuple[types.Type, ...]) -> int:
    function.compile(signature)
    compiled = function.overloads[signature]
    assert compiled.signature.return_type == types.none
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@structref.register
class _BoxType(types.StructRef):
    """Numba's type for a `_Box`."""


class _Box(structref.StructRefProxy):
    """Arguments in Numba's own form, at an address that holds while the box lives."""


structref.define_proxy(_Box, _BoxType, ["arguments"])


@kernel
def _boxed(arguments: tuple) -> tuple[_Box, int]:
    box = _Box(arguments)
    return box, contents_address(box)


@routine
def _unpack(address: int, arguments: Pointer) -> None:
    call_routine(address, arguments[0])


@routine
def _run_cell(cell: Pointer) -> None:
    call_routine(cell[_UNPACKER], (cell[_ROUTINE], words_at(cell[_ARGUMENTS])))


@kernel
def _run(cell: Ints) -> None:
    _run_cell(pointer_to(cell))


@routine
def _run_all(cells: Ints, times: Ints) -> None:
    for turn in range(times[0]):
        for address in cells:
            _run_cell(words_at(address))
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
