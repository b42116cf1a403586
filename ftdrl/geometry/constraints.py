"""Reads a user's constraints, and those hidden in the variables' attributes, into numbers and formulas."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, NonPos, PowCone3D, Zero

from ftdrl.atoms.tree import Tree
from ftdrl.conic.builder import Builder, Linear
from ftdrl.exceptions import NOT_FINITE, FtdrlError, InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.naming import describe
from ftdrl.expressions.ranges import span_of_box
from ftdrl.expressions.reader import Reader, too_deep
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.spellings import without_kinks
from ftdrl.numerics.arrays import (
    Array,
    Matrix,
    coordinate_rows,
    nonzero_entries,
    stacked_rows,
    take_rows,
    to_dense,
    to_sparse,
)
from ftdrl.numerics.batches import Box

_DECLARATION = "a variable's declaration"


@dataclass(frozen=True)
class Constraints:
    """lower <= x <= upper, rows @ x <= limits, equalities @ x = levels, and each curved formula <= 0.

    The two matrices are sparse if they are wide and mostly zeros.
    `origins` has, for each of those inequalities in turn, the position in `names` of the constraint that it came from.
    """

    lower: Array
    upper: Array
    rows: Matrix
    limits: Array
    equalities: Matrix
    levels: Array
    curved: tuple[Formula, ...]
    names: tuple[str, ...]
    origins: Array

    @classmethod
    def none(cls, dim: int) -> "Constraints":
        """Its arrays take no room, however wide x is."""
        nothing = (np.zeros((0, dim)), np.zeros(0))
        return cls(*_unbounded(dim), *nothing, *nothing, (), (_DECLARATION,), np.broadcast_to(0, 2 * dim))

    def __reduce__(self) -> tuple[Any, ...]:
        if not self:
            return Constraints.none, (self.lower.size,)
        return Constraints, tuple(getattr(self, field.name) for field in fields(self))

    def __bool__(self) -> bool:
        return self._has_any

    @cached_property
    def _has_any(self) -> bool:
        is_bounded = self.lower.max() > -math.inf or self.upper.min() < math.inf
        return bool(is_bounded or self.limits.size or self.levels.size or self.curved)

    def joined(self, other: "Constraints") -> "Constraints":
        """Return the constraints of both."""
        lower = np.maximum(self.lower, other.lower)
        upper = np.minimum(self.upper, other.upper)
        fixed = np.flatnonzero((lower == upper) & (self.lower < self.upper) & (other.lower < other.upper))
        mine = np.split(self.origins, np.cumsum([2 * lower.size, self.limits.size]))
        theirs = np.split(other.origins + len(self.names), np.cumsum([2 * lower.size, other.limits.size]))
        is_theirs = np.concatenate([other.lower > self.lower, other.upper < self.upper])
        return Constraints(
            lower,
            upper,
            stacked_rows([self.rows, other.rows], lower.size),
            np.concatenate([self.limits, other.limits]),
            stacked_rows([self.equalities, other.equalities, coordinate_rows(fixed, lower.size)], lower.size),
            np.concatenate([self.levels, other.levels, lower[fixed]]),
            self.curved + other.curved,
            self.names + other.names,
            np.concatenate([np.where(is_theirs, theirs[0], mine[0]), mine[1], theirs[1], mine[2], theirs[2]]),
        )

    def slack_forms(self, builder: Builder, lower: Array) -> Linear:
        """Above `lower`, below `upper`, the rows, then the curved. A bound that is missing has an infinite offset."""
        linear = [builder.x - lower, -builder.x + self.upper, -builder.x.after(self.rows) + self.limits]
        return Linear.joined([*linear, *(-formula.epigraph(builder) for formula in self.curved)])

    def written_in(self, x: cp.Expression) -> list[cp.Constraint]:
        low = np.flatnonzero(np.isfinite(self.lower))
        high = np.flatnonzero(np.isfinite(self.upper))
        written = [formula.written_in(x) <= 0 for formula in self.curved]
        if low.size:
            written.append(x[low] >= self.lower[low])
        if high.size:
            written.append(x[high] <= self.upper[high])
        if self.limits.size:
            written.append(cp.Constant(self.rows) @ x <= self.limits)
        if self.levels.size:
            written.append(cp.Constant(self.equalities) @ x == self.levels)
        return written


def _unbounded(dim: int) -> Box:
    return Box(np.broadcast_to(-math.inf, dim), np.broadcast_to(math.inf, dim))


def _declares_nothing(variables: Variables) -> bool:
    values = (value for variable in variables.listed for value in variable.attributes.values())
    return all(value is None or value is False for value in values)


def declared_box(variables: Variables) -> Box:
    """The arrays cannot be written to if nothing is declared."""
    if _declares_nothing(variables):
        return _unbounded(variables.dim)
    box = Box(np.full(variables.dim, -math.inf), np.full(variables.dim, math.inf))
    for variable, start in zip(variables.listed, variables.starts):
        _narrow(variable, *(side[start : start + variable.size].reshape(variable.shape) for side in box))
    return box


def reader_for(variables: Variables) -> Reader:
    """For what defines X, where only the variables' declared signs and bounds are known."""
    return Reader(variables, span_of_box(declared_box(variables)))


