"""Many decisions, in which each point is kept once however long it stood."""

import hashlib
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array, Matrix, norm
from ftdrl.numerics.wide import Mixture, Point, SortedVector, SparseRow, WideVector, stacked_rows
from ftdrl.support.limits import MAX_DENSE_ENTRIES

# Dense decisions are written out for so many rounds at a time.
_BLOCK_ROUNDS = 10_000
# A pool's members take turns, so this many points are remembered.
_RECENT_POINTS = 64


@dataclass(frozen=True, eq=False)
class PointTable:
    """It is read like an array with a row for each round.

    Attributes:
        distinct: the points, as the rows of an array. If they are wide it is a CSR matrix, and `fill` is in its gaps.
        places: for each round, its row in that. Where there are `weights`, it has a column for each point of a sum.
        weights: those of the sums, which are the decisions of a wide pool.
    """

    distinct: Matrix
    places: Array
    weights: Array | None = None
    fill: float = 0.0
    _recent: dict[int, Point] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, points: Iterable[Point], dim: int, fill: float = 0.0) -> "PointTable":
        builder = PointTableBuilder(dim, fill)
        for point in points:
            builder.add(point)
        return builder.table()

    @classmethod
    def of_rows(cls, rows: Array) -> "PointTable":
        """Keep once each row that is the same as the one before."""
        rows = np.ascontiguousarray(rows, dtype=float)
        bits = rows.view(np.int64)
        is_new = np.append(True, (bits[1:] != bits[:-1]).any(axis=1))[: len(rows)]
        return cls(rows if is_new.all() else rows[is_new], np.cumsum(is_new) - 1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("distinct", "places", "weights", "fill")} | {"_recent": {}}

    def __len__(self) -> int:
        return len(self.places)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), self.distinct.shape[1]

    @property
    def is_wide(self) -> bool:
        return type(self.distinct) is not np.ndarray

    def __getitem__(self, key: Any) -> Any:
        """Return one round's point as an array, a slice as a table, or any other rounds as an array."""
        if isinstance(key, int | np.integer):
            return np.asarray(self.point(int(key)))
        weights = None if self.weights is None else self.weights[key]
        part = replace(self, places=self.places[key], weights=weights)
        return part if isinstance(key, slice) else np.asarray(part)

    def __iter__(self) -> Iterator[Array]:
        return map(self.__getitem__, range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        rounds, dim = self.shape
        if rounds * dim > MAX_DENSE_ENTRIES:
            raise FtdrlError(
                f"{rounds:,} decisions of dimension {dim:,} are too many to write out as one array. "
                "Take them one at a time, by their index."
            )
        return np.array(list(self)).reshape(self.shape) if self.is_wide else self.distinct[self.places]

    def if_small(self) -> Any:
        """Return it as an array, unless that would be past the limit."""
        return np.asarray(self) if self.shape[0] * self.shape[1] <= MAX_DENSE_ENTRIES else self

    def point(self, t: int) -> Point:
        """Return one round's point as a learner would hold it. It must not be changed."""
        if self.weights is None:
            return self._distinct_point(self.places[t])
        return Mixture(self.weights[t].tolist(), [self._distinct_point(place) for place in self.places[t]])

    def _distinct_point(self, place: int) -> Point:
        """One round's point is often asked for again in the next, and is then the same object."""
        recent = self._recent
        if place not in recent:
            if len(recent) >= _RECENT_POINTS:
                recent.clear()
            recent[place] = self._wide_point(place) if self.is_wide else self.distinct[place]
        return recent[place]

    def _wide_point(self, place: int) -> Point:
        own = slice(*self.distinct.indptr[place : place + 2])
        return SortedVector(SparseRow(self.distinct.indices[own], self.distinct.data[own]), self.shape[1], self.fill)

    @cached_property
    def moved(self) -> Array:
        """For each round, whether its point is another than the one before. The first counts as new."""
        columns = self.places if self.weights is None else np.column_stack([self.places, self.weights])
        columns = columns.reshape(len(self), -1)
        moved = np.append(True, (columns[1:] != columns[:-1]).any(axis=1))[: len(self)]
        if self.weights is None:
            # A point may have been found again.
            later = np.flatnonzero(moved)[1:]
            differences = self.distinct[self.places[later]] != self.distinct[self.places[later - 1]]
            moved[later] = differences.sum(axis=1) > 0
        return moved

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the first round and the stop of each run of rounds in which the point stands."""
        starts = np.flatnonzero(self.moved).tolist()
        return zip(starts, [*starts[1:], len(self)])

    def distance(self, t: int, other: int, order: float = 2.0) -> float:
        if not self.is_wide:
            return norm(self[t] - self[other], order)
        return norm(Mixture([1.0, -1.0], [self.point(t), self.point(other)]).sparse().entries, order)

    def largest_entry(self) -> float:
        entries = self.distinct.data if self.is_wide else self.distinct
        return float(np.abs(entries).max(initial=0.0))

    def times(self, matrix: Array) -> Array:
        """Return each round's point times the matrix."""
        products = (self.distinct @ matrix)[self.places]
        return products if self.weights is None else np.einsum("tk,tkj->tj", self.weights, products)

    def products(self, features: Any, width: int) -> Array:
        """Return each round's row of the features times its point, which has `width` columns."""
        if self.weights is not None:
            parts = (replace(self, places=places, weights=None) for places in self.places.T)
            return sum(
                weights[:, None] * part.products(features, width) for part, weights in zip(parts, self.weights.T)
            )  # type: ignore[return-value]
        if not self.is_wide and not sp.issparse(features):
            blocks = [slice(start, start + _BLOCK_ROUNDS) for start in range(0, len(self), _BLOCK_ROUNDS)]
            points = self.distinct.reshape(len(self.distinct), -1, width)
            return np.concatenate([np.einsum("ti,tik->tk", features[own], points[self.places[own]]) for own in blocks])
        features = sp.csr_array(features)
        rounds = np.repeat(np.arange(len(self)), np.diff(features.indptr))
        columns = []
        for k in range(width):
            entries = self._entries_at(self.places[rounds], features.indices * width + k)
            columns.append(np.bincount(rounds, features.data * entries, len(self)))
        return np.column_stack(columns)

    def _entries_at(self, places: Array, columns: Array) -> Array:
        """SciPy would search a whole sparse row for each entry, so each point is written out once instead."""
        if not self.is_wide:
            return self.distinct[places, columns]
        matrix = self.distinct
        entries = np.zeros(places.size)
        point = np.zeros(matrix.shape[1])
        order = np.argsort(places, kind="stable")
        used, starts = np.unique(places[order], return_index=True)
        for place, asked in zip(used.tolist(), np.split(order, starts[1:])):
            own = slice(matrix.indptr[place], matrix.indptr[place + 1])
            point[matrix.indices[own]] = matrix.data[own]
            entries[asked] = point[columns[asked]]
            point[matrix.indices[own]] = 0.0
        return entries

    def content(self, t: int) -> bytes:
        """Return bytes that differ between any two points."""
        if not self.is_wide:
            return self.distinct[self.places[t]].tobytes()
        digests = [self._digests[place] for place in np.atleast_1d(self.places[t])]
        return b"".join(digests) + (b"" if self.weights is None else self.weights[t].tobytes())

    @cached_property
    def _digests(self) -> list[bytes]:
        matrix = self.distinct
        rows = [slice(start, stop) for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:])]
        return [
            hashlib.sha256(matrix.indices[row].astype(np.int64).tobytes() + matrix.data[row].tobytes()).digest()
            for row in rows
        ]

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"places": self.places} | ({} if self.weights is None else {"weights": self.weights})
        if not self.is_wide:
            return arrays | {"points": self.distinct}
        matrix = self.distinct
        return arrays | {"points": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], dim: int, fill: float = 0.0) -> "PointTable":
        """With no places, the points are one for each round. It raises ValueError if the arrays do not fit."""
        distinct = arrays["points"].astype(float, copy=False)
        if "columns" in arrays:
            distinct = sp.csr_array((distinct, arrays["columns"], arrays["starts"]), (len(arrays["starts"]) - 1, dim))
            distinct.check_format(full_check=True)
            if not distinct.has_canonical_format:
                raise ValueError("a decision's columns are not in order")
        if distinct.ndim != 2 or distinct.shape[1] != dim:
            raise ValueError(f"the decisions have shape {distinct.shape}, and the dimension is {dim}")
        if "places" not in arrays:
            return cls.of_rows(distinct)
        places = arrays["places"]
        weights = arrays.get("weights")
        has_its_shape = places.ndim == 1 if weights is None else places.ndim == 2 and weights.shape == places.shape
        if not (has_its_shape and places.dtype.kind == "i" and ((places >= 0) & (places < distinct.shape[0])).all()):
            raise ValueError("a round's decision is not among those that are kept")
        if weights is not None and type(distinct) is np.ndarray:
            raise ValueError("only wide decisions are kept as sums")
        return cls(distinct, places, weights, fill)


