"""Terms of one kind, as rows of a matrix, and the affine minorants read from them."""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import EPS, Array, Diagonal, Matrix, canonical, rounding_depth
from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.limits import LEAST_WEIGHT
from ftdrl.minorant import Minorant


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
                row, weight, shift = matrix[0], weights.item(), offset.item()
                return cls(kind, matrix, offset, weights, weight * float(row.dot(row)), weight * shift * shift, 1)
            mass = weights.dot(np.einsum("ij,ij->i", matrix, matrix))
        elif type(matrix) is Diagonal:
            mass = weights.dot(matrix.entries**2)
        else:
            matrix = matrix if matrix.has_canonical_format else canonical(matrix)
            mass = np.repeat(weights, np.diff(matrix.indptr)).dot(matrix.data**2)
        return cls(kind, matrix, offset, weights, float(mass), float(weights.dot(offset * offset)), offset.size)

    def scaled(self, factor: float) -> "Rows":
        weights = np.where(self.weights > 0, np.maximum(self.weights * factor, LEAST_WEIGHT), 0.0)
        masses = (self.matrix_mass * factor, self.offset_mass * factor)
        return Rows(self.kind, self.matrix, self.offset, weights, *masses, self.terms)

    def taken(self, chosen: Array | slice) -> "Rows":
        return Rows.of(self.kind, self.matrix[chosen], self.offset[chosen], self.weights[chosen])

    def residual(self, x: Array) -> Array:
        matrix = self.matrix
        return (matrix.dot(x) if type(matrix) is np.ndarray else matrix @ x) + self.offset

    def value(self, x: Array) -> float:
        return float(self.weights.dot(self.kind.value(self.residual(x))))

    def tangent(self, r: Array, signs: Array | None = None) -> Minorant:
        """The tangent at any residuals r. For kinks, any `signs` in [-1, 1] give a minorant."""
        kind, matrix, offset, weights, matrix_mass, offset_mass, terms = self
        heights, slopes = kind.value(r), kind.slope(r) if signs is None else signs
        pull = weights * slopes
        if r.size == 1 and kind is not ABSOLUTE:
            # The same sums in Python floats, which is twice as fast for the commonest loss.
            force, value, shift = pull.item(), weights.item() * heights.item(), r.item()
            intercept, steepness = value + force * (offset.item() - shift), math.sqrt(force * slopes.item())
            size = abs(value) + abs(force * shift)
        elif kind is ABSOLUTE:
            value = size = float(weights.dot(heights))
            intercept, steepness = float(pull.dot(offset)), math.sqrt(weights.sum())
        else:
            value = float(weights.dot(heights))
            intercept, steepness = value + float(pull.dot(offset - r)), math.sqrt(pull.dot(slopes))
            size = value if kind.least == 0 else float(weights.dot(np.abs(heights)))
            size += float(np.abs(pull).dot(np.abs(r)))
        size += steepness * math.sqrt(offset_mass) + EPS * offset_mass
        depth = rounding_depth(terms) + rounding_depth(matrix.shape[1])
        slope = pull.dot(matrix) if type(matrix) is np.ndarray else matrix.T @ pull
        return Minorant(value, intercept, slope, size, steepness * math.sqrt(matrix_mass), depth)
