"""Checks of plain options. Each returns the value in the type that the kernels are compiled for."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def positive(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < math.inf):
        raise ValueError(f"`{name}` must be a finite number above 0; got {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 <= value < math.inf):
        raise ValueError(f"`{name}` must be a finite number, at least 0; got {value!r}.")
    return float(value)


def share(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 <= value < 1):
        raise ValueError(f"`{name}` must be at least 0 and below 1; got {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < 1):
        raise ValueError(f"`{name}` must be above 0 and below 1; got {value!r}.")
    return float(value)


def count_up_to(name: str, value: Any, most: int) -> int:
    if count(name, value) > most:
        raise ValueError(f"`{name}` must be at most {most}; got {value!r}.")
    return int(value)


def count(name: str, value: Any) -> int:
    if not (_is_number(value) and isinstance(value, numbers.Integral) and 1 <= int(value) < 2**62):
        raise ValueError(f"`{name}` must be a whole number, at least 1; got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)


def flag_or_count(name: str, value: Any, least: int, most: int) -> bool | int:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise ValueError(
            f"`{name}` must be True, False or a whole number from {least} to {most}; got {value!r}."
        )
    return int(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}; got {value!r}.")
    return value
