"""square, huber, quad_over_lin (and so sum_squares) and quad_form."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.quad_form import QuadForm

from ftdrl.atoms.base import Atom, Curvature, Plane, ScalarFunction, Shape, Steadiness, Univariate, each_in_cvxpy
from ftdrl.atoms.kinks import ABSOLUTE, MAXIMUM
from ftdrl.atoms.norms import Norm
from ftdrl.atoms.rules import NotConvex, TreeReader, grouped, reads, reduced
from ftdrl.atoms.tree import Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import EPS, Array, Diagonal, norm, to_dense
from ftdrl.numerics.batches import Box, product_range


@dataclass(frozen=True)
class Square(Univariate, ScalarFunction):
    name = "Square"
    least = minimiser = 0.0

    def value(self, r: Array) -> Array:
        return r * r

    def slope(self, r: Array) -> Array:
        return r + r

    def curvature(self, r: Array) -> Array:
        return np.full(r.shape, 2.0)

    def point_of_slope(self, slope: Array) -> Array:
        return slope / 2

    def of_number(self, r: float) -> tuple[float, float]:
        return r * r, r + r

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(0.0)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        height = builder.variables(r.size)
        builder.rotated(height, 1.0, r)
        return height

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.square(r)


@dataclass(frozen=True)
class SquaredHinge(Square):
    name = "SquaredHinge"

    def value(self, r: Array) -> Array:
        return np.maximum(r, 0.0) ** 2

    def slope(self, r: Array) -> Array:
        return 2 * np.maximum(r, 0.0)

    def curvature(self, r: Array) -> Array:
        return 2.0 * (r > 0)

    def of_number(self, r: float) -> tuple[float, float]:
        return super().of_number(max(r, 0.0))

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(0.0, np.abs(r))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        above = builder.variables(r.size)
        builder.nonnegative(above - r)
        return super().epigraph(builder, shapes, above)

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.square(cp.pos(r))


@dataclass(frozen=True)
class Huber(Square):
    """cvxpy's Huber function with M = 1."""

    name = "Huber"

    def value(self, r: Array) -> Array:
        size = np.abs(r)
        inner = np.minimum(size, 1.0)
        return inner * (size + size - inner)

    def slope(self, r: Array) -> Array:
        return 2 * np.minimum(np.maximum(r, -1.0), 1.0)

    def curvature(self, r: Array) -> Array:
        return 2.0 * (np.abs(r) < 1)

    def of_number(self, r: float) -> tuple[float, float]:
        inner = min(max(r, -1.0), 1.0)
        return inner * (r + r - inner), inner + inner

    def steadiness(self, r: Array) -> Steadiness:
        return Steadiness(0.0, np.abs(np.abs(r) - 1))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        inner = builder.variables(r.size)
        return super().epigraph(builder, shapes, inner) + ABSOLUTE.epigraph(builder, shapes, r - inner) * 2.0

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.huber(r, 1)


@dataclass(frozen=True)
class SumOfSquares(Atom):
    name = "SumOfSquares"

    def value(self, entries: Array) -> Array:
        return (entries * entries).sum(axis=-1)

    def minorant(self, entries: Array) -> Plane:
        return Plane((2 * entries,), -self.value(entries))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        return Curvature((np.full(entries.shape, 2.0),))

    def range(self, box: Box) -> Box:
        return Box(self.value(box.nearest), self.value(box.farthest))

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (Box(2 * box.low, 2 * box.high),)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        height = builder.variables(entries.size // shapes[0][0])
        builder.rotated(height, 1.0, entries)
        return height

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return cp.sum_squares(entries, axis=1)


@dataclass(frozen=True)
class SquaresOver(Atom):
    """The sum of squares over a divisor that varies, and is positive."""

    name = "SquaresOver"
    restricted = True

    def floors(self) -> tuple[float, ...]:
        return (-math.inf, 0.0)

    def value(self, entries: Array, divisor: Array) -> Array:
        return np.where(divisor <= 0, np.inf, SUM_OF_SQUARES.value(entries) / divisor)

    def minorant(self, entries: Array, divisor: Array) -> Plane:
        ratios = entries / divisor[..., None]
        return Plane((2 * ratios, -SUM_OF_SQUARES.value(ratios)))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array, divisor: Array) -> Curvature:
        ratios = plane.multipliers[0] / 2
        each = np.broadcast_to(np.eye(ratios.shape[2]), (1, *ratios.shape[1:], ratios.shape[2]))
        return Curvature((), (each, -ratios[..., None]), np.broadcast_to(2 / divisor[..., None], ratios.shape))

    def range(self, entries: Box, divisor: Box) -> Box:
        least = SUM_OF_SQUARES.value(entries.nearest) / divisor.above(0.0).high
        return Box(np.fmax(least, 0.0), self.value(entries.farthest, divisor.low))

    def slopes(self, entries: Box, divisor: Box) -> tuple[Box, ...]:
        least = np.abs(divisor.above(0.0).low)
        falling, rising = (
            np.where(side > 0, 2 * side / least[..., None], 0.0) for side in (-entries.low, entries.high)
        )
        steepest = SUM_OF_SQUARES.value(entries.farthest) / least**2
        return Box(-falling, rising), Box(-steepest, np.zeros(steepest.shape))

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear, divisor: Linear) -> Linear:
        height = builder.variables(divisor.size)
        builder.rotated(height, divisor, entries)
        return height

    def expression(self, entries: cp.Expression, divisor: cp.Expression) -> cp.Expression:
        return each_in_cvxpy(cp.quad_over_lin, entries, divisor)