def read_constraints(
    variables: Variables,
    constraints: Iterable[cp.Constraint],
    implied: Iterable[tuple[Tree, bool]] = (),
    declared_from: int = 0,
) -> Constraints:
    """`implied` are affine trees that are <= 0 too, or = 0 where the flag is set.

    The declarations of the variables before `declared_from` are left out.
    """
    listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    implied = list(implied)
    if not listed and not implied and _declares_nothing(variables):
        return Constraints.none(variables.dim)
    gathered = _Gathered(variables, declared_from)
    for number, constraint in enumerate(listed, start=1):
        try:
            with np.errstate(all="ignore"):
                for expression, is_equality in _normal_form(constraint):
                    gathered.add(expression, is_equality, f"constraint {number}, {describe(expression)} <= 0")
        except (InvalidLoss, RecursionError) as error:
            reason = error if isinstance(error, InvalidLoss) else too_deep()
            raise FtdrlError(f"Constraint {number} cannot be used: {reason}.") from None
    gathered.names.append("the domain of psi")
    for tree, is_equality in implied:
        gathered.add_linear(tree, is_equality)
    return gathered.finish()


class _LinearPart(NamedTuple):
    """The rows that one constraint gave, with their right sides."""

    matrix: Matrix
    sides: Array
    origin: int


