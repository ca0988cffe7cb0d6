"""Keeping a vector of integers sorted."""

from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.intrinsics import Pointer


@routine
def heap_sort(x: Pointer, n: int) -> None:
    for root in range(n // 2 - 1, -1, -1):
        _sift_down(x, root, n)
    for end in range(n - 1, 0, -1):
        x[0], x[end] = x[end], x[0]
        _sift_down(x, 0, end)


@routine
def _sift_down(x: Pointer, root: int, end: int) -> None:
    while 2 * root + 1 < end:
        child = 2 * root + 1
        if child + 1 < end and x[child] < x[child + 1]:
            child += 1
        if x[root] >= x[child]:
            return
        x[root], x[child] = x[child], x[root]
        root = child


@routine
def replace_sorted(x: Pointer, n: int, old: int, new: int) -> None:
    """Take one `old` out of the sorted vector and put `new` in its proper place."""
    start, end = _count_below(x, n, old), _count_below(x, n, new)
    if new > old:
        for i in range(start, end - 1):
            x[i] = x[i + 1]
        x[end - 1] = new
    else:
        for i in range(start, end, -1):
            x[i] = x[i - 1]
        x[end] = new


@routine
def _count_below(x: Pointer, n: int, value: int) -> int:
    low = 0
    while n > 1:
        half = n >> 1
        low += half * (x[low + half - 1] < value)
        n -= half
    return low + (x[low] < value)
