"""Reads a user's constraints, and those hidden in the variable's attributes, into numbers and formulas."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero

from ftdrl.arrays import Array, Matrix, stored_entries, to_sparse
from ftdrl.conic.formula import Formula, signed
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.affine import read_affine
from ftdrl.expressions.coefficients import require_finite
from ftdrl.expressions.convexity import require_convex
from ftdrl.expressions.tree import Scope, build, freeze
from ftdrl.storage.codec import storable

_SUPPORTED_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}


@storable
@dataclass(frozen=True)
class Constraints:
    """lower <= x <= upper, rows @ x <= limits, equalities @ x = levels, and each curved formula <= 0."""

    lower: Array
    upper: Array
    rows: Array
    limits: Array
    equalities: Array
    levels: Array
    curved: tuple[Formula, ...]

    def __bool__(self) -> bool:
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return bool(bounded or self.limits.size or self.levels.size or self.curved)

    def written_in(self, x: cp.Variable) -> list[cp.Constraint]:
        low, high = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        written = [formula.written_in(x) <= 0 for formula in self.curved]
        if low.size:
            written.append(x[low] >= self.lower[low])
        if high.size:
            written.append(x[high] <= self.upper[high])
        if self.limits.size:
            written.append(self.rows @ x <= self.limits)
        if self.levels.size:
            written.append(self.equalities @ x == self.levels)
        return written


def variable_sign(x: cp.Variable) -> int:
    return 1 if x.is_nonneg() else -1 if x.is_nonpos() else 0


def read_constraints(x: cp.Variable, constraints: Iterable[cp.Constraint]) -> Constraints:
    dim, sign = x.size, variable_sign(x)
    lower, upper = _attribute_bounds(x)
    rows: list[tuple[Array, float]] = []
    equalities: list[tuple[Array, float]] = []
    curved = []
    listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    for number, constraint in enumerate(listed, start=1):
        try:
            for expression, is_equality in _normal_form(constraint):
                affine = read_affine(expression, Scope(x, dim))
                if affine is None:
                    tree = freeze(expression, Scope(x, dim))
                    if is_equality:
                        raise InvalidLoss("an equality must be affine on both sides")
                    require_convex(build(tree, signed(x, sign)))
                    curved.append(Formula(tree, dim, sign))
                    continue
                matrix = to_sparse((expression.size, dim) if affine.matrix is None else affine.matrix)
                limits = -affine.offsets(expression.size)
                require_finite(stored_entries(matrix))
                require_finite(limits if is_equality else limits[limits != math.inf])
                if is_equality:
                    equalities += zip(matrix.toarray(), limits)
                else:
                    rows += _take_bounds(matrix, limits, lower, upper)
        except InvalidLoss as error:
            raise FtdrlError(f"Constraint {number} cannot be used: {error}.") from None
    for index in np.flatnonzero(lower == upper):
        equalities.append(((np.arange(dim) == index) * 1.0, lower[index]))
    return Constraints(lower, upper, *_stacked(rows, dim), *_stacked(equalities, dim), tuple(curved))


def _stacked(pairs: list[tuple[Array, float]], dim: int) -> tuple[Array, Array]:
    return np.array([row for row, _ in pairs]).reshape(-1, dim), np.array([value for _, value in pairs], float)


def _attribute_bounds(x: cp.Variable) -> tuple[Array, Array]:
    for name, value in x.attributes.items():
        if name not in _SUPPORTED_ATTRIBUTES and value is not None and value is not False:
            raise FtdrlError(f"The variable is declared {name}; the decision must be real and continuous.")
    sides = [getattr(side, "value", side) for side in x.bounds or (-math.inf, math.inf)]
    if any(side is None for side in sides):
        raise FtdrlError("A bound of the variable is a Parameter with no value; assign one first.")
    lower, upper = (np.broadcast_to(side, x.shape).astype(float) for side in sides)
    if x.is_nonneg():
        lower = np.maximum(lower, 0.0)
    if x.is_nonpos():
        upper = np.minimum(upper, 0.0)
    return lower, upper


def _take_bounds(matrix: Matrix, limits: Array, lower: Array, upper: Array) -> list[tuple[Array, float]]:
    """Move the rows with one entry into `lower` and `upper`, and return the others that can bind."""
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    first = matrix.indptr[:-1][counts == 1]
    columns, entries = matrix.indices[first], matrix.data[first]
    edges = limits[counts == 1] / entries
    np.minimum.at(upper, columns[entries > 0], edges[entries > 0])
    np.maximum.at(lower, columns[entries < 0], edges[entries < 0])
    general = np.flatnonzero(((counts > 1) & (limits < math.inf)) | ((counts == 0) & (limits < 0)))
    return list(zip(matrix[general].toarray(), limits[general]))


def _normal_form(constraint: cp.Constraint) -> Iterator[tuple[cp.Expression, bool]]:
    """Expressions that must be <= 0, or = 0 where the flag is set."""
    if isinstance(constraint, Equality | Zero):
        yield constraint.expr, True
    elif isinstance(constraint, Inequality | NonPos):
        yield constraint.expr, False
    elif isinstance(constraint, NonNeg):
        yield -constraint.expr, False
    elif isinstance(constraint, PSD):
        yield cp.lambda_max(-(constraint.expr + constraint.expr.T) / 2), False
    elif isinstance(constraint, SOC):
        limit, vectors = constraint.args
        yield cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim == 2 else None) - limit, False
    elif isinstance(constraint, ExpCone):
        first, second, third = constraint.args
        yield first + cp.rel_entr(second, third), False
    elif isinstance(constraint, PowCone3D):
        first, second, third = (cp.vec(arg, order="C") for arg in constraint.args)
        for i, alpha in enumerate(np.broadcast_to(np.ravel(constraint.alpha.value), first.shape)):
            mean = cp.geo_mean(cp.hstack([first[i], second[i]]), [alpha, 1 - alpha], approx=False)
            yield cp.abs(third[i]) - mean, False
    else:
        raise InvalidLoss(f"it is a {type(constraint).__name__}; write it with <=, >=, == or >> in x")
