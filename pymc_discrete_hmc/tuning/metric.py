"""The metric of NUTS, from the spread of the draws and of their gradients.

Its covariance is the geometric mean of the draws' covariance and the inverse of the gradients',
as in nutpie. For a Gaussian that is exact after very few draws, even if they are far from typical.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.dynamics.leapfrog import Integrator, copy_floats
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.tuning.matrices import cholesky, geometric_mean

MAX_DENSE = 100  # coordinates

_LONG, _SHORT = range(2)
_DRAWS, _GRADIENTS = range(2)
_MIN_DRAWS = 3
_SPARE_DRAWS = 10  # beyond the number of coordinates, for a dense metric
_MAX_FALL = 3.0  # in a unit of time, in standard deviations of the draws
_EXPLORED = 0.1  # the product of the two variances, which is at least 1 in equilibrium


class Windows(NamedTuple):
    """Moments in a long window, which gives the metric, and in a short one that will replace it.

    The first axis is the window, and the second tells the draws from the gradients.
    """

    counts: Floats
    means: Floats
    squares: Floats  # summed, about the means
    products: Floats  # likewise, below the diagonal. Empty if the metric stays diagonal
    work: Floats


def new_windows(integrator: Integrator) -> Windows:
    vectors, matrix = (2, 2, integrator.scale.size), integrator.factor.shape
    shapes = (2,), vectors, vectors, (2, 2, *matrix), (4, *matrix)
    return Windows(*map(np.zeros, shapes))


@routine
def guess_metric(integrator: Integrator, gradient: Floats) -> None:
    """Before any draw. It is right for a Gaussian whose mean is 1 away."""
    for i in range(gradient.size):
        slope = abs(gradient[i])
        integrator.scale[i] = 1 / math.sqrt(min(slope, 1e20)) if slope > 1 else 1.0


@routine
def observe(windows: Windows, position: Floats, gradient: Floats) -> None:
    for window in range(2):
        windows.counts[window] += 1
        for kind in range(2):
            values = position if kind == _DRAWS else gradient
            mean, products = windows.means[window, kind], windows.products[window, kind]
            share = 1 / windows.counts[window]
            for i in range(len(products)):
                gap = (1 - share) * (values[i] - mean[i])
                for j in range(i):
                    products[i, j] += gap * (values[j] - mean[j])
            for i in range(values.size):
                gap = values[i] - mean[i]
                windows.squares[window, kind, i] += (1 - share) * gap * gap
                mean[i] += share * gap


@routine
def forget_older(windows: Windows) -> None:
    """The short window becomes the long one."""
    _shift(windows.counts)
    _shift(windows.means)
    _shift(windows.squares)
    _shift(windows.products)


@inlined
def _shift(moments: Floats) -> None:
    flat, half = moments.flat, moments.size // 2
    for k in range(half):
        flat[k], flat[half + k] = flat[half + k], 0.0


@routine
def estimate_metric(windows: Windows, integrator: Integrator) -> float:
    """Returns the largest factor by which a scale has grown or shrunk."""
    count, squares = windows.counts[_LONG], windows.squares[_LONG]
    if count < _MIN_DRAWS:
        return 1.0
    may_be_dense = integrator.factor.size > 0 and count >= integrator.scale.size + _SPARE_DRAWS
    change = 1.0
    for i in range(integrator.scale.size):
        spread, slopes = squares[_DRAWS, i] / count, squares[_GRADIENTS, i] / count
        old = integrator.scale[i]
        integrator.scale[i] = new = _scale(spread, slopes, windows.means[_LONG, _GRADIENTS, i], old)
        change = max(change, new / old, old / new)
        may_be_dense &= _EXPLORED < spread * slopes < math.inf
    integrator.is_dense[0] = may_be_dense and _estimate_factor(windows, integrator.factor)
    return change


@inlined
def _scale(spread: float, slopes: float, mean_slope: float, old: float) -> float:
    """From the variances of one coordinate and of its gradient, and that gradient's mean.

    On a straight slope their ratio has no bound. There the scale lets the coordinate fall a few
    times as far as it has come, and always far enough to gain a unit of log density.
    """
    if spread == 0:  # its steps are lost in rounding
        return 10 * old
    force = math.sqrt(slopes + mean_slope**2)
    most = max(_MAX_FALL * math.sqrt(spread), 1 / force) / force
    variance = min(math.sqrt(spread / slopes), most) if force > 0 else spread
    return math.sqrt(variance) if 0 < variance < math.inf else old


@routine
def _estimate_factor(windows: Windows, factor: Floats) -> bool:
    """Each covariance gets a ridge: the inverse of the other's diagonal. A direction that the draws
    have missed then keeps the diagonal metric, and a narrow one is hardly widened."""
    count, squares, work = windows.counts[_LONG], windows.squares[_LONG], windows.work
    ridge = (len(factor) / count) ** 2
    for kind in range(2):
        for i in range(len(factor)):
            for j in range(i):
                work[kind, i, j] = work[kind, j, i] = windows.products[_LONG, kind, i, j] / count
            work[kind, i, i] = squares[kind, i] / count + ridge * count / squares[1 - kind, i]
    if not (geometric_mean(work) and cholesky(work[0])):
        return False
    copy_floats(factor, work[0])
    return True
