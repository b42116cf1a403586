"""Checks on the numbers in an expression: that they are finite, and that a quadratic form is semidefinite."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.arrays import EPS, Diagonal, Matrix, norm, stored_entries, to_dense
from ftdrl.exceptions import InvalidLoss


def require_finite(value: Any) -> None:
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        raise InvalidLoss("its data holds NaN or infinity; clean or drop that value")


def factor_quadratic(matrix: Any) -> tuple[Matrix, float, float]:
    """Write a semidefinite matrix as sign * F'F. Returns F, the sign, and a bound on the 2-norm of the error.

    cvxpy's own test is absolute: it rejects large singular matrices and accepts small indefinite ones.
    """
    require_finite(matrix)
    diagonal = np.array(matrix.diagonal(), dtype=float)
    sign = 1.0 if diagonal.sum() >= 0 else -1.0
    nonzeros = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    if nonzeros == np.count_nonzero(diagonal) and (sign * diagonal >= 0).all():
        return Diagonal(np.sqrt(sign * diagonal)), sign, 0.0
    dense = sign * to_dense(matrix)
    dense = (dense + dense.T) / 2
    # Equilibrating keeps a small, real eigenvalue from being cut as noise beside a large one.
    scale = np.sqrt(np.where(sign * diagonal > 0, sign * diagonal, np.abs(dense).max()))
    values, vectors = np.linalg.eigh(dense / np.outer(scale, scale))
    noise = 8 * len(dense) * EPS * np.abs(values).max()
    if values[0] < -noise:
        raise InvalidLoss(
            "the matrix of its quad_form is indefinite, so the loss is not convex; "
            "if it should be F.T @ F, write cp.sum_squares(F @ x)"
        )
    keep = values > noise / 8
    factor = (vectors[:, keep] * np.sqrt(values[keep])).T * scale
    error = norm(stored_entries(dense - factor.T @ factor)) + EPS * norm(dense.ravel())
    return factor, sign, error
