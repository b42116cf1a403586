"""The parts that hold terms as rows, weight * phi(a'x + b), and the choice of which one new rows join."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.quadratics import SQUARE
from ftdrl.history.expansions import Chunk, RowChunk
from ftdrl.history.parts import Added, Faded, GrowingPart, Part, Parts
from ftdrl.history.sums import RunningSum
from ftdrl.losses.loss import Loss
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import (
    Array,
    Diagonal,
    Matrix,
    nonzero_entries,
    norm,
    scale_rows,
    stored_entries,
    to_dense,
    to_sparse,
)
from ftdrl.numerics.growing import growing
from ftdrl.numerics.minorant import Minorant

# Only so many different penalties are recognised when they come again. Any others are stacked.
_MAX_PENALTIES = 8
# Sparse squares with at most this many columns are made dense, so that they can be compressed.
_NARROW = 256
# Squares are compressed once they have this many rows more than twice their columns.
_SPARE_ROWS = 32


class Store(Part):
    """A part whose terms are the `rows` of one matrix."""

    __slots__ = ("rows",)
    rows: Rows

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """What new rows must share with it to join it."""

    @property
    def weights(self) -> Array:
        return self.rows.weights

    def faded(self, factor: float) -> Faded:
        if not self.rows.too_light(factor).any():
            return Faded(self.scaled(factor), None, [])
        awake, dormant = self.rows.faded(factor)
        loose = awake if awake.offset.size else None
        return Faded(None, loose, [Loss([dormant])] if dormant.offset.size else [])

    def at(self, x: Array, tangent: bool) -> Minorant:
        return self.rows.tangent(self.rows.residual(x))


class Stack(Store, GrowingPart):
    """Rows of one kind, all dense or all sparse. Dense squares are compressed, so they take O(n^2) numbers."""

    __slots__ = ("_buffers",)

    def __init__(self, rows: Rows, buffers: tuple[Any, ...] = ()) -> None:
        self.rows = rows
        self._buffers = buffers

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rows,)

    @property
    def key(self) -> Hashable:
        return self.rows.kind, type(self.rows.matrix) is np.ndarray

    def plus(self, new: Rows) -> Added:
        old = self.rows
        matrix, offset, weights = self._buffers or map(growing, (old.matrix, old.offset, old.weights))
        matrix = matrix.plus(new.matrix)
        offset = offset.plus(new.offset)
        weights = weights.plus(new.weights)
        masses = _masses_of_both(old, new)
        rows = Rows(old.kind, matrix.array, offset.array, weights.array, *masses, old.terms + new.terms)
        if self._is_compressible and rows.offset.size > 2 * rows.matrix.shape[1] + _SPARE_ROWS:
            return Added(type(self)(self._compressed(rows)))
        return Added(type(self)(rows, (matrix, offset, weights)))

    def scaled(self, factor: float) -> "Stack":
        return type(self)(self.rows.scaled(factor))

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> "Stack":
        return type(self)(self.rows._replace(matrix=changed(self.rows.matrix)))

    def taken(self, chosen: Array | slice) -> "Stack":
        return type(self)(self.rows.taken(chosen))

    def droppable(self, chosen: Array) -> list[Loss]:
        return [Loss([self.rows.taken(chosen)])] if chosen.size else []

    @property
    def can_expand(self) -> bool:
        has_remainder = self.rows.kind.steadiness(np.ones(0)) is not None
        return has_remainder and not self._is_compressible

    @property
    def matrix(self) -> Matrix:
        return self.rows.matrix

    def expand(self, chosen: Array | slice, point: Array) -> Chunk:
        return RowChunk.of(self.rows.taken(chosen), point)

    @property
    def _is_compressible(self) -> bool:
        return self.rows.kind is SQUARE and type(self.rows.matrix) is np.ndarray

    @staticmethod
    def _compressed(squares: Rows) -> Rows:
        """Return the same sum of squares in n + 1 rows. Unlike x'Qx + c'x + k, a QR factor suffers no cancellation."""
        whole = scale_rows(np.column_stack([squares.matrix, squares.offset]), np.sqrt(squares.weights))
        factor = np.asarray(np.linalg.qr(whole, mode="r"))
        return squares._replace(matrix=factor[:, :-1].copy(), offset=factor[:, -1].copy(), weights=np.ones(len(factor)))


class CoordinateSquares(Stack):
    """Sparse squares of one coordinate each, as when part of a variable follows a target. They take O(n) numbers."""

    __slots__ = ()

    @property
    def key(self) -> Hashable:
        return CoordinateSquares

    @property
    def _is_compressible(self) -> bool:
        return True

    @staticmethod
    def _compressed(squares: Rows) -> Rows:
        """Return a row for each coordinate in use, and one with no entry for the sum of squares at the minimum."""
        rows, columns, values = nonzero_entries(squares.matrix)
        used, places = np.unique(columns, return_inverse=True)
        pulls = squares.weights[rows] * values
        weights = np.bincount(places, pulls * values, used.size)
        offsets = np.bincount(places, pulls * squares.offset[rows], used.size) / np.where(weights > 0, weights, 1.0)
        left_over = squares.offset.copy()
        left_over[rows] -= values * offsets[places]
        least = norm(np.sqrt(squares.weights) * left_over)

        # As in a QR factor, the weights go into the rows, so that a row's weight says only how far it has faded.
        roots = np.sqrt(weights)
        shape = (used.size + 1, squares.matrix.shape[1])
        matrix = sp.csr_array((roots, used, np.append(np.arange(shape[0]), used.size)), shape=shape)
        return squares._replace(matrix=matrix, offset=np.append(roots * offsets, least), weights=np.ones(shape[0]))


class Reweighted(Store):
    """A store that keeps the same number of rows, and takes a new loss by adding to their weights."""

    __slots__ = ("weight_sums",)

    def __init__(self, rows: Rows, weight_sums: RunningSum) -> None:
        self.rows = rows
        self.weight_sums = weight_sums

    def scaled(self, factor: float) -> Any:
        rows = self.rows.scaled(factor)
        return type(self)(rows, RunningSum(rows.weights, self.weight_sums.lost * factor))

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> Any:
        return type(self)(self.rows._replace(matrix=changed(self.rows.matrix)), self.weight_sums)


class Repeated(Reweighted):
    """A penalty that comes with every loss."""

    __slots__ = ()

    @property
    def key(self) -> Hashable:
        return _penalty_key(self.rows)

    def plus(self, new: Rows) -> Added:
        old = self.rows
        weights = self.weight_sums.plus(new.weights)
        rows = Rows(old.kind, old.matrix, old.offset, weights.total, *_masses_of_both(old, new), old.terms)
        return Added(Repeated(rows, weights))


class Centred(Reweighted):
    """Squares of single coordinates, as the sum of weights * (x - centre)^2."""

    __slots__ = ()

    @classmethod
    def empty(cls, dim: int) -> "Centred":
        rows = Rows(SQUARE, Diagonal(np.ones(dim)), np.zeros(dim), np.zeros(dim), 0.0, 0.0, dim)
        return cls(rows, RunningSum(0.0))

    @property
    def key(self) -> Hashable:
        return Centred

    def plus(self, new: Rows) -> Added:
        """Move the centres by Welford's update (1962). Completing the square leaves a constant over."""
        old = self.rows
        scale = new.matrix.entries
        weights = self.weight_sums.plus(new.weights * scale**2)
        divisor = np.where(weights.total > 0, weights.total, 1.0)
        deviation = new.offset - scale * old.offset
        # The centre steps from the heavier side. From the lighter, it would keep that side's rounding at full weight.
        is_new_heavier = new.weights * scale**2 > old.weights
        from_old = old.offset + new.weights * scale * deviation / divisor
        from_new = (new.offset - old.weights / divisor * deviation) / np.where(is_new_heavier, scale, 1.0)
        offset = np.where(is_new_heavier, from_new, from_old)
        rows = Rows(SQUARE, old.matrix, offset, weights.total, *_masses_of_both(old, new), old.terms + 1)

        old_share = np.where(weights.total > 0, old.weights / divisor, 1.0)
        weighted = new.weights * old_share * deviation
        # The deviation is a difference, and it carries the rounding that the centre has gathered.
        size = float(np.abs(weighted).dot(np.abs(scale * old.offset)))
        return Added(Centred(rows, weights), float(weighted.dot(deviation)), size)