class PointTableBuilder:
    """Takes a point for each round. It knows one that has come before by its identity."""

    def __init__(self, dim: int, fill: float = 0.0) -> None:
        self.numbers_kept = 0
        self._dim = dim
        self._fill = fill
        self._dense = array("d")
        self._count = 0
        # Once a wide point has come, all are kept sparsely.
        self._sparse: list[SparseRow] | None = None
        # The points are held, so that their ids stay their own.
        self._recent: dict[int, tuple[Point, int]] = {}
        self._places = array("q")
        self._weights = array("d")
        self._starts = array("q", [0])
        self._has_sums = False

    def add(self, point: Point) -> None:
        if type(point) is Mixture:
            self._has_sums = True
            self._places.extend(map(self._place, point.parts))
            self._weights.extend(point.weights)
        else:
            self._places.append(self._place(point))
            self._weights.append(1.0)
        self._starts.append(len(self._places))

    def _place(self, point: Point) -> int:
        known = self._recent.pop(id(point), None) or (point, self._kept(point))
        self._recent[id(point)] = known
        if len(self._recent) > _RECENT_POINTS:
            del self._recent[next(iter(self._recent))]
        return known[1]

    def _kept(self, point: Point) -> int:
        if isinstance(point, WideVector) and self._sparse is None:
            self._sparse = list(map(self._as_sparse, np.frombuffer(self._dense).reshape(-1, self._dim)))
        if self._sparse is None:
            self._dense.frombytes(point.astype(float, copy=False).tobytes())
            self.numbers_kept += self._dim
        else:
            self._sparse.append(self._as_sparse(point))
            self.numbers_kept += self._sparse[-1].columns.size
        self._count += 1
        return self._count - 1

    def _as_sparse(self, point: Point) -> SparseRow:
        if isinstance(point, WideVector):
            return point.sparse()
        columns = np.flatnonzero(point != self._fill)
        return SparseRow(columns, point[columns])

    def table(self) -> PointTable:
        if self._sparse is None:
            distinct = np.frombuffer(self._dense).reshape(-1, self._dim)
        else:
            distinct = stacked_rows(self._sparse, self._dim)
        places = np.array(self._places, dtype=int)
        if not self._has_sums:
            return PointTable(distinct, places, None, self._fill)
        counts = np.diff(self._starts)
        is_used = np.arange(counts.max()) < counts[:, None]
        table = np.zeros(is_used.shape, dtype=int)
        weights = np.zeros(is_used.shape)
        table[is_used] = places
        weights[is_used] = self._weights
        return PointTable(distinct, table, weights, self._fill)
