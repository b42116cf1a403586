"""The part of the schema that holds decisions, which may be wide, and the columns in which a history is held."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.history.buffered import BufferedHistory
from ftdrl.history.spaces import Space, UsedColumns
from ftdrl.learners.saving.functions import Document, read_history, vector, write_history
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.points import PointTable
from ftdrl.numerics.wide import Point, Slots, SortedVector, SparseRow, WideVector


def write_point(point: Point) -> Any:
    """A wide vector is stored by its entries. None stays None."""
    if not isinstance(point, WideVector):
        return point
    columns, entries = point.sparse()
    order = np.argsort(columns)
    return {"columns": columns[order], "entries": entries[order], "fill": point.fill}


def read_point(stored: Any, dim: int) -> Point:
    if not isinstance(stored, dict):
        return None if stored is None else vector(stored, dim)
    columns = _checked_columns(stored["columns"], dim)
    if (np.diff(columns) < 0).any():
        raise ValueError("a vector's columns are not in order")
    return SortedVector(SparseRow(columns, vector(stored["entries"], columns.size)), dim, stored["fill"])


def write_points(points: Iterable[Point], dim: int) -> Document:
    return PointTable.of(points, dim).to_arrays()


def read_points(stored: Any, count: int, dim: int) -> list[Point]:
    """Versions 2 and 3 have an array, with a row for each."""
    table = PointTable.from_arrays(stored if isinstance(stored, dict) else {"points": stored.reshape(count, dim)}, dim)
    if len(table) != count:
        raise ValueError("there is not a decision for each round whose feedback is out")
    # Each has its own copy, so that it is freed with its last round.
    points = [table.point(t) for t in range(count)]
    copies = {id(point): point.copy() for point in points if type(point) is np.ndarray}
    return [copies.get(id(point), point) for point in points]


def write_space(space: Space) -> Document | None:
    return {"columns": space.slots.columns, "capacity": space.geometry.dim} if isinstance(space, UsedColumns) else None


def read_space(stored: Document | None, geometry: Geometry) -> Space:
    if stored is None:
        return Space(geometry)
    if not geometry._is_wide or not 1 < stored["capacity"] <= 2 * geometry.dim:
        raise ValueError("its history is not held in columns that suit its geometry")
    return UsedColumns(
        geometry, Slots(geometry.dim, _checked_columns(stored["columns"], geometry.dim)), stored["capacity"]
    )


def _checked_columns(columns: Array, dim: int) -> Array:
    if columns.ndim != 1 or columns.dtype.kind != "i" or not ((columns >= 0) & (columns < dim)).all():
        raise ValueError("a column is out of range")
    return columns


def write_buffered(buffered: BufferedHistory) -> Document:
    space, history, _ = buffered.settled()
    return write_history(history) | {"space": write_space(space)}


def read_buffered(document: Document, geometry: Geometry) -> BufferedHistory:
    space = read_space(document.get("space"), geometry)
    return BufferedHistory(space, read_history(document, space.geometry.dim))
