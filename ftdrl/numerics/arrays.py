"""Array types, and the operations that dense, sparse and diagonal matrices share."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import ddot, dscal

EPS = float(np.finfo(float).eps)
TINY = 1e-300
# Up to this many columns, dense arrays beat sparse ones even when they hold mostly zeros.
DENSE_WIDTH = 200
# Wider rows are kept sparse if less than this share of their entries is in use.
_SPARSE_SHARE = 0.25

Array: TypeAlias = np.ndarray
# A 2-D ndarray, a CSR array or a Diagonal. SciPy ships no types, so a union would be Any as well.
Matrix: TypeAlias = Any


@dataclass(frozen=True)
class Diagonal:
    """A square diagonal matrix: the rows of a penalty that acts on each coordinate."""

    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return (self.entries.size, self.entries.size)

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, vector: Array) -> Array:
        return self.entries * vector

    def __abs__(self) -> "Diagonal":
        return Diagonal(np.abs(self.entries))


def rounding_depth(terms: int) -> float:
    """Multiples of EPS allowed for a sum of so many terms, relative to the sum of their magnitudes."""
    return 4.0 + 2.0 * math.sqrt(terms)


def dot(first: Array, second: Array) -> float:
    """Return the inner product of two vectors of one length. On short ones, this is far quicker than NumPy's."""
    return ddot(first, second) if first.size else 0.0


def multiple_of(vector: Array, factor: float) -> Array:
    """Return factor * vector, likewise."""
    return dscal(factor, vector.copy()) if vector.size else vector


def norm(vector: Array, order: float = 2.0) -> float:
    if order == 2.0 and vector.size and not (square := ddot(vector, vector)) < TINY:  # Below that, squares underflow.
        return math.sqrt(square)
    size = np.abs(vector)
    if order == 1.0:
        return float(size.sum())
    largest = float(size.max(initial=0.0))
    if order == math.inf or largest == 0.0 or largest == math.inf:
        return largest
    # Dividing first keeps large orders from overflowing.
    return largest * float(((size / largest) ** order).sum()) ** (1.0 / order)


def filled(value: float | Array, size: int) -> Array:
    """`value` if it is an array already. np.full is slow for the commonest size, one."""
    if not isinstance(value, float):
        return value
    return np.array((value,)) if size == 1 else np.full(size, value)


def dual_order(order: float) -> float:
    if order == 1.0:
        return math.inf
    return 1.0 if order == math.inf else order / (order - 1.0)


def to_sparse(matrix: Matrix) -> Matrix:
    return sp.diags_array(matrix.entries, format="csr") if type(matrix) is Diagonal else sp.csr_array(matrix)


def canonical(matrix: Matrix) -> Matrix:
    """A CSR copy with sorted, distinct indices: norms can be read off its data, and SciPy will never reorder it."""
    copy = sp.csr_array(matrix, dtype=float, copy=True)
    copy.sum_duplicates()
    return copy


def to_dense(matrix: Matrix) -> Array:
    if type(matrix) is Diagonal:
        return np.diag(matrix.entries)
    return matrix.toarray() if sp.issparse(matrix) else matrix


def stored_entries(matrix: Matrix) -> Array:
    if type(matrix) is np.ndarray:
        return matrix.ravel()
    return matrix.entries if type(matrix) is Diagonal else matrix.data


