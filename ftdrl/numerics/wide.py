"""Vectors of which few entries are in use. Nothing here costs in proportion to the dimension, but making one dense."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ftdrl.numerics.arrays import Array, Matrix, multiple_of
from ftdrl.numerics.growing import Growing

# Copies of a learner share their slots, and may be in different threads.
_ASSIGNING = threading.Lock()


class SparseRow(NamedTuple):
    """The entries in some distinct columns, in any order. All others are zero."""

    columns: Array
    entries: Array

    def dense(self, dim: int) -> Array:
        row = np.zeros(dim)
        row[self.columns] = self.entries
        return row

    def __mul__(self, factor: float) -> "SparseRow":  # type: ignore[override]
        return SparseRow(self.columns, multiple_of(self.entries, factor))


class Slots:
    """Numbers the columns that are in use, from 1 and in order of first sight. Slot 0 stands for all the others.

    A slot is never taken back, so a vector made earlier stays valid, and a round that fails leaves only a spare slot.
    """

    __slots__ = ("_columns", "_table", "dim")

    def __init__(self, dim: int, columns: Array | None = None) -> None:
        self.dim = dim
        self._table = np.zeros(dim, dtype=np.int32)
        self._columns = Growing(np.zeros(0, dtype=np.int32))
        if columns is not None:
            self._add(columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return Slots, (self.dim, self.columns)

    @property
    def columns(self) -> Array:
        """The column of each slot from 1 on."""
        return self._columns.array

    @property
    def count(self) -> int:
        """How many slots there are, with slot 0."""
        return len(self._columns.array) + 1

    def of(self, columns: Array) -> Array:
        return self._table.take(columns)

    def assigned(self, columns: Array, are_distinct: bool = False) -> Array:
        """Return the slots of these columns, after giving one to each that has none."""
        slots = self._table.take(columns)
        if np.count_nonzero(slots) == slots.size:
            return slots
        with _ASSIGNING:
            new = columns[self._table.take(columns) == 0]
            self._add(new if are_distinct else np.unique(new))
        return self._table.take(columns)

    def _add(self, new: Array) -> None:
        first = self.count
        self._columns = self._columns.plus(new)
        self._table[new] = np.arange(first, first + new.size)


class WideVector(ABC):
    """A vector that is never written out unless that is asked for. It never changes."""

    __slots__ = ()
    size: int
    # This is the entry in every column that is not in use.
    fill = 0.0

    @abstractmethod
    def take(self, columns: Array) -> Array:
        """Return the entries in these columns."""

    @abstractmethod
    def sparse(self) -> SparseRow:
        """Return the entries that are in use."""

    def copy(self) -> Array:
        """Return it as an array."""
        vector = np.full(self.size, self.fill) if self.fill else np.zeros(self.size)
        columns, entries = self.sparse()
        vector[columns] = entries
        return vector

    def dot(self, other: Any) -> float:
        columns, entries = self.sparse()
        return float(entries.dot(entries if other is self else other.take(columns)))

    def __mul__(self, factor: float) -> "WideVector":
        return Mixture([factor], [self])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.copy()


class SlottedVector(WideVector):
    """`entries` are by slot. The first and the last are `fill`, which all columns without an entry have too."""

    __slots__ = ("_square", "entries", "fill", "size", "slots")

    def __init__(self, slots: Slots, entries: Array, fill: float = 0.0) -> None:
        self.slots = slots
        self.entries = entries
        self.fill = fill
        self.size = slots.dim
        self._square: float | None = None

    def dot(self, other: Any) -> float:
        if other is not self:
            return super().dot(other)
        if self._square is None:
            self._square = float(self.entries.dot(self.entries))
        return self._square

    def take(self, columns: Array) -> Array:
        return self.entries.take(self.slots._table.take(columns), mode="clip")

    def sparse(self) -> SparseRow:
        used = np.flatnonzero(self.entries != self.fill)
        return SparseRow(self.slots.columns[used - 1], self.entries[used])


class SortedVector(WideVector):
    """A sparse row whose columns are in order. All other columns have `fill`."""

    __slots__ = ("_row", "fill", "size")

    def __init__(self, row: SparseRow, size: int, fill: float = 0.0) -> None:
        self._row = row
        self.size = size
        self.fill = fill

    def take(self, columns: Array) -> Array:
        own, entries = self._row
        if not own.size:
            return np.full(columns.size, self.fill)
        places = own.searchsorted(columns.astype(own.dtype, copy=False))
        return np.where(own.take(places, mode="clip") == columns, entries.take(places, mode="clip"), self.fill)

    def sparse(self) -> SparseRow:
        return self._row


class Mixture(WideVector):
    """A weighted sum of wide vectors."""

    __slots__ = ("parts", "size", "weights")

    def __init__(self, weights: Sequence[float], parts: Sequence[WideVector]) -> None:
        self.weights = weights
        self.parts = parts
        self.size = parts[0].size

    def take(self, columns: Array) -> Array:
        total = np.zeros(columns.size)
        for weight, part in zip(self.weights, self.parts):
            total += multiple_of(part.take(columns), weight)
        return total

    def sparse(self) -> SparseRow:
        columns = np.unique(np.concatenate([part.sparse().columns for part in self.parts]))
        return SparseRow(columns, self.take(columns))


# A decision, as the learners hold it.
Point: TypeAlias = Any


def are_equal(first: Point, second: Point) -> bool:
    if isinstance(first, WideVector) and isinstance(second, WideVector) and first.fill == second.fill:
        columns = np.concatenate([first.sparse().columns, second.sparse().columns])
        return np.array_equal(first.take(columns), second.take(columns))
    return np.array_equal(first, second)


def stacked_rows(rows: Sequence[tuple[Any, Array]], dim: int) -> Matrix:
    """Return a CSR matrix of the rows, each of which is given as a `SparseRow` is."""
    starts = np.cumsum([0, *[row[1].size for row in rows]])
    columns = np.concatenate([np.zeros(0, dtype=np.int32), *[row[0] for row in rows]]).astype(np.int32)
    entries = np.concatenate([np.zeros(0), *[row[1] for row in rows]])
    starts = starts.astype(np.int32) if starts[-1] <= np.iinfo(np.int32).max else starts
    matrix = sp.csr_array((entries, columns, starts), shape=(len(rows), dim))
    matrix.sort_indices()
    return matrix
