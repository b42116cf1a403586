"""Reads a user's constraints, and those hidden in the variable's attributes, into numbers and formulas."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero

from ftdrl.arrays import Array, Matrix, canonical, to_sparse
from ftdrl.atoms.tree import Tree
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import NOT_FINITE, FtdrlError, InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.ranges import span_of_orthant
from ftdrl.expressions.reader import Reader, too_deep

_SUPPORTED_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}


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

    def slack_forms(self, builder: Builder, lower: Array) -> Linear:
        """Above `lower`, below `upper`, the rows, then the curved. A bound that is missing has an infinite offset."""
        linear = [builder.x - lower, -builder.x + self.upper, -builder.x.after(self.rows) + self.limits]
        return Linear.joined([*linear, *(-formula.epigraph(builder) for formula in self.curved)])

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


def reader_for(x: cp.Variable) -> Reader:
    """For what defines X, where only the variable's declared sign is known."""
    return Reader(x, x.size, span_of_orthant(variable_sign(x)))


def read_constraints(
    x: cp.Variable, constraints: Iterable[cp.Constraint], implied: Iterable[tuple[Tree, bool]] = ()
) -> Constraints:
    """`implied` are affine trees that are <= 0 too, or = 0 where the flag is set."""
    lower, upper = _attribute_bounds(x)
    rows: list[tuple[Array, float]] = []
    equalities: list[tuple[Array, float]] = []
    curved: list[Formula] = []

    def add_linear(tree: Tree, is_equality: bool) -> None:
        matrix = canonical(to_sparse((tree.size, x.size) if tree.matrix is None else tree.matrix))
        limits = -tree.offsets
        if not (np.isfinite(matrix.data).all() and np.isfinite(limits[is_equality | (limits != math.inf)]).all()):
            raise InvalidLoss(NOT_FINITE)
        if is_equality:
            equalities.extend(zip(matrix.toarray(), limits))
        else:
            rows.extend(_take_bounds(matrix, limits, lower, upper))

    def add(expression: cp.Expression, is_equality: bool) -> None:
        reader = reader_for(x)
        tree = reader.read(expression)
        if not tree.branches:
            return add_linear(tree, is_equality)
        if is_equality:
            raise InvalidLoss("an equality must be affine on both sides")
        # An entry with an infinite limit holds wherever it is defined.
        unlimited = tree.offsets == -math.inf
        if unlimited.any():
            tree = tree._replace(offset=np.where(unlimited, 0.0, tree.offsets)).scaled(1.0 * ~unlimited)
            tree = tree.shifted(-1.0 * unlimited)
        curved.append(reader.convex(tree))
        for part, vanishes in curved[-1].linear_domain():
            if vanishes:
                add_linear(part, True)

    listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    for number, constraint in enumerate(listed, start=1):
        try:
            with np.errstate(all="ignore"):
                for expression, is_equality in _normal_form(constraint):
                    add(expression, is_equality)
        except (InvalidLoss, RecursionError) as error:
            reason = error if isinstance(error, InvalidLoss) else too_deep()
            raise FtdrlError(f"Constraint {number} cannot be used: {reason}.") from None
    for tree, is_equality in implied:
        add_linear(tree, is_equality)
    for index in np.flatnonzero(lower == upper):
        equalities.append(((np.arange(x.size) == index) * 1.0, lower[index]))
    return Constraints(lower, upper, *_stacked(rows, x.size), *_stacked(equalities, x.size), tuple(curved))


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
        yield cp.lambda_max(-(constraint.expr + cp.swapaxes(constraint.expr, -1, -2)) / 2), False
    elif isinstance(constraint, SOC):
        limit, vectors = constraint.args
        norms = cp.pnorm(vectors, 2, axis=constraint.axis if vectors.ndim >= 2 else None)
        yield norms - cp.reshape(limit, norms.shape, order="F"), False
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