def scale_rows(matrix: Matrix, factor: float | Array) -> Matrix:
    if type(matrix) is Diagonal:
        return Diagonal(matrix.entries * factor)
    if isinstance(factor, float):
        return matrix * factor
    if type(matrix) is np.ndarray:
        return matrix * factor[:, None]
    data = matrix.data * np.repeat(factor, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def add_gram(total: Array, matrix: Matrix, weights: Array) -> None:
    """Add matrix' diag(weights) matrix to `total`, for weights >= 0."""
    if type(matrix) is Diagonal:
        total.flat[:: len(total) + 1] += weights * matrix.entries**2
    elif type(matrix) is np.ndarray:
        # In slices that stay in the cache: a scaled copy of the whole costs more than the product.
        roots = np.sqrt(weights)
        height = max(len(total), 12_000 // len(total))
        for start in range(0, len(matrix), height):
            scaled = matrix[start : start + height] * roots[start : start + height, None]
            total += scaled.T @ scaled
    elif matrix.nnz * 12 > matrix.shape[0] * matrix.shape[1]:  # Dense products are that much quicker an entry.
        kept = np.flatnonzero(weights > 1e-12 * weights.max(initial=0.0))
        for start in range(0, kept.size, 2000):
            add_gram(total, matrix[kept[start : start + 2000]].toarray(), weights[kept[start : start + 2000]])
    else:
        total += (matrix.T @ scale_rows(matrix, weights)).toarray()


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """The matrix with these entries, repeats added. It is dense where that is quicker."""
    if shape[1] <= DENSE_WIDTH and shape[0] * shape[1] <= 1_000_000:
        return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).astype(float).reshape(shape)
    places = rows.astype(np.int64) * shape[1] + columns
    order = np.argsort(places, kind="stable")
    if (np.diff(places[order]) == 0).any():
        return sp.csr_array((values, (rows, columns)), shape=shape)
    # SciPy takes three times as long to put a small matrix in order.
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    return sp.csr_array((values[order], columns[order].astype(np.int32), starts.astype(np.int32)), shape=shape)


def row_times(row: Array, matrix: Matrix) -> Array:
    """row @ matrix. For a small sparse matrix, SciPy's time would all go on transposing it."""
    if type(matrix) is np.ndarray or matrix.data.size > 5000:
        return row @ matrix
    return np.bincount(matrix.indices, matrix.data * np.repeat(row, np.diff(matrix.indptr)), matrix.shape[1]) + 0.0


def nonzero_entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Rows, columns and values, in order of rows."""
    if type(matrix) is np.ndarray:
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    if type(matrix) is Diagonal:
        kept = np.flatnonzero(matrix.entries)
        return kept, kept, matrix.entries[kept]
    kept = np.flatnonzero(matrix.data)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows[kept], matrix.indices[kept].astype(int), matrix.data[kept]


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    if type(matrix) is Diagonal:
        return from_entries(np.arange(rows.size), rows, matrix.entries[rows], (rows.size, matrix.shape[1]))
    return matrix[rows]


def take_columns(matrix: Matrix, columns: Array) -> Matrix:
    """`columns` are in order, and include all in which the matrix has an entry."""
    if type(matrix) is np.ndarray:
        return matrix[:, columns]
    rows, own, entries = nonzero_entries(matrix)
    return from_entries(rows, np.searchsorted(columns, own), entries, (matrix.shape[0], columns.size))


def multiplied(left: Matrix, right: Matrix) -> Matrix:
    if type(left) is Diagonal:
        return scale_rows(right, left.entries)
    if type(right) is Diagonal:
        return left * right.entries if type(left) is np.ndarray else left @ to_sparse(right)
    is_row = type(left) is np.ndarray and len(left) == 1
    return row_times(left[0], right)[None, :] if is_row and type(right) is not np.ndarray else left @ right


def added(first: Matrix, second: Matrix) -> Matrix:
    if type(first) is Diagonal and type(second) is Diagonal:
        return Diagonal(first.entries + second.entries)
    if type(first) is np.ndarray or type(second) is np.ndarray:
        return to_dense(first) + to_dense(second)
    return to_sparse(first) + to_sparse(second)


def exact_reciprocal(sizes: Array) -> Array:
    """About 1 / sizes, as powers of two, so that scaling by it rounds nothing. One where the size is zero."""
    return np.ldexp(1.0, 1 - np.frexp(np.where(sizes > 0, sizes, 1.0))[1])


def stacked_rows(parts: Sequence[Matrix], width: int) -> Matrix:
    """Put the matrices one below another. The result is sparse if it is wide and mostly zeros."""
    height = sum(part.shape[0] for part in parts)
    entries = sum(np.count_nonzero(stored_entries(part)) for part in parts)
    if width > DENSE_WIDTH and entries < _SPARSE_SHARE * height * width:
        return canonical(sp.vstack([to_sparse(part) for part in parts], format="csr"))
    return np.vstack([np.zeros((0, width)), *map(to_dense, parts)])


def coordinate_rows(columns: Array, width: int) -> Matrix:
    """Return the matrix that picks these coordinates."""
    return from_entries(np.arange(columns.size), columns, np.ones(columns.size), (columns.size, width))


def each_row(matrix: Matrix) -> Iterator[tuple[Array, Array]]:
    """Yield the columns and the values of each row's entries."""
    rows, columns, values = nonzero_entries(matrix)
    starts = np.searchsorted(rows, np.arange(matrix.shape[0] + 1))
    for start, stop in pairwise(starts.tolist()):
        yield columns[start:stop], values[start:stop]
