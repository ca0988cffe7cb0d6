"""The `balance` option: a named balancing function, or the user's own."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_discrete_hmc.dynamics.process.arrays import BARKER, CUSTOM, MIN, SQRT
from pymc_discrete_hmc.native.buffer import Floats

_NAMED = {"barker": BARKER, "sqrt": SQRT, "min": MIN}
_TRIED = np.exp(np.linspace(-12, 12, 97))  # symmetric: reversed, it holds the reciprocals
_WIDEST = 700.0  # a log ratio whose exponential a double can hold


class Balance:
    """A user's function runs in Python, once for each pass, so that it may be any function."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, str) and given in _NAMED:
            self.code = _NAMED[given]
            self.name = given
        elif callable(given):
            self.code = CUSTOM
            self.name = getattr(given, "__name__", "a function")
            self._function = _checked(given)
        else:
            raise ValueError(
                f"`balance` must be {', '.join(map(repr, _NAMED))} or a function; got {given!r}."
            )

    def __call__(self, log_ratios: Floats) -> Floats:
        """The function is asked only about ratios up to 1, and `G(t) = t G(1/t)` gives the rest.
        So the rates balance exactly, also where the function itself would overflow."""
        ratios = np.exp(-np.minimum(np.abs(log_ratios), _WIDEST))
        with np.errstate(all="ignore"):
            values = np.asarray(self._function(ratios), float)
            _check_sign(ratios, values, values >= 0)
            return values / ratios * np.exp(np.minimum(log_ratios, 0))


def _checked(function: Callable[..., Any]) -> Callable[[Floats], Any]:
    one_by_one = functools.partial(_one_by_one, function)
    try:
        values = one_by_one(_TRIED)
    except Exception as error:
        raise ValueError(
            f"`balance` must take a positive number and return one, but it raised {error!r}."
        ) from error
    _check_sign(_TRIED, values, (values > 0) & np.isfinite(values))
    mirrored = _TRIED * values[::-1]
    if not np.allclose(values, mirrored, rtol=1e-6, atol=0):
        k = np.argmax(np.abs(np.log(values / mirrored)))
        raise ValueError(
            f"`balance` must satisfy G(t) = t G(1/t), but at t = {_TRIED[k]:.3g} these are "
            f"{values[k]:.6g} and {mirrored[k]:.6g}. For any positive f, f(t) + t f(1/t) does."
        )
    return function if _takes_arrays(function, values) else one_by_one


def _one_by_one(function: Callable[..., Any], ratios: Floats) -> Floats:
    """`np.vectorize` would do, but once it has run it cannot be sent to a worker."""
    return np.array([float(function(ratio)) for ratio in ratios])


def _takes_arrays(function: Callable[..., Any], expected: Floats) -> bool:
    try:
        values = np.asarray(function(_TRIED.copy()), float)
    except Exception:
        return False
    return values.shape == expected.shape and np.allclose(values, expected, rtol=1e-12, atol=0)


def _check_sign(ratios: Floats, values: Floats, is_fine: Any) -> None:
    if not is_fine.all():
        k = np.argmin(is_fine)
        raise ValueError(
            f"`balance` must be positive and finite, but G({ratios[k]:.3g}) is {values[k]:.3g}."
        )
