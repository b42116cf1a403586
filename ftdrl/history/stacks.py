"""Growing stores of rows. Appending returns a new store and leaves the old one valid, so a round can be undone."""

from typing import Any, NamedTuple

import numpy as np

from ftdrl.atoms.quadratics import SQUARE
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import Diagonal, scale_rows, to_dense, to_sparse
from ftdrl.numerics.growing import growing


class RunningSum(NamedTuple):
    """A compensated sum of floats or arrays: its error does not grow with the number of terms."""

    total: Any
    lost: Any = 0.0

    def plus(self, term: Any) -> "RunningSum":
        term = term + self.lost
        total = self.total + term
        return RunningSum(total, term - (total - self.total))

    def scaled(self, factor: float) -> "RunningSum":
        return RunningSum(self.total * factor, self.lost * factor)


class Stack:
    """Rows of one kind, all dense or all sparse. Dense squares are compressed, so they take O(n^2) numbers."""

    def __init__(self, rows: Rows, parts: tuple[Any, ...] = ()) -> None:
        self.rows, self._parts = rows, parts

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": self.rows, "_parts": ()}

    def scaled(self, factor: float) -> "Stack":
        return Stack(self.rows.scaled(factor))

    def plus(self, new: Rows) -> "Stack":
        old = self.rows
        matrix, offset, weights = self._parts or map(growing, (old.matrix, old.offset, old.weights))
        matrix, offset, weights = parts = (matrix.plus(new.matrix), offset.plus(new.offset), weights.plus(new.weights))
        masses = (old.matrix_mass + new.matrix_mass, old.offset_mass + new.offset_mass, old.terms + new.terms)
        rows = Rows(old.kind, matrix.array, offset.array, weights.array, *masses)
        if old.kind is SQUARE and type(rows.matrix) is np.ndarray and rows.offset.size > 2 * rows.matrix.shape[1] + 32:
            return Stack(_compressed(rows))
        return Stack(rows, parts)


def _compressed(squares: Rows) -> Rows:
    """The same sum of squares in n + 1 rows. Unlike x'Qx + c'x + k, a QR factor suffers no cancellation."""
    joined = scale_rows(np.column_stack([squares.matrix, squares.offset]), np.sqrt(squares.weights))
    factor = np.asarray(np.linalg.qr(joined, mode="r"))
    return squares._replace(matrix=factor[:, :-1].copy(), offset=factor[:, -1].copy(), weights=np.ones(len(factor)))


class Repeated(NamedTuple):
    """A penalty that comes with every loss: the same rows, with growing weights."""

    rows: Rows
    weights: RunningSum

    def scaled(self, factor: float) -> "Repeated":
        return Repeated(*_scaled(self.rows, self.weights, factor))

    def plus(self, new: Rows) -> "Repeated":
        weights, old = self.weights.plus(new.weights), self.rows
        masses = (old.matrix_mass + new.matrix_mass, old.offset_mass + new.offset_mass)
        return Repeated(Rows(old.kind, old.matrix, old.offset, weights.total, *masses, old.terms), weights)


class Centred(NamedTuple):
    """Squares of single coordinates, as sum weights * (x - centre)^2."""

    rows: Rows
    weights: RunningSum

    @classmethod
    def empty(cls, dim: int) -> "Centred":
        return cls(Rows(SQUARE, Diagonal(np.ones(dim)), np.zeros(dim), np.zeros(dim), 0.0, 0.0, dim), RunningSum(0.0))

    def scaled(self, factor: float) -> "Centred":
        return Centred(*_scaled(self.rows, self.weights, factor))

    def plus(self, new: Rows) -> tuple["Centred", float, float]:
        """Welford's update. Also returns the constant that completing the square leaves, and the size of its terms."""
        old, scale = self.rows, new.matrix.entries
        added = new.weights * scale**2
        weights = self.weights.plus(added)
        divisor = np.where(weights.total > 0, weights.total, 1.0)
        miss = new.offset - scale * old.offset
        offset = old.offset + new.weights * scale * miss / divisor
        kept = np.where(weights.total > 0, old.weights / divisor, 1.0)
        masses = (old.matrix_mass + new.matrix_mass, old.offset_mass + new.offset_mass, old.terms + 1)
        rows = Rows(SQUARE, old.matrix, offset, weights.total, *masses)
        pull = new.weights * kept * miss
        # The miss is a difference, and it carries the rounding that the centre has gathered.
        size = float(np.abs(pull).dot(np.abs(scale * old.offset)))
        return Centred(rows, weights), float(pull.dot(miss)), size


def _scaled(rows: Rows, weights: RunningSum, factor: float) -> tuple[Rows, RunningSum]:
    rows = rows.scaled(factor)
    return rows, RunningSum(rows.weights, weights.lost * factor)


def stackable(rows: Rows) -> Rows:
    """The rows in the form that a Stack holds. Narrow squares go dense, where they can be compressed."""
    if type(rows.matrix) is np.ndarray:
        return rows
    narrow = rows.kind is SQUARE and rows.matrix.shape[1] <= 256
    return rows._replace(matrix=to_dense(rows.matrix) if narrow else to_sparse(rows.matrix))
