"""The unconstrained coordinates that the families draw in: those of PyMC's default transforms.

A draw that is made there does not underflow, however small its natural value.
"""

import math
from typing import Any

import numpy as np
from scipy import special


class Coordinates:
    """For real numbers, which need none."""

    transforms: tuple[str, ...] = ()  # PyMC's names for the transform
    reach = math.inf  # within this, the model's own log density is accurate

    def natural(self, u: np.ndarray) -> np.ndarray:
        return u

    def of(self, x: np.ndarray) -> np.ndarray:
        return x

    def log_jacobian(self, u: np.ndarray) -> float:
        return 0.0

    def moderate(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, -self.reach, self.reach)

    def inside(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        """The nearest numbers of this type in the support's interior."""
        return x


class Log(Coordinates):
    """For positive numbers."""

    transforms = ("log",)
    reach = 20.0

    def natural(self, u: np.ndarray) -> np.ndarray:
        return np.exp(u)

    def of(self, x: np.ndarray) -> np.ndarray:
        return np.log(x)

    def log_jacobian(self, u: np.ndarray) -> float:
        return u.sum()

    def inside(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        return np.clip(x, np.finfo(dtype).tiny, np.finfo(dtype).max)


class LogOdds(Coordinates):
    """For probabilities."""

    transforms = ("logodds", "interval")
    reach = 4.0

    def natural(self, u: np.ndarray) -> np.ndarray:
        return special.expit(u)

    def of(self, x: np.ndarray) -> np.ndarray:
        return special.logit(x)

    def log_jacobian(self, u: np.ndarray) -> float:
        return (special.log_expit(u) + special.log_expit(-u)).sum()

    def inside(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        return np.clip(x, np.finfo(dtype).tiny, 1 - float(np.finfo(dtype).epsneg))


class Simplex(Coordinates):
    """The centred logs of all components but the last."""

    transforms = ("simplex",)
    reach = 8.0

    def logs(self, u: np.ndarray) -> np.ndarray:
        logs = np.concatenate([u, -u.sum(axis=-1, keepdims=True)], axis=-1)
        logs -= logs.max(axis=-1, keepdims=True)
        return logs - np.log(np.exp(logs).sum(axis=-1, keepdims=True))

    def of_logs(self, logs: np.ndarray) -> np.ndarray:
        """The logs need not be normalised."""
        return logs[..., :-1] - logs.sum(axis=-1, keepdims=True) / logs.shape[-1]

    def natural(self, u: np.ndarray) -> np.ndarray:
        return np.exp(self.logs(u))

    def of(self, x: np.ndarray) -> np.ndarray:
        return self.of_logs(np.log(x))

    def log_jacobian(self, u: np.ndarray) -> float:
        logs = self.logs(u)
        return logs.sum() + logs.size // logs.shape[-1] * math.log(logs.shape[-1])

    def moderate(self, u: np.ndarray) -> np.ndarray:
        return self.of_logs(np.maximum(self.logs(u), -self.reach))

    def inside(self, x: np.ndarray, dtype: Any) -> np.ndarray:
        return np.maximum(x, np.finfo(dtype).tiny)


REAL, LOG, LOG_ODDS, SIMPLEX = Coordinates(), Log(), LogOdds(), Simplex()
