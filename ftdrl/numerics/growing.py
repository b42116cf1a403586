"""Arrays that grow at the end. Appending returns a new one and leaves the old one valid, so a round can be undone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.numerics.arrays import Array, Matrix


@dataclass(slots=True)
class _Room:
    """Spare capacity, shared by the arrays that are prefixes of it."""

    store: Array
    filled: int


class Growing:
    __slots__ = ("_room", "array")

    def __init__(self, array: Array, room: _Room | None = None) -> None:
        self.array = array
        self._room = room

    def __reduce__(self) -> tuple[Any, ...]:
        return Growing, (self.array,)

    def plus(self, new: Array) -> "Growing":
        room = self._room
        used = len(self.array)
        end = used + len(new)
        if room is None or room.filled != used or end > len(room.store):
            room = _Room(np.empty((end + end // 2 + 8, *self.array.shape[1:]), self.array.dtype), used)
            room.store[:used] = self.array
        room.filled = end
        room.store[used:end] = new
        return Growing(room.store[:end], room)


class GrowingSparse:
    """The same for the rows of a CSR matrix."""

    __slots__ = ("_parts", "array")

    def __init__(self, array: Matrix, parts: tuple[Growing, ...] = ()) -> None:
        self.array = array
        self._parts = parts or tuple(map(Growing, (array.data, array.indices, array.indptr)))

    def __reduce__(self) -> tuple[Any, ...]:
        return GrowingSparse, (self.array,)

    def plus(self, new: Matrix) -> "GrowingSparse":
        data, indices, pointers = self._parts
        parts = (data.plus(new.data), indices.plus(new.indices), pointers.plus(new.indptr[1:] + len(data.array)))
        shape = (self.array.shape[0] + new.shape[0], new.shape[1])
        return GrowingSparse(sp.csr_array(tuple(part.array for part in parts), shape=shape), parts)


def growing(rows: Matrix) -> Growing | GrowingSparse:
    return GrowingSparse(rows) if sp.issparse(rows) else Growing(rows)


class GrowingList:
    """The same for a list."""

    __slots__ = ("_items", "_length")

    def __init__(self, items: list[Any] | None = None) -> None:
        self._items = items or []
        self._length = len(self._items)

    def __reduce__(self) -> tuple[Any, ...]:
        return GrowingList, (list(self),)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return islice(self._items, self._length)

    def plus(self, new: list[Any]) -> "GrowingList":
        items = self._items
        # An empty list may be a default that many share.
        if not self._length or len(items) != self._length:
            items = items[: self._length]
        items += new
        return GrowingList(items)
