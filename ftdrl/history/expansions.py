"""Second-order expansions of a few of a part's terms at a time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ftdrl.expressions.formula import Formula
from ftdrl.history.quadratic_model import MAX_CHANGE, Expansion, GramNorm
from ftdrl.losses.rows import Rows
from ftdrl.numerics.arrays import TINY, Array, Matrix, to_dense
from ftdrl.numerics.minorant import Minorant


@dataclass
class Chunk(ABC):
    """Terms at the expansion point, as rows of a `matrix`.

    Each row has a curvature, the rate at which that can change, and the room that it has before a corner.
    """

    matrix: Matrix
    curvatures: Array
    rates: Array | float
    rooms: Array | float

    @abstractmethod
    def split(self, gram_norm: GramNorm, threshold: float) -> tuple[Expansion | None, Rows | None]:
        """Return the expansion of the rows whose clearance is above the threshold, and the rows that stay live."""

    def clearances(self, lengths: Array) -> Array:
        """Return the distance within which each row's expansion holds."""
        return np.minimum(self.rooms, MAX_CHANGE / (self.rates + TINY)) / (lengths + TINY)

    def _hessian(self) -> Array:
        """`add_gram` will not do here. It may leave out light rows, and this Hessian enters a bound."""
        matrix = self.matrix
        if not self.curvatures.any():
            return np.zeros((matrix.shape[1],) * 2)
        if type(matrix) is np.ndarray:
            return (matrix.T * self.curvatures).dot(matrix)
        return to_dense(matrix.T @ matrix.multiply(self.curvatures[:, None]))

    def _expansion(
        self, lengths: Array, tangent: Minorant, hessian: Array, squares: Array, offset_squares: float
    ) -> Expansion:
        radius = float(self.clearances(lengths).min())
        steepest = float((self.rates * lengths).max())
        # NaN would pass through min and max unseen.
        if not (math.isfinite(tangent.intercept + tangent.size + steepest + offset_squares) and radius >= 0):
            radius = -1.0
        return Expansion(tangent, hessian, squares, offset_squares, radius, steepest, len(self.curvatures))


@dataclass
class RowChunk(Chunk):
    """Plain rows. Each is expanded or stays live, whatever becomes of the others."""

    rows: Rows
    residuals: Array

    @classmethod
    def of(cls, rows: Rows, point: Array) -> "RowChunk":
        return cls._with_residuals(rows, rows.residual(point))

    @classmethod
    def _with_residuals(cls, rows: Rows, residuals: Array) -> "RowChunk":
        steadiness = rows.kind.steadiness(residuals)
        assert steadiness is not None
        rates, rooms = steadiness
        return cls(rows.matrix, rows.weights * rows.kind.curvature(residuals), rates, rooms, rows, residuals)

    def split(self, gram_norm: GramNorm, threshold: float) -> tuple[Expansion | None, Rows | None]:
        lengths = gram_norm.lengths(self.matrix)
        is_clear = self.clearances(lengths) > threshold
        if is_clear.all():
            return self._whole_expansion(lengths), None
        if not is_clear.any():
            return None, self.rows
        clear = self._with_residuals(self.rows.taken(np.flatnonzero(is_clear)), self.residuals[is_clear])
        return clear._whole_expansion(lengths[is_clear]), self.rows.taken(np.flatnonzero(~is_clear))

    def _whole_expansion(self, lengths: Array) -> Expansion:
        hessian = self._hessian()
        offset_squares = float(self.curvatures.dot(self.rows.offset * self.rows.offset))
        return self._expansion(lengths, self.rows.tangent(self.residuals), hessian, hessian.diagonal(), offset_squares)


@dataclass
class SoftmaxChunk(Chunk):
    """Terms that are `log_sum_exp` of affine entries. They have no corner, so all of them are expanded.

    Less their mean under the softmax, the entries act as exponentials, with the softmax as their weights. Rounding is
    sized by the `squares` and `offset_squares` of the entries before they were centred.
    """

    tangent: Minorant
    squares: Array
    offset_squares: float

    @classmethod
    def of(cls, formula: Formula, multiples: Array, point: Array) -> "SoftmaxChunk":
        weights = multiples[:, None]
        sweep = formula.sweep(point)
        tangent = formula.measured(sweep.minorants(weights), sweep, weights)
        (call,) = formula.calls
        (softmax,) = sweep.planes[call].multipliers
        argument = call.args[0]

        # The axes are the member, the call within it, the entry, and the coordinate of x.
        entries = to_dense(argument.matrix.rows).reshape(*softmax.shape, -1)
        centred = entries - np.einsum("mci,mcij->mcj", softmax, entries)[:, :, None, :]
        curvatures = sweep.weights[call][:, :, None] * softmax
        # Centring at most doubles an entry's size.
        squares = 4 * np.einsum("mci,mcij->j", curvatures, entries * entries)
        offset_squares = 4 * float((curvatures.reshape(len(softmax), -1) * np.square(argument.offset)).sum())
        return cls(centred.reshape(-1, point.size), curvatures.ravel(), 1.0, math.inf, tangent, squares, offset_squares)

    def split(self, gram_norm: GramNorm, threshold: float) -> tuple[Expansion, None]:
        lengths = gram_norm.lengths(self.matrix)
        return self._expansion(lengths, self.tangent, self._hessian(), self.squares, self.offset_squares), None