class _Gathered:
    def __init__(self, variables: Variables, declared_from: int) -> None:
        self.variables = variables
        self.dim = variables.dim
        self.names = [_DECLARATION]
        self.lower, self.upper = map(np.array, declared_box(variables))
        self.lower[: variables.starts[declared_from]] = -math.inf
        self.upper[: variables.starts[declared_from]] = math.inf
        self.bound_origins = np.zeros((2, self.dim), dtype=int)
        self.rows: list[_LinearPart] = []
        self.equalities: list[_LinearPart] = []
        self.curved: list[tuple[Formula, int]] = []
        for number in range(declared_from, len(variables.declarations)):
            self._add_declaration(number)

    def _add_declaration(self, number: int) -> None:
        declaration = self.variables.declarations[number]
        variable = self.variables.listed[number]
        if not declaration.is_symmetric:
            return
        entries = self.variables.entries(number)
        mirrored = entries.swapaxes(-1, -2)
        above = coordinate_rows(entries[entries < mirrored], self.dim)
        below = coordinate_rows(mirrored[entries < mirrored], self.dim)
        self.equalities.append(_LinearPart(above - below, np.zeros(above.shape[0]), 0))
        for attribute, sign in (("PSD", -1), ("NSD", 1)):
            if attribute in declaration.attributes:
                self.add(cp.lambda_max(sign * variable), False, _DECLARATION)

    def add(self, expression: cp.Expression, is_equality: bool, name: str) -> None:
        self.names.append(name)
        reader = reader_for(self.variables)
        tree = reader.read(expression)
        if not tree.branches:
            return self.add_linear(tree, is_equality)
        if is_equality:
            raise InvalidLoss("an equality must be affine on both sides")
        # An entry with an infinite limit holds wherever it is defined.
        unlimited = tree.offsets == -math.inf
        if unlimited.any():
            tree = tree._replace(offset=np.where(unlimited, 0.0, tree.offsets)).scaled(1.0 * ~unlimited)
            tree = tree.shifted(-1.0 * unlimited)
        for part, vanishes in reader.convex(tree).linear_domain():
            if vanishes:
                self.add_linear(part, True)
        for part in without_kinks(tree):
            if part.branches:
                self.curved.append((Formula(part, self.dim), len(self.names) - 1))
            else:
                self.add_linear(part, False)

    def add_linear(self, tree: Tree, is_equality: bool) -> None:
        """A row with one entry becomes a bound, and one that cannot bind is dropped."""
        matrix = to_sparse((tree.size, self.dim)) if tree.matrix is None else tree.matrix
        (rows, columns, values) = nonzero_entries(matrix)
        limits = -tree.offsets
        origin = len(self.names) - 1
        if not (np.isfinite(values).all() and np.isfinite(limits[is_equality | (limits != math.inf)]).all()):
            raise InvalidLoss(NOT_FINITE)
        counts = np.bincount(rows, minlength=tree.size)
        if is_equality:
            kept = np.flatnonzero((counts > 0) | (limits != 0))
            self.equalities.append(_LinearPart(take_rows(matrix, kept), limits[kept], origin))
            return
        before = np.array([self.lower, self.upper])
        columns = columns[counts[rows] == 1]
        entries = values[counts[rows] == 1]
        edges = limits[counts == 1] / entries
        np.minimum.at(self.upper, columns[entries > 0], edges[entries > 0])
        np.maximum.at(self.lower, columns[entries < 0], edges[entries < 0])
        self.bound_origins[before != [self.lower, self.upper]] = origin
        general = np.flatnonzero(((counts > 1) & (limits < math.inf)) | ((counts == 0) & (limits < 0)))
        self.rows.append(_LinearPart(take_rows(matrix, general), limits[general], origin))

    def finish(self) -> Constraints:
        fixed = np.flatnonzero(self.lower == self.upper)
        self.equalities.append(_LinearPart(coordinate_rows(fixed, self.dim), self.lower[fixed], 0))
        origins = [*self.bound_origins, *([part.origin] * part.sides.size for part in self.rows)]
        origins += [[origin] * formula.root.size for formula, origin in self.curved]
        return Constraints(
            self.lower,
            self.upper,
            *self._stacked(self.rows),
            *self._stacked(self.equalities),
            tuple(formula for formula, _ in self.curved),
            tuple(self.names),
            np.concatenate(origins).astype(int),
        )

    def _stacked(self, parts: Sequence[_LinearPart]) -> tuple[Matrix, Array]:
        sides = np.concatenate([np.zeros(0), *(part.sides for part in parts)])
        return stacked_rows([part.matrix for part in parts], self.dim), sides


def _narrow(x: cp.Variable, lower: Array, upper: Array) -> None:
    """Write the bounds that a variable declares into these arrays."""
    for side, bound in zip((lower, upper), x.bounds or ()):
        if (value := getattr(bound, "value", bound)) is None:
            raise FtdrlError("A bound of the variable is a Parameter with no value; assign one first.")
        side[...] = to_dense(value)
    if x.is_nonneg():
        np.maximum(lower, 0.0, out=lower)
    if x.is_nonpos():
        np.minimum(upper, 0.0, out=upper)
    if x.attributes["diag"] or x.sparse_idx is not None:
        fixed = np.ones(x.shape, dtype=bool)
        # In a stack of matrices, the last two axes are those of each matrix.
        free: Any = (..., *np.diag_indices(x.shape[-1])) if x.sparse_idx is None else x.sparse_idx
        fixed[free] = False
        lower[fixed] = upper[fixed] = 0.0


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
