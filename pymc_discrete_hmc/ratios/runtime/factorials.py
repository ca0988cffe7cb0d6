"""`gammaln`, which the laws of counts mostly call on small whole numbers."""

import math

import numpy as np
from scipy.special import gammaln

from pymc_discrete_hmc.native.cache import inlined

_KNOWN = 2048
_LOG_GAMMA = gammaln(np.arange(_KNOWN, dtype=float))


@inlined
def log_gamma(x: float) -> float:
    if 0.0 < x < _KNOWN and x == int(x):
        return _LOG_GAMMA[int(x)]
    return math.lgamma(x)
