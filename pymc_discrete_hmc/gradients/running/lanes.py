"""Arithmetic on several doubles at once, as LLVM instructions.

Spelling the vectors out needs no optimiser, so a loop compiles in a few hundredths of a second.
The relative errors are below 1e-13.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

LANES = 8
DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
DOUBLES, WORDS = ir.VectorType(DOUBLE, LANES), ir.VectorType(WORD, LANES)

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in a double's low bits
_ROUNDER_BITS, _ONE_BITS, _ROOT_HALF_BITS = 0x4338 << 48, 0x3FF << 52, 0x3FE6A09E667F3BCD
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32  # so short that its multiples are exact
_LOG2_LOW = -4.2009150726810846e-11
_EXP_SERIES = [1 / math.factorial(k) for k in range(12)]
_ATANH_SERIES = [2 / (2 * k + 1) for k in range(8)]


class Lanes:
    """A vector of doubles. Its comparisons give LLVM's truth values, which are false for NaN."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder = builder
        self.code = code

    def like(self, x: "Lanes | float") -> "Lanes":
        if isinstance(x, Lanes):
            return x
        return Lanes(self.builder, ir.Constant(DOUBLES, [float(x)] * LANES))

    def _arithmetic(self, name: str, other: "Lanes | float") -> "Lanes":
        build = getattr(self.builder, name)
        return Lanes(self.builder, build(self.code, self.like(other).code, flags=["contract"]))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fadd", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fsub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fdiv", other)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.code))

    def __abs__(self) -> "Lanes":
        return self.call("fabs")

    def compare(self, how: str, other: "Lanes | float") -> Any:
        return self.builder.fcmp_ordered(how, self.code, self.like(other).code)

    def is_true(self) -> Any:
        return self.builder.fcmp_unordered("!=", self.code, self.like(0).code)

    def where(self, test: Any, otherwise: "Lanes | float") -> "Lanes":
        return Lanes(self.builder, self.builder.select(test, self.code, self.like(otherwise).code))

    def unless(self, test: Any, then: "Lanes | float") -> "Lanes":
        return self.like(then).where(test, self)

    def call(self, name: str) -> "Lanes":
        """One of LLVM's own functions."""
        module, name = self.builder.module, f"llvm.{name}.v{LANES}f64"
        kind = ir.FunctionType(DOUBLES, [DOUBLES])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return Lanes(self.builder, self.builder.call(function, [self.code]))

    def total(self) -> Any:
        """The sum of the lanes, as one double."""
        builder, x = self.builder, self.code
        for half in (2**k for k in reversed(range(LANES.bit_length() - 1))):
            places = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [*range(half, LANES + half)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, places))
        return builder.extract_element(x, WORD(0))

    def bits(self) -> Any:
        return self.builder.bitcast(self.code, WORDS)

    def from_bits(self, words: Any) -> "Lanes":
        return Lanes(self.builder, self.builder.bitcast(words, DOUBLES))


def repeated(builder: Any, number: Any) -> Lanes:
    """One double in every lane."""
    first = builder.insert_element(ir.Constant(DOUBLES, None), number, WORD(0))
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return Lanes(builder, builder.shuffle_vector(first, first, zeros))


def root(x: Lanes) -> Lanes:
    return x.call("sqrt")


def _words(number: int) -> Any:
    return ir.Constant(WORDS, [number] * LANES)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Its even and odd parts are apart, so that the processor can work on both at once."""
    square = x * x
    parts = []
    for own in (coefficients[::2], coefficients[1::2]):
        part = x.like(own[-1])
        for coefficient in reversed(own[:-1]):
            part = part * square + coefficient
        parts.append(part)
    return parts[1] * x + parts[0]


def _reduced(x: Lanes) -> tuple[Lanes, Any]:
    """`exp(x) / 2^k`, which is near 1, and words that end in the bits of `k`."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    return _polynomial(x - k * _LOG2_HIGH - k * _LOG2_LOW, _EXP_SERIES), rounded.bits()


def exp(x: Lanes) -> Lanes:
    b = x.builder
    near_one, k = _reduced(x.unless(x.compare("<", -746), -746).unless(x.compare(">", 710), 710))
    # In two factors, since 2^k is no normal number at the ends of the range.
    both = b.and_(b.add(k, _words(2 * 1023)), _words(0xFFF))
    first = b.lshr(both, _words(1))
    for exponent in (first, b.sub(both, first)):
        near_one = near_one * x.from_bits(b.shl(exponent, _words(52)))
    return near_one


def decay(x: Lanes) -> Lanes:
    """`exp(x)` for `x <= 0`. It is 0 for NaN, and where it would be subnormal, which is slow."""
    b = x.builder
    is_seen = x.compare(">", -700)
    near_one, k = _reduced(x.where(is_seen, 0))
    return x.from_bits(b.add(near_one.bits(), b.shl(k, _words(52)))).where(is_seen, 0)


def _twice_atanh(s: Lanes) -> Lanes:
    return s * _polynomial(s * s, _ATANH_SERIES)


def log_of_normal(x: Lanes, error: Lanes | None = None) -> Lanes:
    """Of `x + error`, for a finite `x >= 2^-1022` with that rounding error."""
    b = x.builder
    bits = b.add(x.bits(), _words(_ONE_BITS - _ROOT_HALF_BITS))
    k = x.from_bits(b.add(b.lshr(bits, _words(52)), _words(_ROUNDER_BITS))) - (_ROUNDER + 1023)
    m = x.from_bits(b.add(b.and_(bits, _words(2**52 - 1)), _words(_ROOT_HALF_BITS)))
    excess = m - 1 if error is None else m - 1 + error.where(k.compare("==", 0), 0)
    return k * math.log(2) + _twice_atanh(excess / (m + 1))


def log(x: Lanes, error: Lanes | None = None) -> Lanes:
    is_tiny = x.compare("<", 2.0**-1022)
    result = log_of_normal(x.unless(is_tiny, x * 2.0**54), error)
    result = result.unless(is_tiny, result - 54 * math.log(2)).where(x.compare("<", math.inf), x)
    return result.where(x.compare(">", 0), x.like(math.nan).unless(x.compare("==", 0), -math.inf))


def log1p(x: Lanes) -> Lanes:
    rounded = x + 1
    return log(rounded, x - (rounded - 1))


def log1p_of_share(x: Lanes) -> Lanes:
    """For `0 <= x <= 1`."""
    is_high = x.compare(">", math.sqrt(2) - 1)
    s = x.unless(is_high, x - 1) / (x + x.like(2).unless(is_high, 3))
    return _twice_atanh(s) + x.like(math.log(2)).where(is_high, 0)
