"""SciPy's BLAS and LAPACK, for compiled code that cannot allocate.

Each routine takes a tuple of its Fortran arguments, with pointers for the arrays. One without a
result gives the final value of its last argument: LAPACK's status. They are linked by name, since
code that holds an address cannot be cached.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from pymc_discrete_hmc.native.intrinsics import Intrinsic

PLAIN, TRANSPOSED, LOWER, NOT_UNIT, INCREASING = b"NTLNI"

_ADDRESS = ir.IntType(8).as_pointer()


def _linked(library: str, name: str, has_result: bool = False) -> Any:
    symbol = f"pymc_discrete_hmc_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Numba's platforms are little-endian, so a 64-bit word also serves as a letter or an int.
        places = [
            x if isinstance(x.type, ir.PointerType) else cgutils.alloca_once_value(builder, x)
            for x in cgutils.unpack_tuple(builder, arguments[0])
        ]
        kind = ir.FunctionType(
            ir.DoubleType() if has_result else ir.VoidType(), [_ADDRESS] * len(places)
        )
        function = cgutils.get_or_insert_function(builder.module, kind, symbol)
        result = builder.call(function, [builder.bitcast(x, _ADDRESS) for x in places])
        return result if has_result else builder.load(places[-1])

    def call(typing: Any, arguments: Any) -> Intrinsic:
        return (types.float64 if has_result else types.int64)(arguments), build

    return intrinsic(call)


ddot, dnrm2 = (_linked("blas", name, has_result=True) for name in ("ddot", "dnrm2"))
daxpy, dcopy, dgemv, dsyrk, dtrsv = (
    _linked("blas", name) for name in ("daxpy", "dcopy", "dgemv", "dsyrk", "dtrsv")
)
dgeqrf, dlasrt, dorgqr, dpotrf = (
    _linked("lapack", name) for name in ("dgeqrf", "dlasrt", "dorgqr", "dpotrf")
)
