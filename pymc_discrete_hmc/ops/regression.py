"""Linear regression on a subset of the columns, with the coefficients integrated out.

These are the plain evaluations. The ratio compiler has a rule that updates them instead.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as numba_backend
from scipy.linalg import lapack

# A column is redundant if the others leave less than this share of its variance.
COLLINEAR = 1e-10
# A column is constant if centring leaves less than this share of its squared length.
CONSTANT = 1e-24
# Products of columns are too inexact for a fit that leaves less than this share of a square.
DELICATE = 1e-6


def standardised(columns: np.ndarray) -> np.ndarray:
    """Centred columns of length 1. Constant ones become zero."""
    columns = np.asarray(columns, np.float64)
    centred = columns - columns.mean(axis=0)
    before, after = (np.einsum("i...,i...->...", x, x) for x in (columns, centred))
    centred /= np.sqrt(np.where(after > CONSTANT * before, after, np.inf))
    return centred


class RidgeFit:
    """`y = columns @ b + noise` with `b ~ Normal(0, 1)` and `noise ~ Normal(0, 1)`.

    It factors a matrix with a row for each column or for each observation, whichever are fewer.
    """

    def __init__(self, columns: np.ndarray) -> None:
        self.columns = columns
        self.is_wide = columns.shape[1] > columns.shape[0]
        tall = columns.T if self.is_wide else columns
        matrix = tall.T @ tall
        matrix.flat[:: len(matrix) + 1] += 1.0
        self.factor = matrix
        self._basis = None
        if matrix.size:
            self.factor, failure = lapack.dpotrf(matrix, lower=True)
            if failure or (self.factor.diagonal() ** 2 < DELICATE * matrix.diagonal()).any():
                self.factor, self._basis = _orthogonalised(tall)

    def _solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        return lapack.dtrtrs(self.factor, b, lower=True, trans=transposed)[0] if b.size else b

    def mean(self, y: np.ndarray) -> np.ndarray:
        """The posterior mean of `b`."""
        if self._basis is not None:
            is_wide, basis = self.is_wide, self._basis
            return basis @ self._solve(y) if is_wide else self._solve(y @ basis, transposed=True)
        if self.is_wide:
            return self._solve(self._solve(y), transposed=True) @ self.columns
        return self._solve(self._solve(y @ self.columns), transposed=True)

    def log_evidence(self, y: np.ndarray) -> float:
        """The log density of `y`, without its powers of 2π."""
        if self.is_wide:
            white = self._solve(y)
            squares = white @ white
        else:
            b = self.mean(y)
            residual = y - self.columns @ b
            squares = residual @ residual + b @ b
        return -np.log(abs(self.factor.diagonal())).sum() - 0.5 * squares

    def draw(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From the posterior of `b`."""
        standard = rng.standard_normal(self.columns.shape[1:])
        if self.is_wide:  # a prior draw, corrected by the error of its own fake data
            return standard + self.mean(y - self.columns @ standard - rng.standard_normal(y.size))
        return self.mean(y) + self._solve(standard, transposed=True)


def _orthogonalised(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor of `1 + tall' tall` without squaring anything, and `tall` in its coordinates."""
    stacked = np.vstack([tall, np.eye(tall.shape[1])])
    order = np.argsort(-abs(stacked).max(axis=1), kind="stable")  # or large rows would swamp others
    basis, upper = np.linalg.qr(stacked[order])
    return upper.T, basis[np.argsort(order)[: len(tall)]]


class _SubsetOp(Op):
    """One number from a regression on some of the columns."""

    __props__ = ()

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        return [()]


class RidgeEvidence(_SubsetOp):
    """The log density of `y ~ Normal(X @ b, precision)` with `b ~ Normal(0, variances)`, less that
    of the noise at zero.

    `precision` is one number, or one for each row. A variance of zero leaves its column out.
    """

    def make_node(self, X: Any, y: Any, precision: Any, variances: Any) -> Apply:
        inputs = [pt.as_tensor(x).astype("float64") for x in (X, y, precision, variances)]
        return Apply(self, inputs, [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        X, y, precision, variances = inputs
        included = np.flatnonzero(variances)
        root = np.sqrt(precision)
        columns = X[:, included]
        columns *= np.sqrt(variances[included])
        columns *= root[..., None]
        is_valid = np.isfinite(columns.sum())
        outputs[0][0] = np.array(RidgeFit(columns).log_evidence(root * y) if is_valid else np.nan)


class ResidualShare(_SubsetOp):
    """`1 - R²` of least squares on an intercept and the included columns of `X`.

    It is infinite if those are linearly dependent.
    """

    def make_node(self, X: Any, y: Any, include: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in (X, y, include)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        X, y, include = inputs
        included = np.flatnonzero(include)
        share = np.inf
        if included.size < y.size:
            factored = lapack.dgeqrf(standardised(np.column_stack([X[:, included], y])))[0]
            left = factored.diagonal() ** 2  # of each column, by those before it
            share = left[-1] if np.all(left[:-1] > COLLINEAR) else np.inf
        outputs[0][0] = np.array(share)


def _residual_share(X: np.ndarray, y: np.ndarray, include: np.ndarray) -> np.ndarray:
    """Gram-Schmidt in plain loops, which Numba compiles far sooner than calls of LAPACK."""
    n = y.size
    k = 0
    for j in range(include.size):
        k += include[j] != 0
    if k >= n:
        return np.array(np.inf)
    basis = np.empty((k + 1, n))
    row = 0
    share = 1.0
    for j in range(include.size + 1):
        if j < include.size and include[j] == 0:
            continue
        mean = raw = centred = left = 0.0
        for i in range(n):
            basis[row, i] = X[i, j] if j < include.size else y[i]
            mean += basis[row, i] / n
            raw += basis[row, i] ** 2
        for i in range(n):
            basis[row, i] -= mean
            centred += basis[row, i] ** 2
        for earlier in range(row):
            overlap = 0.0
            for i in range(n):
                overlap += basis[earlier, i] * basis[row, i]
            for i in range(n):
                basis[row, i] -= overlap * basis[earlier, i]
        for i in range(n):
            left += basis[row, i] ** 2
        share = left / centred if centred > CONSTANT * raw else 0.0
        if row < k:
            if not share > COLLINEAR:
                return np.array(np.inf)
            for i in range(n):
                basis[row, i] /= np.sqrt(left)
        row += 1
    return np.array(share)


@numba_backend.register_funcify_and_cache_key(ResidualShare)
def _for_numba(op: Op, node: Apply, **options: Any) -> tuple[Any, str]:
    key = f"discrete_hmc_residual_share_{COLLINEAR}_{CONSTANT}_1"  # count up after a change
    return numba_backend.numba_njit(_residual_share), key
