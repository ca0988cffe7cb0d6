"""Random numbers that SIMD can make: each is a hash of a key and a counter.

This is the generator SplitMix64 of Steele, Lea and Flood. The key comes from the chain's generator.
"""

import numpy as np

from pymc_discrete_hmc.native.cache import inlined

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inlined
def random_bits(key: int, counter: int) -> int:
    x = np.uint64(key) + np.uint64(counter) * _STEP
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inlined
def top_share(bits: int) -> float:
    """Uniform on [0, 1), from the top 53 bits."""
    return ((bits >> 11) & (2**53 - 1)) * 2.0**-53


@inlined
def low_share(bits: int) -> float:
    """Uniform on [0, 1), from the low 32 bits. Those move `top_share` by less than 2^-32."""
    return (bits & (2**32 - 1)) * 2.0**-32
