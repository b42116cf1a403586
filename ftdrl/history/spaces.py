"""The coordinates in which a history is held and solved.

A wide, round geometry has a minimiser that is zero in every column that no loss uses, so only the used ones are kept.
They are numbered by their `Slots`. A lower bound there holds for all of X: zeroing the other columns of a point leaves
it in X, changes no loss, and lowers psi.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.geometry import Geometry
from ftdrl.history.history import History
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, Matrix, to_sparse
from ftdrl.numerics.wide import Point, Slots, SlottedVector
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

# From this size on, no solver keeps anything with dim^2 numbers, so a history is easy to widen.
_LEAST_CAPACITY = MAX_HESSIAN_DIMENSION + 1
# Each widening leaves this much room, so that few are needed.
_HEADROOM = 1.25


class Space:
    """All the coordinates of the `outer` geometry. `geometry` is the one that the solvers are given."""

    is_whole = True

    def __init__(self, outer: Geometry) -> None:
        self.outer = outer
        self.geometry = outer

    @staticmethod
    def least_for(geometry: Geometry) -> "Space":
        """Return the smallest space for a history that is still empty."""
        return UsedColumns(geometry, Slots(geometry.dim)) if geometry._is_wide else Space(geometry)

    @property
    def used(self) -> int:
        """How many coordinates are in use."""
        return self.outer.dim

    def admitting(self, losses: Iterable[Loss]) -> "Space":
        """Return a space that has this one's coordinates, and all that these losses use."""
        return self

    def inner_loss(self, loss: Loss) -> Loss:
        return loss

    def inner(self, point: Point, fill: float = 0.0) -> Array:
        """Return a point's entries in this space, with `fill` where that stands for no column."""
        return np.asarray(point)

    def outer_vector(self, vector: Array, fill: float = 0.0) -> Point:
        """Return a vector of this space as one of the outer geometry, with `fill` in the other columns."""
        return vector

    def carried(self, vector: Any, later: "Space", fill: float = 0.0) -> Any:
        """Return a vector of this space, or None, as one of a space that `admitting` gave."""
        return vector

    def carried_history(self, history: History, later: "Space") -> History:
        return history


class UsedColumns(Space):
    """Only the columns that have a slot. The geometry has room for more, and its last coordinate is never used."""

    is_whole = False

    def __init__(self, outer: Geometry, slots: Slots, capacity: int | None = None) -> None:
        self.outer = outer
        self.slots = slots
        self.geometry = outer._with_dimension(capacity or max(math.ceil(_HEADROOM * slots.count), _LEAST_CAPACITY))

    @property
    def used(self) -> int:
        return self.slots.count - 1

    def admitting(self, losses: Iterable[Loss]) -> Space:
        for loss in losses:
            columns = loss.columns_used()
            if columns is None:
                return Space(self.outer)
            self.slots.assigned(columns, are_distinct=True)
        return self if self.slots.count < self.geometry.dim else UsedColumns(self.outer, self.slots)

    def inner_loss(self, loss: Loss) -> Loss:
        return loss.with_matrices(self._in_slots, self.geometry.dim)

    def _in_slots(self, matrix: Matrix) -> Matrix:
        matrix = matrix if sp.issparse(matrix) else to_sparse(matrix)
        return _renumbered(matrix, self.slots.of(matrix.indices), self.geometry.dim)

    def inner(self, point: Point, fill: float = 0.0) -> Array:
        x = np.full(self.geometry.dim, fill)
        if type(point) is SlottedVector and point.slots is self.slots and point.entries.size <= x.size:
            x[: point.entries.size] = point.entries
        else:
            columns = self.slots.columns[: x.size - 2]
            x[1 : columns.size + 1] = point.take(columns)
        return x

    def outer_vector(self, vector: Array, fill: float = 0.0) -> Point:
        entries = vector[: self.slots.count + 1].copy()
        # A solver may leave its rounding errors in a coordinate that stands for no column.
        entries[0] = fill
        entries[-1] = fill
        return SlottedVector(self.slots, entries, fill)

    def carried(self, vector: Any, later: Space, fill: float = 0.0) -> Any:
        if vector is None or later is self:
            return vector
        if later.is_whole:
            return self.outer_vector(vector, fill).copy()
        return np.concatenate([vector, np.full(later.geometry.dim - vector.size, fill)])

    def carried_history(self, history: History, later: Space) -> History:
        if later is self:
            return history
        dim = later.geometry.dim

        def in_columns(matrix: Matrix) -> Matrix:
            return _renumbered(matrix, self.slots.columns[matrix.indices - 1], dim)

        def widened(matrix: Matrix) -> Matrix:
            return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], dim))

        return history.with_coordinates(
            in_columns if later.is_whole else widened, lambda each: self.carried(each, later)
        )


def _renumbered(matrix: Matrix, columns: Array, dim: int) -> Matrix:
    new = sp.csr_array((matrix.data.copy(), columns, matrix.indptr.copy()), shape=(matrix.shape[0], dim))
    new.sort_indices()
    return new
