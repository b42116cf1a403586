"""Terms of one kind, as rows of a matrix, and the affine minorants read from them."""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.exponentials import EXPONENTIAL
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.quadratics import SQUARE
from ftdrl.numerics.arrays import EPS, TINY, Array, Diagonal, Matrix, canonical, rounding_depth, row_times, take_rows
from ftdrl.numerics.batches import row_lengths
from ftdrl.numerics.minorant import Minorant
from ftdrl.support.limits import LEAST_WEIGHT

_ONE_ROW_DEPTH = rounding_depth(1)
# An exponential that has faded gets this weight back, and its offset is lowered to match.
_RESTORED_WEIGHT = math.sqrt(LEAST_WEIGHT)
# The quick bound on a slope's rounding serves until it is this many times the size of the value's terms.
_LOOSE = 1e4


class Rows(NamedTuple):
    """sum of weights * phi(matrix @ x + offset), with weights > 0.

    The masses are the weighted sums of squares of the matrix and the offset; `terms` counts the rows summed in.
    """

    kind: ScalarFunction
    matrix: Matrix
    offset: Array
    weights: Array
    matrix_mass: float
    offset_mass: float
    terms: int

    @classmethod
    def of(cls, kind: ScalarFunction, matrix: Matrix, offset: Array, weights: Array) -> "Rows":
        if type(matrix) is np.ndarray:
            if len(matrix) == 1:
                row = matrix[0]
                weight = weights.item()
                shift = offset.item()
                return cls(kind, matrix, offset, weights, weight * float(row.dot(row)), weight * shift * shift, 1)
            mass = weights.dot(np.einsum("ij,ij->i", matrix, matrix))
        elif type(matrix) is Diagonal:
            mass = weights.dot(matrix.entries**2)
        else:
            matrix = matrix if matrix.has_canonical_format else canonical(matrix)
            mass = np.repeat(weights, np.diff(matrix.indptr)).dot(matrix.data**2)
        return cls(kind, matrix, offset, weights, float(mass), float(weights.dot(offset * offset)), offset.size)

    def scaled(self, factor: float) -> "Rows":
        masses = (self.matrix_mass * factor, self.offset_mass * factor)
        return Rows(self.kind, self.matrix, self.offset, self.weights * factor, *masses, self.terms)

    def too_light(self, factor: float) -> Array:
        """Mark the rows that the solvers could not take once they were scaled."""
        return (self.weights > 0) & (self.weights * factor < LEAST_WEIGHT)

    def faded(self, factor: float) -> tuple["Rows", "Rows"]:
        """Scale the rows, and part them into the awake and the dormant. The weights of the dormant are upper bounds."""
        is_light = self.too_light(factor)
        if self.kind is EXPONENTIAL and factor >= TINY:
            return self._with_weights_in_offsets(is_light, factor), self.only(np.zeros(is_light.size, dtype=bool))
        awake = self.only((self.weights > 0) & ~is_light).scaled(factor)
        light = self.only(is_light)
        dormant = Rows.of(self.kind, light.matrix, light.offset, np.full(light.offset.size, LEAST_WEIGHT))
        return awake._replace(terms=self.terms), dormant

    def _with_weights_in_offsets(self, is_light: Array, factor: float) -> "Rows":
        """An exponential can outgrow any weight, so it never lies dormant. Instead, w exp(r) = exp(r + ln w)."""
        shifts = np.log(self.weights / _RESTORED_WEIGHT) + math.log(factor)
        offset = np.where(is_light, self.offset + shifts, self.offset)
        weights = np.where(is_light, _RESTORED_WEIGHT, self.weights * factor)
        # Each shift rounds an offset once more, as one more term of a sum would.
        return Rows.of(self.kind, self.matrix, offset, weights)._replace(terms=self.terms + 1)

    def only(self, is_kept: Array) -> "Rows":
        """The rows that a mask picks, whatever the form of the matrix."""
        kept = np.flatnonzero(is_kept)
        return Rows.of(self.kind, take_rows(self.matrix, kept), self.offset[kept], self.weights[kept])

    def taken(self, chosen: Array | slice) -> "Rows":
        return Rows.of(self.kind, self.matrix[chosen], self.offset[chosen], self.weights[chosen])

    def residual(self, x: Array) -> Array:
        matrix = self.matrix
        return (matrix.dot(x) if type(matrix) is np.ndarray else matrix @ x) + self.offset

    def value(self, x: Array) -> float:
        if self.offset.size == 1 and type(self.matrix) is np.ndarray:
            return self.weights.item() * self.kind.of_number(self.matrix.dot(x).item() + self.offset.item())[0]
        return float(self.weights.dot(self.kind.value(self.residual(x))))

    def tangent_at(self, x: Array) -> Minorant:
        """For the commonest loss, one dense row, the sums of `tangent` are three times as fast in Python's floats."""
        kind, matrix, offset, weights, matrix_mass, offset_mass, _ = self
        if offset.size != 1 or type(matrix) is not np.ndarray:
            return self.tangent(self.residual(x))
        row = matrix[0]
        weight = weights.item()
        shift = offset.item()
        r = float(row.dot(x)) + shift
        height, slope = kind.of_number(r)
        force = weight * slope
        value = weight * height
        # At a kink, a slope of zero says nothing of how rounding moves the value.
        steepness = math.sqrt(weight if kind is ABSOLUTE else force * slope)
        size = abs(value) + abs(force * r) + steepness * math.sqrt(offset_mass) + EPS * offset_mass
        intercept = force * shift if kind is ABSOLUTE else value + force * (shift - r)
        depth = _ONE_ROW_DEPTH + rounding_depth(row.size)
        return Minorant(value, intercept, force * row, size, steepness * math.sqrt(matrix_mass), depth)

    def tangent(self, r: Array, signs: Array | None = None) -> Minorant:
        """The tangent at any residuals r. For kinks, any `signs` in [-1, 1] give a minorant."""
        kind, matrix, offset, weights, matrix_mass, offset_mass, terms = self
        heights = kind.value(r)
        slopes = kind.slope(r) if signs is None else signs
        pull = weights * slopes
        if kind is ABSOLUTE:
            value = size = float(weights.dot(heights))
            intercept = float(pull.dot(offset))
            steepness = math.sqrt(weights.sum())
        else:
            value = float(weights.dot(heights))
            intercept = value + float(pull.dot(offset - r))
            steepness = math.sqrt(pull.dot(slopes))
            size = value if kind.least == 0 else float(weights.dot(np.abs(heights)))
            size += float(np.abs(pull).dot(np.abs(r)))
        # By Cauchy and Schwarz, these bound the sums of |pull| |offset| and of |pull| |row|.
        offset_size = steepness * math.sqrt(offset_mass)
        slope_size = steepness * math.sqrt(matrix_mass)
        if not offset_size + slope_size <= _LOOSE * size and kind is not SQUARE and kind is not ABSOLUTE:
            # One row is far steeper or longer than the others, as a faded outlier is.
            offset_size = float(np.abs(pull).dot(np.abs(offset)))
            slope_size = float(np.abs(pull).dot(row_lengths(matrix)))
        size += offset_size + EPS * offset_mass
        depth = rounding_depth(terms) + rounding_depth(matrix.shape[1])
        slope = matrix @ pull if type(matrix) is Diagonal else row_times(pull, matrix)
        return Minorant(value, intercept, slope, size, slope_size, depth)