def joined(parts: Parts, rows: Rows) -> tuple[Hashable, Added]:
    """Add the rows to the store among the parts that suits them, or start one. Return its key too."""
    if rows.kind is SQUARE and type(rows.matrix) is Diagonal:
        centred = parts.get(Centred)
        return Centred, (Centred.empty(rows.offset.size) if centred is None else centred).plus(rows)

    follows_a_target = _are_sparse_squares_of_coordinates(rows) and rows.offset_mass > 0
    if _is_penalty(rows) and not follows_a_target:
        key = _penalty_key(rows)
        if key in parts:
            return key, parts[key].plus(rows)
        if sum(type(part) is Repeated for part in parts.values()) < _MAX_PENALTIES:
            return key, Added(Repeated(rows, RunningSum(rows.weights)))

    rows = _stackable(rows)
    alone = CoordinateSquares(rows) if _are_sparse_squares_of_coordinates(rows) else Stack(rows)
    key = alone.key
    return key, parts[key].plus(rows) if key in parts else Added(alone)


def _is_penalty(rows: Rows) -> bool:
    """Rows on coordinates or their differences tend to come again, so they are matched by content."""
    count = rows.offset.size
    return count > 1 and int(np.count_nonzero(stored_entries(rows.matrix))) <= 2 * count


def _penalty_key(rows: Rows) -> Hashable:
    matrix = rows.matrix
    digest = hashlib.sha256(stored_entries(matrix).tobytes() + rows.offset.tobytes())
    if type(matrix) not in (Diagonal, np.ndarray):
        digest.update(np.concatenate([matrix.indices, matrix.indptr]).astype(np.int64).tobytes())
    return rows.kind, type(matrix).__name__, digest.digest()


def _stackable(rows: Rows) -> Rows:
    if type(rows.matrix) is np.ndarray:
        return rows
    is_narrow = rows.kind is SQUARE and rows.matrix.shape[1] <= _NARROW
    return rows._replace(matrix=to_dense(rows.matrix) if is_narrow else to_sparse(rows.matrix))


def _masses_of_both(old: Rows, new: Rows) -> tuple[float, float]:
    return old.matrix_mass + new.matrix_mass, old.offset_mass + new.offset_mass


def _are_sparse_squares_of_coordinates(rows: Rows) -> bool:
    return (
        rows.kind is SQUARE
        and type(rows.matrix) is not np.ndarray
        and bool(np.diff(rows.matrix.indptr).max(initial=0) <= 1)
    )
