"""Writes a conic block by hand. Each method adds one cone for each entry of its first argument."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ftdrl.conic import cones
from ftdrl.conic.program import Block
from ftdrl.numerics.arrays import Array, Matrix, nonzero_entries

_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True, slots=True)
class Linear:
    """A vector of affine functions of a block's variables, as triplets. SciPy's matrices are slow at these sizes."""

    rows: Array
    columns: Array
    values: Array
    offset: Array

    @classmethod
    def constant(cls, offset: Array) -> "Linear":
        return cls(_NONE, _NONE, np.zeros(0), offset)

    @classmethod
    def joined(cls, parts: Sequence["Linear"]) -> "Linear":
        """One after the other."""
        starts = np.cumsum([0] + [part.size for part in parts])
        return cls(
            np.concatenate([part.rows + start for part, start in zip(parts, starts)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.offset for part in parts]),
        )

    @property
    def size(self) -> int:
        return self.offset.size

    def __add__(self, other: "Linear | float | Array") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.rows, self.columns, self.values, self.offset + other)
        return Linear(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.offset + other.offset,
        )

    def __mul__(self, factor: float | Array) -> "Linear":
        each = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Linear(self.rows, self.columns, self.values * each, self.offset * factor)

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | float | Array") -> "Linear":
        return self + -other

    def __getitem__(self, entries: Array) -> "Linear":
        """The entries at these positions, in C order."""
        entries = entries.ravel()
        counts = np.bincount(self.rows, minlength=self.size)
        starts = np.cumsum(counts) - counts
        taken = counts[entries]
        within = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
        source = np.argsort(self.rows, kind="stable")[np.repeat(starts[entries], taken) + within]
        rows = np.repeat(np.arange(entries.size), taken)
        return Linear(rows, self.columns[source], self.values[source], self.offset[entries])

    def placed(self, positions: Array, size: int) -> "Linear":
        """A vector of `size`, with each entry added at its position."""
        positions = positions.ravel()
        return Linear(positions[self.rows], self.columns, self.values, np.bincount(positions, self.offset, size) * 1.0)

    def sums(self, width: int) -> "Linear":
        """The sum of each run of `width` entries."""
        return self.placed(np.arange(self.size) // width, self.size // width)

    def repeated(self, times: int) -> "Linear":
        return self[np.repeat(np.arange(self.size), times)]

    def after(self, matrix: Matrix) -> "Linear":
        """matrix @ self."""
        if isinstance(matrix, float):
            return self * matrix
        rows, columns, values = nonzero_entries(matrix)
        return (self[columns] * values).placed(rows, matrix.shape[0])


Entries: TypeAlias = Linear | float


class Builder:
    def __init__(self, dim: int) -> None:
        self.width = 0
        self.x = self.variables(dim)
        self._rows: list[Linear] = []
        self._cones: list[cones.Cone] = []

    def variables(self, count: int) -> Linear:
        self.width += count
        return Linear(np.arange(count), np.arange(self.width - count, self.width), np.ones(count), np.zeros(count))

    def symmetric(self, order: int) -> Linear:
        """A symmetric matrix of new variables, in C order."""
        positions = np.zeros((order, order), dtype=int)
        i, j = np.triu_indices(order)
        positions[i, j] = positions[j, i] = np.arange(i.size)
        return self.variables(i.size)[positions]

    def zero(self, entries: Linear) -> None:
        self.add(entries, [cones.Zero(entries.size)])

    def nonnegative(self, entries: Linear) -> None:
        self.add(entries, [cones.Nonnegative(entries.size)])

    def second_order(self, head: Linear, *tails: Linear) -> None:
        """head >= the 2-norm of its share of the tails."""
        rows = _side_by_side(head.size, head, *tails)
        self.add(rows, [cones.SecondOrder(rows.size // head.size)] * head.size)

    def rotated(self, first: Linear, second: Entries, tail: Entries) -> None:
        """first * second >= the squared 2-norm of its share of the tail, and both are non-negative."""
        self.second_order(first + second, first - second, _filled(tail, first.size) * 2.0)

    def exponential(self, exponent: Linear, scale: Entries, limit: Entries) -> None:
        """scale * exp(exponent / scale) <= limit."""
        self.add(_side_by_side(exponent.size, exponent, scale, limit), [cones.ExponentialCone(3)] * exponent.size)

    def power(self, first: Linear, second: Entries, root: Entries, share: float) -> None:
        """first ** share * second ** (1 - share) >= |root|, and both bases are non-negative."""
        if share == 0.5:
            self.rotated(first, second, root)
        else:
            self.add(_side_by_side(first.size, first, second, root), [cones.PowerCone(3, share)] * first.size)

    def semidefinite(self, matrix: Linear) -> None:
        """One symmetric matrix, in C order."""
        order = math.isqrt(matrix.size)
        j, i = np.tril_indices(order)
        triangle = matrix[i * order + j] * np.where(i == j, 1.0, math.sqrt(2))
        self.add(triangle, [cones.Semidefinite(triangle.size)])

    def bordered(self, corner: Linear, border: Linear, opposite: Linear) -> None:
        """[corner border; border' opposite] is semidefinite."""
        height = math.isqrt(corner.size)
        width = math.isqrt(opposite.size)
        first, side, last = np.split(
            np.arange(corner.size + border.size + opposite.size), [corner.size, corner.size + border.size]
        )
        side = side.reshape(height, width)
        layout = np.block([[first.reshape(height, height), side], [side.T, last.reshape(width, width)]])
        self.semidefinite(Linear.joined([corner, border, opposite])[layout])

    def add(self, rows: Linear, layout: list[cones.Cone]) -> None:
        if rows.size:
            self._rows.append(rows)
            self._cones += layout

    def block(self, cost: Linear | None = None) -> Block:
        """The block that minimises the sum of `cost`."""
        cost = cost or Linear.constant(np.zeros(1))
        rows = Linear.joined([Linear.constant(np.zeros(0)), *self._rows])
        kept = np.flatnonzero(rows.values)
        return Block(
            cost=np.bincount(cost.columns, cost.values, self.width).astype(float),
            constant=float(cost.offset.sum()),
            rows=rows.rows[kept],
            columns=rows.columns[kept],
            values=-rows.values[kept],
            rhs=rows.offset,
            cones=tuple(self._cones),
        )


def diagonal_matrix(entries: Linear) -> Linear:
    return entries.placed(np.arange(entries.size) * (entries.size + 1), entries.size**2)


def diagonal_of(matrix: Linear) -> Linear:
    order = math.isqrt(matrix.size)
    return matrix[np.arange(order) * (order + 1)]


def _filled(entries: Entries, count: int) -> Linear:
    return entries if isinstance(entries, Linear) else Linear.constant(np.full(count, entries))


def _side_by_side(count: int, *parts: Entries) -> Linear:
    """Each part is cut into `count` equal shares, and the shares are dealt out in turn."""
    vectors = [_filled(part, count) for part in parts]
    whole = Linear.joined(vectors)
    shares = np.split(np.arange(whole.size), np.cumsum([vector.size for vector in vectors[:-1]]))
    order = np.hstack([share.reshape(count, -1) for share in shares]).ravel()
    return whole.placed(np.argsort(order), whole.size)