@dataclass(frozen=True, eq=False)
class QuadraticForm(Atom):
    """entries' matrix entries, for a symmetric matrix that is semidefinite to rounding."""

    name = "QuadraticForm"
    matrix: Array

    @cached_property
    def factor(self) -> Array:
        """F, with F'F the matrix. cvxpy's test rejects large singular matrices and accepts small indefinite ones."""
        diagonal = self.matrix.diagonal()
        # Equilibrating keeps a small, real eigenvalue from being cut as noise beside a large one.
        scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(self.matrix).max()))
        values, vectors = np.linalg.eigh(self.matrix / np.outer(scale, scale))
        noise = 8 * len(values) * EPS * np.abs(values).max()
        if values[0] < -noise:
            raise InvalidLoss(
                "the matrix of its quad_form is indefinite, so the loss is not convex; "
                "if it should be F.T @ F, write cp.sum_squares(F @ x)"
            )
        keep = values > noise / 8
        return np.ascontiguousarray((vectors[:, keep] * np.sqrt(values[keep])).T * scale)

    @cached_property
    def factor_error(self) -> float:
        """A bound on the 2-norm of F'F less the matrix."""
        return norm((self.matrix - self.factor.T @ self.factor).ravel()) + EPS * norm(self.matrix.ravel())

    def value(self, entries: Array) -> Array:
        return SUM_OF_SQUARES.value(entries @ self.factor.T)

    def minorant(self, entries: Array) -> Plane:
        # From the matrix itself, whose zeros and signs are exact.
        return Plane((2 * entries @ self.matrix,), -self.value(entries))

    def hessian(self, width: Any, plane: Plane, guess: Array | None, entries: Array) -> Curvature:
        return Curvature((), (self.factor[None, None],), np.full((1, 1, len(self.factor)), 2.0))

    def multiplier_sizes(self, multipliers: Array, entries: Array) -> Array:
        return 2 * np.abs(entries) @ np.abs(self.matrix)

    def range(self, box: Box) -> Box:
        least, most = SUM_OF_SQUARES.range(product_range(self.factor, box))
        return Box(least, most + self.factor_error * SUM_OF_SQUARES.value(box.farthest))

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (product_range(2 * self.matrix, box),)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], entries: Linear) -> Linear:
        return SUM_OF_SQUARES.epigraph(builder, (self.factor.shape[:1],), entries.after(self.factor))

    def expression(self, entries: cp.Expression) -> cp.Expression:
        return each_in_cvxpy(lambda row: cp.quad_form(row, self.matrix, assume_PSD=True), entries)


SQUARE = Square()
SQUARED_HINGE = SquaredHinge()
HUBER = Huber()
SUM_OF_SQUARES = SumOfSquares()


def squared(base: Tree) -> Tree:
    """The square of an absolute value, a 2-norm or a hinge is smooth, and is read as such."""
    if base.branches and (only := base.only_call) is not None:
        factor, call = only
        if call.atom is ABSOLUTE:
            return squared(call.args[0]).scaled(factor * factor)
        if call.atom == Norm(2.0):
            return applied(SUM_OF_SQUARES, call.args[0], shapes=call.shapes).scaled(factor * factor)
        if call.atom is MAXIMUM and len(call.args) == 2 and any(zero := [arg.is_zero for arg in call.args]):
            return applied(SQUARED_HINGE, call.args[zero[0]]).scaled(factor * factor)
    return applied(SQUARE, base)


@reads(cp.huber)
def _huber(node: cp.Expression, reader: TreeReader) -> Tree:
    width = np.asarray(reader.constant(node.M), dtype=float).item()
    residual = reader.read(node.args[0])
    if width == math.inf:
        return squared(residual)
    if width == 1:
        return applied(HUBER, residual)
    return applied(HUBER, residual.scaled(1 / width if width else 1.0)).scaled(width * width)


@reads(cp.quad_over_lin)
def _quad_over_lin(node: cp.Expression, reader: TreeReader) -> Tree:
    (entries, width) = grouped(node, reader)
    divisor = reader.read(node.args[1])
    if not width:
        entries = Tree(node.size, None, 0.0)
        width = 1
    if not divisor.is_constant:
        return applied(SquaresOver(), entries, divisor.take(np.zeros(node.size, dtype=int)), shapes=((width,), ()))
    if not 0 < divisor.offsets.item() < math.inf:
        raise InvalidLoss("the divisor of its quad_over_lin is not a positive number")
    return reduced(SUM_OF_SQUARES, entries, width).scaled(1 / divisor.offsets.item())


@reads(QuadForm)
def _quad_form(node: cp.Expression, reader: TreeReader) -> Tree:
    entries = reader.read(node.args[0])
    matrix = reader.constant(node.args[1])
    if matrix is None:
        raise NotConvex
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise InvalidLoss("the matrix of its quad_form holds NaN or infinity")
    diagonal = np.array(matrix.diagonal(), dtype=float)
    sign = 1.0 if diagonal.sum() >= 0 else -1.0
    if _nonzeros(matrix) == np.count_nonzero(diagonal) and (sign * diagonal >= 0).all():
        return reduced(SUM_OF_SQUARES, entries.after(Diagonal(np.sqrt(sign * diagonal))), entries.size).scaled(sign)
    dense = sign * to_dense(matrix)
    atom = QuadraticForm((dense + dense.T) / 2)
    _ = atom.factor  # Refuses an indefinite matrix now.
    return reduced(atom, entries, entries.size).scaled(sign)


def _nonzeros(matrix: Any) -> int:
    return sp.csr_array(matrix, copy=True).count_nonzero() if sp.issparse(matrix) else int(np.count_nonzero(matrix))
