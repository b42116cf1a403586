"""A smoothed formula's derivatives as sparse matrices, for formulas whose atoms each see few coordinates."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.tree import Call, Tree
from ftdrl.expressions.smoothing import Curvatures, SmoothSweep
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, to_sparse
from ftdrl.numerics.batches import Stacked


class SparseJacobians:
    """A Jacobian here has the rows of each member of the batch in turn. One with a single member stands for all."""

    def __init__(self, sweep: SmoothSweep) -> None:
        self._sweep = sweep
        self._of_arguments: dict[Call, list[Matrix | None]] = {}

    def hessian_terms(self, curvatures: Curvatures) -> Iterator[tuple[Matrix, Array]]:
        """Yield rows and weights. The Hessian is the sum of rows' diag(weights) rows, and a weight may be negative."""
        for call, curvature in curvatures.items():
            weights = self._sweep.weights[call][:, :, None]
            for jacobian, diagonal in zip(self._arguments(call), curvature.diagonals):
                if jacobian is not None:
                    yield jacobian, _for_rows(weights * diagonal, jacobian)
            if curvature.strengths is not None:
                rows = self._along(call, curvature.directions)
                yield rows, _for_rows(weights * curvature.strengths, rows)

    def of(self, tree: Tree) -> Matrix | None:
        parts = [] if tree.matrix is None else [_of_members(tree.matrix)]
        for weights, call in tree.branches:
            multipliers = self._sweep.planes[call].multipliers
            inner = self._along(call, tuple(each.reshape(len(each), call.count, 1, -1) for each in multipliers))
            parts.append(_mixed(weights, inner, call.count))
        return _summed(parts) if parts else None

    def _arguments(self, call: Call) -> list[Matrix | None]:
        if call not in self._of_arguments:
            self._of_arguments[call] = [self.of(arg) for arg in call.args]
        return self._of_arguments[call]

    def _along(self, call: Call, directions: tuple[Array, ...]) -> Matrix:
        """Return the change along directions of shape (batch, count, terms, width), summed over the arguments."""
        parts = []
        for arg, jacobian, direction in zip(call.args, self._arguments(call), directions):
            if jacobian is None:
                continue
            width = arg.size // call.count
            sources = np.arange(jacobian.shape[0]).reshape(-1, call.count, 1, width)
            columns, values = np.broadcast_arrays(sources, direction)
            starts = np.arange(0, columns.size + 1, width)
            shape = (starts.size - 1, jacobian.shape[0])
            parts.append(sp.csr_array((values.ravel(), columns.ravel(), starts), shape=shape) @ jacobian)
        return _summed(parts)


def _of_members(matrix: Matrix) -> Matrix:
    if type(matrix) is Stacked:
        return to_sparse(matrix.rows)
    if type(matrix) is not Diagonal:
        return matrix if sp.issparse(matrix) else to_sparse(matrix)
    entries = np.atleast_2d(matrix.entries)
    members, size = entries.shape
    columns = np.tile(np.arange(size), members)
    return sp.csr_array((entries.ravel(), columns, np.arange(entries.size + 1)), shape=(entries.size, size))


def _mixed(weights: Matrix, rows: Matrix, count: int) -> Matrix:
    """Return weights @ rows for each member, where each has `count` rows."""
    if isinstance(weights, float):
        return weights * rows
    members = rows.shape[0] // count
    if type(weights) is np.ndarray and weights.ndim == 3:
        size = weights.shape[1]
        own = to_sparse(weights.reshape(-1, count))
    else:
        size = count if type(weights) is Diagonal else weights.shape[0]
        own = _of_members(weights)
    if members == 1:
        return own @ rows
    own = _repeated(own, members * size)
    # Each member's weights move across to its own rows.
    shifts = count * (np.repeat(np.arange(own.shape[0]), np.diff(own.indptr)) // size)
    return sp.csr_array((own.data, own.indices + shifts, own.indptr), shape=(own.shape[0], rows.shape[0])) @ rows


def _repeated(matrix: Matrix, height: int) -> Matrix:
    return matrix if matrix.shape[0] == height else matrix[np.arange(height) % matrix.shape[0]]


def _summed(parts: list[Matrix]) -> Matrix:
    height = max(part.shape[0] for part in parts)
    first, *others = (_repeated(part, height) for part in parts)
    return sum(others, first)


def _for_rows(weights: Array, rows: Matrix) -> Array:
    """Return one weight for each row, from those of shape (batch, count, rows of one application)."""
    by_member = np.nan_to_num(weights, posinf=0.0, neginf=0.0).reshape(len(weights), -1)
    if by_member.shape[1] == rows.shape[0]:
        return by_member.sum(axis=0)
    return np.resize(by_member, rows.shape[0])
