"""The log of a rising factorial, for any start."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

_LARGE = np.float64(1e7)  # where both forms are good to about 1e-8


def log_rising_factorial(start: Variable, rise: Variable) -> Variable:
    """`gammaln(start + rise) - gammaln(start)`, by Stirling's formula where that would cancel.

    From 1e16 on nothing would be left of it, which gives a random concentration a false mode.
    """
    far = pt.maximum(start, _LARGE)
    stirling = rise * (pt.log(far + rise) - 1) + (far - np.float64(0.5)) * pt.log1p(rise / far)
    return pt.switch(start < _LARGE, pt.gammaln(start + rise) - pt.gammaln(start), stirling)
