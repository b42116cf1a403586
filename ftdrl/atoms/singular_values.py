"""sigma_max and the nuclear norm."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Curvature, Plane, Shape, each_in_cvxpy
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.atoms.ordered import SortedSum
from ftdrl.atoms.rules import TreeReader, reads
from ftdrl.atoms.spectral import (
    MatrixAtom,
    along_eigenvectors,
    centre_and_radius,
    eigen,
    frobenius,
    singular,
    spectral_curvature,
    with_spectrum,
)
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear, diagonal_matrix, diagonal_of
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import Box


@dataclass(frozen=True)
class SingularValues(MatrixAtom):
    """The sum of them all if `nuclear`, or else the largest."""

    name = "SingularValues"
    is_kinked = True
    nuclear: bool

    def _counted(self, matrices: Array) -> int:
        return min(matrices.shape[-2:]) if self.nuclear else 1

    def value(self, matrices: Array) -> Array:
        return singular(matrices)[1][..., : self._counted(matrices)].sum(axis=-1)

    def minorant(self, matrices: Array) -> Plane:
        (left, values, right) = singular(matrices)
        counted = self._counted(matrices)
        return Plane(((left * (values != 0)[..., None, :])[..., :counted] @ right[..., :counted, :],))

    def _on_spectrum(self, width: Any, values: Array, guess: Array | None = None) -> tuple[Array, Array, Curvature]:
        """The smoothed value, slopes and Hessian in the eigenvalues of [0 M; M' 0], which are +-M's singular values."""
        if not self.nuclear:
            largest = SortedSum.of_largest(1, values.shape[-1])
            value, plane = largest.smoothed(width, values)
            return value, plane.multipliers[0], largest.hessian(width, plane, guess, values)
        widths = np.asarray(width)[..., None] / values.shape[-1]
        hypots, ((signs,), *_) = ABSOLUTE.smoothed(widths, values)
        bends = widths**2 / hypots**3 if guess is None else (1 - signs * np.clip(2 * guess, -1.0, 1.0)) / hypots
        return hypots.sum(axis=-1) / 2, signs / 2, Curvature((bends / 2,))

    def smoothed(self, width: Any, matrices: Array) -> tuple[Array, Plane]:
        (values, vectors) = eigen(_dilated(matrices))
        height = matrices.shape[-2]
        value, slopes, _ = self._on_spectrum(width, values)
        return value, Plane((2 * with_spectrum(vectors, slopes)[..., :height, height:],))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, matrices: Array) -> Curvature:
        (values, vectors) = eigen(_dilated(matrices))
        height = matrices.shape[-2]
        aimed = None if guess is None else along_eigenvectors(vectors, _dilated(guess) / 2)
        _, (directions,), strengths = spectral_curvature(values, vectors, *self._on_spectrum(width, values, aimed)[1:])
        corners = directions.reshape(*directions.shape[:3], *vectors.shape[-2:])[..., :height, height:]
        return Curvature((), (2 * corners.reshape(*directions.shape[:3], -1),), strengths)

    def range(self, box: Box) -> Box:
        centre, radius = centre_and_radius(box)
        value = self.value(centre)
        spread = math.sqrt(self._counted(centre)) * radius
        return Box(np.fmax(value - spread, 0.0), value + spread)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return math.sqrt(self._counted(rates[0])) * frobenius(rates[0])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], matrix: Linear) -> Linear:
        ((height, width),) = shapes
        if self.nuclear:
            left = builder.symmetric(height)
            right = builder.symmetric(width)
            builder.bordered(left, matrix, right)
            return (diagonal_of(left).sums(height) + diagonal_of(right).sums(width)) * 0.5
        largest = builder.variables(1)
        builder.bordered(diagonal_matrix(largest.repeated(height)), matrix, diagonal_matrix(largest.repeated(width)))
        return largest

    def expression(self, matrices: cp.Expression) -> cp.Expression:
        return each_in_cvxpy(cp.normNuc if self.nuclear else cp.sigma_max, matrices)


def _dilated(matrices: Array) -> Array:
    height = matrices.shape[-2]
    size = sum(matrices.shape[-2:])
    dilated = np.zeros((*matrices.shape[:-2], size, size))
    dilated[..., :height, height:] = matrices
    dilated[..., height:, :height] = matrices.swapaxes(-1, -2)
    return dilated


@reads(cp.sigma_max, cp.normNuc)
def _singular_values(node: cp.Expression, reader: TreeReader) -> Tree:
    matrix = node.args[0]
    if matrix.ndim != 2:
        raise InvalidLoss(f"its {type(node).__name__} is of shape {matrix.shape}, and needs a matrix")
    if not matrix.size:
        return Tree(1, None, 0.0)
    return applied(SingularValues(type(node) is cp.normNuc), reader.read(matrix), shapes=(matrix.shape,))
