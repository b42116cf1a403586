"""Products of matrices with batches of vectors, and with boxes of them.

Vectors have shape (batch, entries), and a batch of one stands for all. A matrix is shared by the batch, or has a
leading batch axis of its own if it is dense or diagonal, or is `Stacked`. A float is that multiple of the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.numerics.arrays import Array, Diagonal, Matrix, nonzero_entries, row_times, to_dense

_LARGEST = float(np.finfo(float).max)


class Box(NamedTuple):
    """Bounds on each entry of an array."""

    low: Array
    high: Array

    @property
    def farthest(self) -> Array:
        """The largest magnitude."""
        return np.maximum(-self.low, self.high)

    @property
    def nearest(self) -> Array:
        """The least magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    def above(self, floor: float) -> "Box":
        return self if floor == -np.inf else Box(np.maximum(self.low, floor), np.maximum(self.high, floor))

    def known(self) -> "Box":
        """A bound that is NaN says nothing, and one that has overflowed says less than it seems to."""
        return Box(np.minimum(np.fmax(self.low, -np.inf), _LARGEST), np.maximum(np.fmin(self.high, np.inf), -_LARGEST))


class Stacked(NamedTuple):
    """A batch of matrices that multiply x, one below another, dense or sparse. `norms` has shape (batch, rows)."""

    rows: Matrix
    norms: Array


def is_batch(matrix: Matrix) -> bool:
    if type(matrix) is Diagonal:
        return matrix.entries.ndim == 2
    return type(matrix) is Stacked or (type(matrix) is np.ndarray and matrix.ndim == 3)


def times(matrix: Matrix, vectors: Array) -> Array:
    if type(matrix) is Stacked:
        (vector,) = vectors
        return (matrix.rows @ vector).reshape(matrix.norms.shape)
    if type(matrix) is np.ndarray:
        if matrix.ndim == 2:
            return vectors @ matrix.T
        if len(vectors) == 1:
            return (matrix.reshape(-1, matrix.shape[2]) @ vectors[0]).reshape(matrix.shape[:2])
        return np.einsum("bij,bj->bi", matrix, vectors)
    if isinstance(matrix, float):
        return matrix * vectors
    if type(matrix) is Diagonal:
        return matrix.entries * vectors
    return (matrix @ vectors[0])[None, :] if len(vectors) == 1 else (matrix @ vectors.T).T


def transposed_times(matrix: Matrix, vectors: Array) -> Array:
    if type(matrix) is Stacked:
        batch, height = matrix.norms.shape
        entries = np.broadcast_to(vectors, (batch, height)).ravel()
        return to_dense(sp.csr_array((entries, np.arange(entries.size), height * np.arange(batch + 1))) @ matrix.rows)
    if type(matrix) is np.ndarray:
        return vectors @ matrix if matrix.ndim == 2 else np.einsum("bij,bi->bj", matrix, vectors)
    return times(matrix if isinstance(matrix, float) else matrix.T, vectors)


def summed_transposed_times(matrix: Matrix, vectors: Array) -> Array:
    if type(matrix) is Stacked:
        return vectors.ravel() @ matrix.rows
    if type(matrix) is Diagonal:
        return (matrix.entries * vectors).sum(axis=0)
    return row_times(vectors.sum(axis=0), matrix)


def slope_sizes(matrix: Matrix, sizes: Array) -> Array:
    """For each member, a bound on the 2-norm of |matrix|' sizes."""
    if type(matrix) is Stacked:
        return row_sums(matrix.norms * sizes)
    if sp.issparse(matrix):
        return sizes @ row_lengths(matrix)
    magnitudes = transposed_times(entrywise(np.abs, matrix), sizes)
    return np.sqrt(np.einsum("bi,bi->b", magnitudes, magnitudes))


def term_sizes(matrix: Matrix, vectors: Array) -> Array:
    """A bound on |matrix| @ |vectors|."""
    if type(matrix) is Stacked:
        return matrix.norms * lengths(vectors)
    return times(entrywise(np.abs, matrix), np.abs(vectors))


def row_lengths(matrix: Matrix) -> Array:
    if type(matrix) is np.ndarray:
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    if type(matrix) is Diagonal:
        return np.abs(matrix.entries)
    return np.sqrt(
        np.bincount(np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.data**2, matrix.shape[0])
    )


def entrywise(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """A function that keeps zero at zero, applied to each entry."""
    if type(matrix) is np.ndarray:
        return function(matrix)
    if isinstance(matrix, float):
        return float(function(np.array(matrix)))
    if type(matrix) is Diagonal:
        return Diagonal(function(matrix.entries))
    return sp.csr_array((function(matrix.data), matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def signed_parts(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Two matrices with no negative entry, whose difference is this one."""
    return entrywise(lambda m: np.maximum(m, 0.0), matrix), entrywise(lambda m: np.maximum(-m, 0.0), matrix)


def product_range(matrix: Matrix, box: Box) -> Box:
    """Bounds on matrix @ v for v in the box. A zero coefficient ignores an infinite side."""
    if isinstance(matrix, float) and matrix:
        return Box(*(matrix * side for side in (box if matrix > 0 else box[::-1])))
    rising, falling = signed_parts(matrix)
    no_low = ~np.isfinite(box.low)
    no_high = ~np.isfinite(box.high)
    low = np.where(no_low, 0.0, box.low)
    high = np.where(no_high, 0.0, box.high)
    least = times(rising, low) - times(falling, high)
    most = times(rising, high) - times(falling, low)
    if no_low.any() or no_high.any():
        least = np.where(times(rising, no_low * 1.0) + times(falling, no_high * 1.0) > 0, -np.inf, least)
        most = np.where(times(rising, no_high * 1.0) + times(falling, no_low * 1.0) > 0, np.inf, most)
    return Box(least, most).known()


def row_maxima(arrays: Array) -> Array:
    """Along the last axis. NumPy reduces many short rows far faster as columns."""
    if arrays.size < 50 * arrays.shape[-1] or arrays.shape[-1] > 40:
        return arrays.max(axis=-1)
    return np.ascontiguousarray(arrays.reshape(-1, arrays.shape[-1]).T).max(axis=0).reshape(arrays.shape[:-1])


def row_sums(arrays: Array) -> Array:
    return (arrays.reshape(-1, arrays.shape[-1]) @ np.ones(arrays.shape[-1])).reshape(arrays.shape[:-1])


def lengths(vectors: Array, order: float = 2.0) -> Array:
    """The norm along the last axis. Dividing by the largest entry first keeps powers from overflowing."""
    if (
        order == 2
        and ((squares := np.einsum("...i,...i->...", vectors, vectors)) > 1e-290).all()
        and np.isfinite(squares).all()
    ):
        return np.sqrt(squares)
    size = np.abs(vectors)
    largest = size.max(axis=-1, initial=0.0)
    if order == np.inf:
        return largest
    scale = np.where((largest > 0) & (largest < np.inf), largest, 1.0)
    return scale * ((size / scale[..., None]) ** order).sum(axis=-1) ** (1 / order)


def matrix_lengths(matrix: Matrix, order: float = 2.0) -> Array:
    """Return `lengths` of the rows of a dense or a sparse matrix."""
    if type(matrix) is np.ndarray:
        return lengths(matrix, order)
    rows, _, values = nonzero_entries(matrix)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows, np.abs(values))
    if order == np.inf:
        return largest
    return largest * np.bincount(rows, np.abs(values / largest[rows]) ** order, largest.size) ** (1 / order)
