"""Arguments as a row of words, which compiled code turns back into Numba's values.

Numba would compile a way in from Python for each signature, at half a second apiece.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.experimental import structref
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.random import Generator

from pymc_discrete_hmc.native.cache import kernel
from pymc_discrete_hmc.native.intrinsics import Intrinsic


def words_of(x: Any, boxes: list[Any]) -> list[int]:
    """Of an array, integer, generator or tuple of such. They last as `x` and `boxes` do."""
    if isinstance(x, np.ndarray):
        return [x.ctypes.data, *x.shape, *x.strides]
    if isinstance(x, tuple):
        return [word for part in x for word in words_of(part, boxes)]
    if isinstance(x, Generator):
        box, address = _boxed(x)
        boxes.append(box)
        return [address]
    if type(x) is int:
        return [x]
    raise TypeError(f"A routine cannot be given a {type(x).__name__}. Put it in an array.")


def kind_of(x: Any) -> Any:
    """All that Numba's type of it depends on. That type takes milliseconds to work out."""
    if isinstance(x, np.ndarray):
        flags = x.flags
        return x.dtype, x.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return (type(x), *map(kind_of, x)) if isinstance(x, tuple) else type(x)


@intrinsic
def unpacked(typing: Any, pointer: Any) -> Intrinsic:
    """The value whose words are at this pointer, which has that value's type."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.bitcast(arguments[0], cgutils.intp_t.as_pointer())
        words = (builder.load(cgutils.gep(builder, first, k)) for k in range(2**16))
        return _value(context, builder, pointer.dtype, words)

    return pointer.dtype(pointer), build


def _value(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_value(context, builder, x, words) for x in kind])
    if isinstance(kind, types.Integer):
        return next(words)
    if not isinstance(kind, types.Array):
        return builder.load(builder.inttoptr(next(words), context.get_data_type(kind).as_pointer()))
    array = context.make_array(kind)(context, builder)
    element = context.get_data_type(kind.dtype)
    data = builder.inttoptr(next(words), element.as_pointer())
    shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
    populate_array(array, data, shape, strides, context.get_abi_sizeof(element), meminfo=None)
    return array._getvalue()


@structref.register
class _BoxType(types.StructRef):
    """Numba's type for a `_Box`."""


class _Box(structref.StructRefProxy):
    """A generator in Numba's own form, at an address that holds while the box lives."""


structref.define_proxy(_Box, _BoxType, ["rng"])


@intrinsic
def _contents_address(typing: Any, box: Any) -> Intrinsic:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.nrt.meminfo_data(builder, builder.extract_value(arguments[0], 0))
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.int64(box), build


@kernel
def _boxed(rng: Generator) -> tuple[_Box, int]:
    box = _Box(rng)
    return box, _contents_address(box)
