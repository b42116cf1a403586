"""What the atoms of a matrix share: decompositions that never raise, and the symmetry that cvxpy demands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Atom, Curvature, Plane, Shape, between
from ftdrl.atoms.rules import NotConvex, TreeReader, positions
from ftdrl.atoms.tree import Branch, Tree, applied
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import Array, from_entries, nonzero_entries
from ftdrl.numerics.batches import Box, lengths
from ftdrl.support.limits import EQUALITY_TOLERANCE


def _guarded(decompose: Callable[[Array], Any], matrices: Array) -> list[Array]:
    """LAPACK refuses a whole batch for one NaN. Here only that matrix's results are NaN."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    parts = list(decompose(np.where(finite[..., None, None], matrices, 0.0)))
    for part in parts:
        part[~finite] = np.nan
    return parts


def eigen(matrices: Array) -> list[Array]:
    """Values in rising order, and vectors in columns."""
    return _guarded(np.linalg.eigh, matrices)


def singular(matrices: Array) -> list[Array]:
    return _guarded(lambda finite: np.linalg.svd(finite, full_matrices=False), matrices)


def with_spectrum(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def frobenius(matrices: Array) -> Array:
    return lengths(matrices.reshape(*matrices.shape[:-2], -1))


def centre_and_radius(box: Box) -> tuple[Array, Array]:
    """Within the box, no eigenvalue or singular value is further than the radius from the centre's."""
    return (box.low + box.high) / 2, frobenius(box.high - box.low) / 2


def along_eigenvectors(vectors: Array, matrices: Array) -> Array:
    """The diagonal of each matrix in the basis of these eigenvectors."""
    return (vectors * (matrices @ vectors)).sum(axis=-2)


def spectral_curvature(values: Array, vectors: Array, slopes: Array, on_spectrum: Curvature) -> Curvature:
    """Of a symmetric function of a matrix's eigenvalues, from its slopes and Hessian in those."""
    order = values.shape[-1]
    i, j = np.triu_indices(order)
    products = (
        (vectors[..., :, None, i] * vectors[..., None, :, j])
        .reshape(*values.shape[:2], order * order, -1)
        .swapaxes(-1, -2)
    )
    own = on_spectrum.diagonals[0] if on_spectrum.diagonals else np.zeros(values.shape)
    rises = slopes[..., j] - slopes[..., i]
    runs = values[..., j] - values[..., i]
    # Turning two eigenvectors into each other has the divided difference of the slopes, or its limit.
    apart = runs > 1e-10 * np.abs(values).max(axis=-1, keepdims=True)
    strengths = np.where(apart, rises / np.where(apart, runs, 1.0), own[..., i]) * np.where(i == j, 1.0, 2.0)
    products = (
        products + products.reshape(*products.shape[:3], order, order).swapaxes(-1, -2).reshape(products.shape)
    ) / 2
    if on_spectrum.strengths is None:
        return Curvature((), (products,), strengths)
    mixed = on_spectrum.directions[0] @ products[:, :, i == j]
    return Curvature(
        (), (np.concatenate([products, mixed], axis=2),), np.concatenate([strengths, on_spectrum.strengths], axis=2)
    )


class MatrixAtom(Atom):
    """It is monotone in no entry, so its arguments are affine. A decomposition rounds relative to the whole matrix."""

    def multiplier_sizes(self, multipliers: Array, entries: Array) -> Array:
        return np.broadcast_to(frobenius(multipliers)[..., None, None], multipliers.shape)

    def slopes(self, *boxes: Box) -> tuple[Box, ...]:
        return tuple(between(-np.inf, np.inf, box) for box in boxes)


@dataclass(frozen=True)
class Vanishes(Atom):
    """Zero where its argument is, and infinite elsewhere: the part of a domain that is an equality."""

    name = "Vanishes"
    is_smoothable = False
    restricted = True

    def value(self, r: Array) -> Array:
        return np.where(np.abs(r) <= EQUALITY_TOLERANCE, 0.0, np.inf)

    def minorant(self, r: Array) -> Plane:
        return Plane((np.zeros(r.shape),))

    def range(self, box: Box) -> Box:
        return between(0.0, 0.0, box)

    def slopes(self, box: Box) -> tuple[Box, ...]:
        return (between(-np.inf, np.inf, box),)

    def epigraph(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> Linear:
        self.domain(builder, shapes, r)
        return Linear.constant(np.zeros(r.size))

    def domain(self, builder: Builder, shapes: tuple[Shape, ...], r: Linear) -> None:
        builder.zero(r)

    def expression(self, r: cp.Expression) -> cp.Expression:
        return cp.Constant(np.zeros(r.shape))


def symmetric_part(matrices: Tree, shape: Shape) -> Tree:
    return matrices.plus(matrices.take(positions(shape).swapaxes(-1, -2))).scaled(0.5)


def of_symmetric(node: cp.Expression, reader: TreeReader, function: Callable[[Tree], Tree]) -> Tree:
    """A function of the matrices `node`, with their symmetry as part of its domain."""
    matrices = reader.read(node)
    if matrices.branches:
        raise NotConvex
    result = function(symmetric_part(matrices, node.shape))
    skew = _skew(matrices, node.shape)
    if not skew.size:
        return result
    domain = [Branch(np.zeros((result.size, skew.size)), call) for _, call in applied(Vanishes(), skew).branches]
    return result._replace(branches=(*result.branches, *domain))


def _skew(matrices: Tree, shape: Shape) -> Tree:
    """The differences across the diagonal, each scaled to one, without those that are only rounding.

    B @ S @ B.T differs from its transpose by noise, which as an equality would cut off real points.
    """
    above, below = np.triu_indices(shape[-1], 1)
    upper, lower = (matrices.take(positions(shape)[..., i, j]) for i, j in ((above, below), (below, above)))
    skew = upper.plus(-lower)
    real = _is_real(skew.offsets, upper.offsets, np.abs(matrices.offsets).max())
    offsets = np.where(real, skew.offsets, 0.0)
    sizes = np.zeros(skew.size)
    coefficients = None
    if matrices.matrix is not None and (entries := nonzero_entries(skew.matrix))[0].size:
        (rows, columns, values) = entries
        largest = np.zeros(matrices.matrix.shape[1])
        np.maximum.at(largest, nonzero_entries(matrices.matrix)[1], np.abs(nonzero_entries(matrices.matrix)[2]))
        real = _is_real(values, upper.matrix[rows, columns], largest[columns])
        coefficients = from_entries(rows[real], columns[real], values[real], skew.matrix.shape)
        np.maximum.at(sizes, rows[real], np.abs(values[real]))
    if offsets[sizes == 0].any():
        raise InvalidLoss("a matrix in it must be symmetric, and no x makes it so; write (S + S.T) / 2")
    kept = np.flatnonzero(sizes)
    return Tree(skew.size, coefficients, offsets).take(kept).scaled(1 / sizes[kept])


def _is_real(differences: Array, entries: Array, largest: Array | float) -> Array:
    """Beyond the tolerance of the entries themselves, and beyond what rounding the largest could leave."""
    return np.abs(differences) > np.maximum(EQUALITY_TOLERANCE * np.abs(entries), 1e-13 * largest)
