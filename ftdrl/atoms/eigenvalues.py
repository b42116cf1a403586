"""lambda_max and lambda_sum_largest, and through them lambda_min, lambda_sum_smallest and semidefinite constraints."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Curvature, Plane, Shape, each_in_cvxpy
from ftdrl.atoms.ordered import SortedSum
from ftdrl.atoms.rules import TreeReader, positions, reads
from ftdrl.atoms.spectral import (
    MatrixAtom,
    along_eigenvectors,
    centre_and_radius,
    eigen,
    frobenius,
    of_symmetric,
    spectral_curvature,
    with_spectrum,
)
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear, diagonal_matrix, diagonal_of
from ftdrl.numerics.arrays import Array, norm
from ftdrl.numerics.batches import Box


@dataclass(frozen=True)
class LargestEigenvalues(MatrixAtom):
    """The sum of the k largest eigenvalues of a symmetric matrix of this order."""

    name = "LargestEigenvalues"
    is_kinked = True
    k: float
    order: int

    @cached_property
    def _on_spectrum(self) -> SortedSum:
        return SortedSum.of_largest(self.k, self.order)

    def value(self, matrices: Array) -> Array:
        return self._on_spectrum.value(eigen(matrices)[0])

    def minorant(self, matrices: Array) -> Plane:
        return Plane((with_spectrum(eigen(matrices)[1], self._on_spectrum.weights[::-1]),))

    def smoothed(self, width: Any, matrices: Array) -> tuple[Array, Plane]:
        values, vectors = eigen(matrices)
        value, plane = self._on_spectrum.smoothed(width, values)
        return value, Plane((with_spectrum(vectors, plane.multipliers[0]),))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, matrices: Array) -> Curvature:
        values, vectors = eigen(matrices)
        inner = self._on_spectrum.smoothed(width, values)[1]
        aimed = None if guess is None else along_eigenvectors(vectors, guess)
        return spectral_curvature(
            values, vectors, inner.multipliers[0], self._on_spectrum.hessian(width, inner, aimed, values)
        )

    def range(self, box: Box) -> Box:
        centre, radius = centre_and_radius(box)
        value = self.value(centre)
        spread = norm(self._on_spectrum.weights) * radius
        return Box(value - spread, value + spread)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return norm(self._on_spectrum.weights) * frobenius(rates[0])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], matrices: Linear) -> Linear:
        each = positions((matrices.size // self.order**2, self.order**2))
        return Linear.joined([self._epigraph_of_one(builder, matrices[members]) for members in each])

    def _epigraph_of_one(self, builder: Builder, matrix: Linear) -> Linear:
        total = Linear.constant(np.zeros(1))
        for k, weight in self._on_spectrum.levels():
            if k == self.order:
                total += diagonal_of(matrix).sums(k) * weight
                continue
            threshold = builder.variables(1)
            room = diagonal_matrix(threshold.repeated(self.order)) - matrix
            total = total + threshold * (k * weight)
            if k > 1:
                excess = builder.symmetric(self.order)
                builder.semidefinite(excess)
                room = room + excess
                total = total + diagonal_of(excess).sums(self.order) * weight
            builder.semidefinite(room)
        return total

    def expression(self, matrices: cp.Expression) -> cp.Expression:
        if self.k == 1:
            return each_in_cvxpy(cp.lambda_max, matrices)
        return each_in_cvxpy(lambda matrix: cp.lambda_sum_largest(matrix, self.k), matrices)


@reads(cp.lambda_max, cp.lambda_sum_largest)
def _largest_eigenvalues(node: cp.Expression, reader: TreeReader) -> Tree:
    order = node.args[0].shape[-1]
    atom = LargestEigenvalues(float(min(getattr(node, "k", 1), order)), order)
    return of_symmetric(node.args[0], reader, lambda matrices: applied(atom, matrices, shapes=((order, order),)))
