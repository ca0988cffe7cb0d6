"""Single machine operations that Numba has no spelling for."""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer: TypeAlias = Any
Intrinsic: TypeAlias = tuple[Any, Callable[..., Any]]

INTEGERS = types.CPointer(types.int64)
FLOATS = types.CPointer(types.float64)

_DOUBLE = ir.DoubleType()
_WORD = ir.IntType(64)


def _instruction(signature: Any, build: Callable[..., Any]) -> Intrinsic:
    return signature, lambda context, builder, signature, arguments: build(builder, *arguments)


@intrinsic
def pointer_to(typing: Any, array: Any) -> Intrinsic:
    """The array's first element. The pointer does not keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def at(typing: Any, array: Any, position: Any) -> Intrinsic:
    """`array[position]` of a contiguous vector, without the test for a negative position."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load(builder.gep(data, [arguments[1]]))

    return array.dtype(array, types.int64), build


@intrinsic
def as_floats(typing: Any, pointer: Any) -> Intrinsic:
    return _instruction(FLOATS(pointer), lambda b, p: b.bitcast(p, _DOUBLE.as_pointer()))


@intrinsic
def shifted(typing: Any, pointer: Any, words: Any) -> Intrinsic:
    return _instruction(pointer(pointer, types.int64), lambda b, p, k: b.gep(p, [k]))


@intrinsic
def to_bits(typing: Any, number: Any) -> Intrinsic:
    return _instruction(types.int64(types.float64), lambda b, x: b.bitcast(x, _WORD))


@intrinsic
def from_bits(typing: Any, word: Any) -> Intrinsic:
    return _instruction(types.float64(types.int64), lambda b, x: b.bitcast(x, _DOUBLE))


@intrinsic
def select(typing: Any, condition: Any, yes: Any, no: Any) -> Intrinsic:
    """`yes if condition else no`, without a branch."""
    result = typing.unify_types(types.unliteral(yes), types.unliteral(no))
    return _instruction(result(types.boolean, result, result), lambda b, *x: b.select(*x))


@intrinsic
def quotient(typing: Any, a: Any, b: Any) -> Intrinsic:
    """`a // b` for `a >= 0` and `b > 0`."""
    return _instruction(types.int64(types.int64, types.int64), lambda b, x, y: b.udiv(x, y))


@intrinsic
def remainder(typing: Any, a: Any, b: Any) -> Intrinsic:
    """`a % b` for `a >= 0` and `b > 0`."""
    return _instruction(types.int64(types.int64, types.int64), lambda b, x, y: b.urem(x, y))


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Intrinsic:
    """`a * b + c`, in one instruction where the processor has it."""

    def build(builder: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(function, arguments)

    return _instruction(types.float64(types.float64, types.float64, types.float64), build)


@intrinsic
def accumulate(typing: Any, total: Any, term: Any) -> Intrinsic:
    """An addition that may be reordered, so that a sum vectorises without fastmath."""
    signature = types.float64(types.float64, types.float64)
    return _instruction(signature, lambda b, x, y: b.fadd(x, y, flags=("reassoc",)))


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Intrinsic:
    """Call the C function at `address`, which returns a float, on a tuple of arguments."""

    def build(builder: Any, target: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed)
        kind = ir.FunctionType(_DOUBLE, [value.type for value in values])
        return builder.call(builder.inttoptr(target, kind.as_pointer()), values)

    return _instruction(types.float64(types.int64, arguments), build)


@intrinsic
def call_routine(typing: Any, address: Any, arguments: Any) -> Intrinsic:
    """Call the Numba function at `address`, which returns nothing. Its exceptions pass through."""
    kinds = tuple(arguments)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(types.none, kinds)
        function = builder.inttoptr(values[0], kind.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        status, _ = convention.call_function(builder, function, types.none, kinds, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), build


@intrinsic
def words_at(typing: Any, address: Any) -> Intrinsic:
    return _instruction(INTEGERS(types.int64), lambda b, x: b.inttoptr(x, _WORD.as_pointer()))


@intrinsic
def call_python(typing: Any, address: Any) -> Intrinsic:
    """Call the Python object at `address` without arguments, and give the result's truth.

    An exception gives False and stays pending for `raise_pending`. (A ctypes callback would print
    and lose it, Ctrl-C included.) Kernels never release the interpreter lock, so this is safe.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        truth = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
            result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), ())
            with builder.if_then(cgutils.is_not_null(builder, result)):
                builder.store(cgutils.is_not_null(builder, python.object_istrue(result)), truth)
                python.decref(result)
        return builder.load(truth)

    return types.boolean(types.int64), build


@intrinsic
def raise_pending(typing: Any) -> Intrinsic:
    """Run Python's signal handlers, then leave the kernel if an exception is pending."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        kind = ir.FunctionType(ir.IntType(32), [])
        check_signals = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
            builder.call(check_signals, [])
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, python.err_occurred())):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), build
