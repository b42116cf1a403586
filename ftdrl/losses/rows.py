"""Terms of one kind, as rows of a matrix, and the affine minorants read from them."""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import EPS, Array, Diagonal, Matrix, canonical, rounding_depth
from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.limits import LEAST_WEIGHT
from ftdrl.minorant import Minorant

_ONE_ROW_DEPTH = rounding_depth(1)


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
        if self.offset.size == 1 and type(self.matrix) is np.ndarray:
            return self.weights.item() * self.kind.of_number(self.matrix.dot(x).item() + self.offset.item())[0]
        return float(self.weights.dot(self.kind.value(self.residual(x))))

    def tangent_at(self, x: Array) -> Minorant:
        """For the commonest loss, one dense row, the sums of `tangent` are three times as fast in Python's floats."""
        kind, matrix, offset, weights, matrix_mass, offset_mass, _ = self
        if offset.size != 1 or type(matrix) is not np.ndarray:
            return self.tangent(self.residual(x))
        row, weight, shift = matrix[0], weights.item(), offset.item()
        r = float(row.dot(x)) + shift
        height, slope = kind.of_number(r)
        force, value = weight * slope, weight * height
        # At a kink, a slope of zero says nothing of how rounding moves the value.
        steepness = math.sqrt(weight if kind is ABSOLUTE else force * slope)
        size = abs(value) + abs(force * r) + steepness * math.sqrt(offset_mass) + EPS * offset_mass
        intercept = force * shift if kind is ABSOLUTE else value + force * (shift - r)
        depth = _ONE_ROW_DEPTH + rounding_depth(row.size)
        return Minorant(value, intercept, force * row, size, steepness * math.sqrt(matrix_mass), depth)

    def tangent(self, r: Array, signs: Array | None = None) -> Minorant:
        """The tangent at any residuals r. For kinks, any `signs` in [-1, 1] give a minorant."""
        kind, matrix, offset, weights, matrix_mass, offset_mass, terms = self
        heights, slopes = kind.value(r), kind.slope(r) if signs is None else signs
        pull = weights * slopes
        if kind is ABSOLUTE:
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
