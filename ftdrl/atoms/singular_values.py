"""sigma_max and the nuclear norm."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ftdrl.arrays import Array
from ftdrl.atoms.base import Plane, each_in_cvxpy
from ftdrl.atoms.rules import Reading, reads
from ftdrl.atoms.spectral import MatrixAtom, centre_and_radius, frobenius, singular
from ftdrl.atoms.tree import Shape, Tree
from ftdrl.batches import Box
from ftdrl.conic.builder import Builder, Linear, diagonal_matrix, diagonal_of
from ftdrl.exceptions import InvalidLoss


@dataclass(frozen=True)
class SingularValues(MatrixAtom):
    """The sum of them all if `nuclear`, or else the largest."""

    name = "SingularValues"
    nuclear: bool

    def _counted(self, matrices: Array) -> int:
        return min(matrices.shape[-2:]) if self.nuclear else 1

    def value(self, matrices: Array) -> Array:
        return singular(matrices)[1][..., : self._counted(matrices)].sum(axis=-1)

    def minorant(self, matrices: Array) -> Plane:
        (left, values, right), counted = singular(matrices), self._counted(matrices)
        return Plane(((left * (values != 0)[..., None, :])[..., :counted] @ right[..., :counted, :],))

    def range(self, box: Box) -> Box:
        centre, radius = centre_and_radius(box)
        value, spread = self.value(centre), math.sqrt(self._counted(centre)) * radius
        return Box(np.fmax(value - spread, 0.0), value + spread)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return math.sqrt(self._counted(rates[0])) * frobenius(rates[0])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], matrix: Linear) -> Linear:
        ((height, width),) = shapes
        if self.nuclear:
            left, right = builder.symmetric(height), builder.symmetric(width)
            builder.bordered(left, matrix, right)
            return (diagonal_of(left).sums(height) + diagonal_of(right).sums(width)) * 0.5
        largest = builder.variables(1)
        builder.bordered(diagonal_matrix(largest.repeated(height)), matrix, diagonal_matrix(largest.repeated(width)))
        return largest

    def expression(self, matrices: cp.Expression) -> cp.Expression:
        return each_in_cvxpy(cp.normNuc if self.nuclear else cp.sigma_max, matrices)


@reads(cp.sigma_max, cp.normNuc)
def _singular_values(node: cp.Expression, reader: Reading) -> Tree:
    matrix = node.args[0]
    if matrix.ndim != 2:
        raise InvalidLoss(f"its {type(node).__name__} is of shape {matrix.shape}, and needs a matrix")
    if not matrix.size:
        return Tree(1, None, 0.0)
    return SingularValues(type(node) is cp.normNuc)(reader.read(matrix), shapes=(matrix.shape,))
