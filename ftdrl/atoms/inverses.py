"""The atoms of a positive definite matrix: log_det, matrix_frac and tr_inv."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.matrix_frac import MatrixFrac

from ftdrl.atoms.base import Curvature, Plane, Shape, each_in_cvxpy
from ftdrl.atoms.logarithms import NEGATIVE_LOG
from ftdrl.atoms.rules import TreeReader, reads
from ftdrl.atoms.spectral import (
    MatrixAtom,
    centre_and_radius,
    eigen,
    frobenius,
    of_symmetric,
    spectral_curvature,
    symmetric_part,
    with_spectrum,
)
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear, diagonal_matrix, diagonal_of
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.batches import Box


def _least_eigenvalue(box: Box) -> Array:
    """A lower bound over the box, or zero."""
    centre, radius = centre_and_radius(box)
    return np.fmax(eigen(centre)[0][..., 0] - radius, 0.0)


@dataclass(frozen=True)
class NegativeLogDet(MatrixAtom):
    name = "NegativeLogDet"
    restricted = True

    def value(self, matrices: Array) -> Array:
        return NEGATIVE_LOG.value(eigen(matrices)[0]).sum(axis=-1)

    def minorant(self, matrices: Array) -> Plane:
        values, vectors = eigen(matrices)
        return Plane((with_spectrum(vectors, -1 / values),), (NEGATIVE_LOG.value(values) + 1).sum(axis=-1))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, matrices: Array) -> Curvature:
        values, vectors = eigen(matrices)
        return spectral_curvature(values, vectors, -1 / values, Curvature((values**-2.0,)))

    def range(self, box: Box) -> Box:
        centre, radius = centre_and_radius(box)
        values = eigen(centre)[0]
        return Box(*(NEGATIVE_LOG.value(values + side[..., None]).sum(axis=-1) for side in (radius, -radius)))

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        return math.sqrt(rates[0].shape[-1]) * frobenius(rates[0]) / _least_eigenvalue(boxes[0])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], matrix: Linear) -> Linear:
        order = shapes[0][0]
        rows, columns = np.tril_indices(order)
        triangle = builder.variables(rows.size).placed(rows * order + columns, order**2)
        builder.bordered(matrix, triangle, diagonal_matrix(diagonal_of(triangle)))
        return NEGATIVE_LOG.epigraph(builder, ((),), diagonal_of(triangle)).sums(order)

    def domain(self, builder: Builder, shapes: tuple[Shape, ...], matrix: Linear) -> None:
        builder.semidefinite(matrix)

    def expression(self, matrices: cp.Expression) -> cp.Expression:
        return -each_in_cvxpy(cp.log_det, matrices)


@dataclass(frozen=True)
class MatrixFraction(MatrixAtom):
    """The trace of top' inverse(bottom) top."""

    name = "MatrixFraction"
    restricted = True

    def value(self, top: Array, bottom: Array) -> Array:
        values, vectors = eigen(bottom)
        total = (((vectors.swapaxes(-1, -2) @ top) ** 2).sum(axis=-1) / values).sum(axis=-1)
        return np.where(values[..., 0] <= 0, np.inf, total)

    def minorant(self, top: Array, bottom: Array) -> Plane:
        """Completing the square shows that any `solved` gives one, however roughly it was found."""
        values, vectors = eigen(bottom)
        solved = with_spectrum(vectors, 1 / values) @ top
        return Plane((2 * solved, -solved @ solved.swapaxes(-1, -2)))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, top: Array, bottom: Array) -> Curvature:
        """Twice the squared norm of inverse(root of bottom) @ (change in top - change in bottom @ solved)."""
        (values, vectors) = eigen(bottom)
        solved = plane.multipliers[0] / 2
        root = np.broadcast_to(with_spectrum(vectors, values**-0.5), solved.shape[:2] + bottom.shape[2:])
        shape = (*solved.shape[:2], solved.shape[2] * solved.shape[3], -1)
        on_top = np.einsum("bcij,kl->bcikjl", root, np.eye(solved.shape[3])).reshape(shape)
        on_bottom = -np.einsum("bcij,bclk->bcikjl", root, solved).reshape(shape)
        return Curvature((), (on_top, on_bottom), np.full(on_top.shape[:3], 2.0))

    def range(self, top: Box, bottom: Box) -> Box:
        (upper, upper_radius) = centre_and_radius(top)
        (lower, lower_radius) = centre_and_radius(bottom)
        least = _least_eigenvalue(bottom)
        root = np.sqrt(self.value(upper, lower)) + upper_radius / np.sqrt(least)
        most = root**2 * (1 + lower_radius / least)
        return Box(np.zeros(most.shape), most)

    def lipschitz(self, boxes: list[Box], rates: list[Array]) -> Array:
        solved = frobenius(boxes[0].farthest) / _least_eigenvalue(boxes[1])
        return 2 * solved * frobenius(rates[0]) + solved**2 * frobenius(rates[1])

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], top: Linear, bottom: Linear) -> Linear:
        width = shapes[0][1]
        height = builder.symmetric(width)
        builder.bordered(bottom, top, height)
        return diagonal_of(height).sums(width)

    def domain(self, builder: Builder, shapes: tuple[Shape, ...], top: Linear, bottom: Linear) -> None:
        builder.semidefinite(bottom)

    def expression(self, top: cp.Expression, bottom: cp.Expression) -> cp.Expression:
        return each_in_cvxpy(MatrixFrac, top, bottom)


@reads(cp.log_det)
def _log_det(node: cp.Expression, reader: TreeReader) -> Tree:
    """cvxpy takes the symmetric part, in the value and the conic form alike."""
    shape = node.args[0].shape
    return -applied(NegativeLogDet(), symmetric_part(reader.read(node.args[0]), shape), shapes=(shape,))


def _fraction(top: Tree, bottom: cp.Expression, reader: TreeReader) -> Tree:
    shapes = ((bottom.shape[0], top.size // bottom.shape[0]), bottom.shape)
    return of_symmetric(bottom, reader, lambda symmetric: applied(MatrixFraction(), top, symmetric, shapes=shapes))


@reads(MatrixFrac)
def _matrix_frac(node: cp.Expression, reader: TreeReader) -> Tree:
    return _fraction(reader.read(node.args[0]), node.args[1], reader)


@reads(cp.tr_inv)
def _trace_of_inverse(node: cp.Expression, reader: TreeReader) -> Tree:
    return _fraction(Tree.constant(np.eye(node.args[0].shape[0])), node.args[0], reader)
