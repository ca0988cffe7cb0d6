"""`exp`, `log` and sums without branches or library calls, so that LLVM can vectorise their loops.

The relative error is below 1e-13. Infinities, NaN and subnormal numbers behave as in NumPy.
"""

import math

import numpy as np

from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import (
    Pointer,
    accumulate,
    from_bits,
    multiply_add,
    select,
    to_bits,
)

# log 2 in two parts, the first short enough that its product with any exponent is exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = -4.2009150726810846e-11
# Adding this rounds a float to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2**52
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_FRACTION_MASK = 2**52 - 1

_EXP = tuple(1 / math.factorial(k) for k in range(12))
_STEP_BITS = 9
_STEPS = 2**_STEP_BITS
_POWERS = np.exp2(np.arange(_STEPS) / _STEPS)
_ATANH = tuple(2 / (2 * k + 1) for k in range(8))


@inlined
def _cubic(x: float, a: float, b: float, c: float, d: float) -> float:
    """In two halves, which the processor can work on at once."""
    return multiply_add(multiply_add(d, x, c), x * x, multiply_add(b, x, a))


@inlined
def vector_exp(x: float) -> float:
    """`2^k exp(r)`, with Taylor's series for `|r| <= log(2) / 2`."""
    x = select(x < -746.0, -746.0, select(x > 710.0, 710.0, x))
    rounded = multiply_add(x, 1 / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    r = multiply_add(k, -_LOG2_LOW, multiply_add(k, -_LOG2_HIGH, x))
    r4 = (r * r) * (r * r)
    series = _cubic(r, _EXP[8], _EXP[9], _EXP[10], _EXP[11])
    series = multiply_add(series, r4, _cubic(r, _EXP[4], _EXP[5], _EXP[6], _EXP[7]))
    series = multiply_add(series, r4, _cubic(r, _EXP[0], _EXP[1], _EXP[2], _EXP[3]))
    # Two factors, since 2^k itself is no normal float at the ends of the range.
    both = (to_bits(rounded) - _ROUNDER_BITS + 2 * 1023) & 0xFFF
    first = both >> 1
    return series * from_bits(first << 52) * from_bits((both - first) << 52)


@inlined
def quick_decay(x: float) -> float:
    """`exp(-x)` for `x >= 0`, by a table and a short series. Below 1e-304 it gives that."""
    x = select(x < 700.0, x, 700.0)
    rounded = multiply_add(x, -_STEPS / math.log(2), _ROUNDER)
    k = rounded - _ROUNDER
    whole = to_bits(rounded)
    r = multiply_add(k, -_LOG2_LOW / _STEPS, multiply_add(k, -_LOG2_HIGH / _STEPS, -x))
    power = to_bits(_POWERS[whole & (_STEPS - 1)]) + ((whole >> _STEP_BITS) << 52)
    return from_bits(power) * _cubic(r, _EXP[0], _EXP[1], _EXP[2], _EXP[3])


@inlined
def _log_plus(x: float, error: float) -> float:
    """`log(x + error)` as `k log 2 + 2 atanh((m - 1) / (m + 1))`, with `m = x / 2^k` near 1.

    The rounding error of `x` counts only where `k = 0`; elsewhere the result is far from zero.
    """
    tiny = x < 2.0**-1022
    bits = to_bits(select(tiny, x * 2.0**54, x)) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = from_bits(_ROUNDER_BITS + ((bits >> 52) & 0x7FF)) - _ROUNDER
    k = exponent - select(tiny, 1023.0 + 54.0, 1023.0)
    m = from_bits((bits & _FRACTION_MASK) + _ROOT_HALF_BITS)
    s = (m - 1.0 + select(k == 0.0, error, 0.0)) / (m + 1.0)
    s2 = s * s
    series = multiply_add(
        _cubic(s2, _ATANH[4], _ATANH[5], _ATANH[6], _ATANH[7]),
        (s2 * s2) * (s2 * s2),
        _cubic(s2, _ATANH[0], _ATANH[1], _ATANH[2], _ATANH[3]),
    )
    result = select(x < math.inf, multiply_add(k, math.log(2), s * series), x)
    return select(x > 0.0, result, select(x == 0.0, -math.inf, math.nan))


@inlined
def vector_log(x: float) -> float:
    return _log_plus(x, 0.0)


@inlined
def vector_log1p(x: float) -> float:
    rounded = 1.0 + x
    return _log_plus(rounded, x - (rounded - 1.0))


@inlined
def dot(a: Pointer, b: Pointer, length: int) -> float:
    total = 0.0
    for i in range(length):
        total = accumulate(total, a[i] * b[i])
    return total
