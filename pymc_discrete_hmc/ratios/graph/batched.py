"""Factors and solves for a batch of small matrices, which PyTensor would run one by one."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor.blockwise import Blockwise

from pymc_discrete_hmc.compat import Cholesky, SolveTriangular


def batched_function(op: Any) -> Callable[..., np.ndarray] | None:
    """It raises `LinAlgError` where PyTensor's own version must decide."""
    core = op.core_op if isinstance(op, Blockwise) else None
    if isinstance(core, Cholesky) and core.lower:
        return np.linalg.cholesky
    if isinstance(core, SolveTriangular) and core.lower and not core.unit_diagonal:
        return functools.partial(_forward_substitution, is_vector=core.b_ndim == 1)
    return None


def _forward_substitution(a: np.ndarray, b: np.ndarray, is_vector: bool) -> np.ndarray:
    b = b[..., None] if is_vector else b
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if not a.diagonal(axis1=-2, axis2=-1).all() or a.shape[-1] > 8 * np.prod(batch):
        raise np.linalg.LinAlgError  # singular, or so large that LAPACK is quicker
    x = np.empty((*batch, *b.shape[-2:]), np.result_type(a, b, np.float32))
    for i in range(a.shape[-1]):
        known = (a[..., i, :i, None] * x[..., :i, :]).sum(axis=-2) if i else 0.0
        x[..., i, :] = (b[..., i, :] - known) / a[..., i, i, None]
    return x[..., 0] if is_vector else x
